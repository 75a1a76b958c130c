"""Monte Carlo updates."""
