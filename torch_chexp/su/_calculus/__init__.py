"""Derivatives along the group, and differential equations on it."""
