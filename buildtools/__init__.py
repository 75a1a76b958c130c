"""Builds the native module. Used by setup.py, and by the checks for their instrumented builds."""
