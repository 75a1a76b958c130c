"""Smearing and the gradient flow."""
