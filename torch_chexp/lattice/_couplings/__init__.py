"""The coupling layers of normalising flows."""
