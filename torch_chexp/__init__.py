"""Fast, differentiable functions of many small matrices, by the iterative Cayley-Hamilton method.

The method is from T. Rindlisbacher, "Evaluating matrix power series with the Cayley-Hamilton
theorem", arXiv:2404.07704.
"""

from . import _released as _released  # it registers itself
from . import _trials as _trials  # it registers itself
from . import fermions, io, lattice, linalg, nn, su
from ._functions.cayley_hamilton import CayleyHamilton
from ._functions.exponential import expm, expm_frechet, expm_su
from ._functions.logarithm import logm_su
from ._functions.logm.principal import logm
from ._functions.one_link import log_one_link, one_link_mean
from ._functions.roots import inv_sqrtm, sqrtm
from ._functions.series import power_series
from ._runtime import publish as _publish
from ._runtime.checks import DomainError
from ._runtime.native import build_info
from ._version import __version__

__all__ = [
    "CayleyHamilton",
    "DomainError",
    "__version__",
    "build_info",
    "expm",
    "expm_frechet",
    "expm_su",
    "fermions",
    "inv_sqrtm",
    "io",
    "lattice",
    "linalg",
    "log_one_link",
    "logm",
    "logm_su",
    "nn",
    "one_link_mean",
    "power_series",
    "sqrtm",
    "su",
]
_publish(__name__, __all__)
_released.modules.register(__name__)
