"""The principal logarithm of any matrix."""
