"""Staples, and the gauge actions whose forces they are."""
