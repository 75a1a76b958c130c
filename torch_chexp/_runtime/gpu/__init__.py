"""GPU kernels: each is compiled on first use, cached on disk, loaded, and tried against the CPU.

`kernels.py` ties these steps together, and is all that the rest of the package needs.
"""
