"""Gauge fixing."""
