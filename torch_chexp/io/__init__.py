"""Gauge files in the formats of NERSC, ILDG, SciDAC, MILC and openQCD.

In memory a field is always U[x, y, z, t, mu, N, N], with mu = x, y, z, t.
"""

from .._runtime import publish
from ._load import info, load
from ._save import save

__all__ = ["info", "load", "save"]
publish(__name__, __all__)
