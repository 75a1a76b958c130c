"""What every operator stands on: checks, wiring into torch, and the way to the kernels."""
