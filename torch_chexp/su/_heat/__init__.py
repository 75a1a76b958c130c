"""The heat kernel of SU(N), for diffusion models."""
