"""Fast, differentiable functions of many small matrices, by the iterative Cayley-Hamilton method.

The method is from T. Rindlisbacher, "Evaluating matrix power series with the Cayley-Hamilton
theorem", arXiv:2404.07704.
"""

from . import _self_test, lattice, nn, su  # noqa: F401 (the self-test registers itself)
from ._cayley_hamilton import CayleyHamilton
from ._checks import DomainError
from ._expm import expm, expm_frechet, expm_su
from ._logm import logm_su
from ._native import build_info
from ._one_link import log_one_link, one_link_mean
from ._roots import inv_sqrtm, sqrtm
from ._series import power_series
from ._version import __version__

__all__ = [
    "CayleyHamilton",
    "DomainError",
    "__version__",
    "build_info",
    "expm",
    "expm_frechet",
    "expm_su",
    "inv_sqrtm",
    "lattice",
    "log_one_link",
    "logm_su",
    "nn",
    "one_link_mean",
    "power_series",
    "sqrtm",
    "su",
]
