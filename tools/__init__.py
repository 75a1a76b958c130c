"""The checks behind the make targets."""
