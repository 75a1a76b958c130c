"""What is measured on a gauge field."""
