"""Products along paths, and what they transport."""
