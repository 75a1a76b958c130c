"""The group SU(N) and its Lie algebra su(N) of traceless anti-Hermitian matrices."""

from .._runtime import publish
from ._calculus.gradient import grad
from ._calculus.odeint import odeint
from ._coordinates import generators, to_matrix, to_vector
from ._eig import eig
from ._haar_density import haar_log_density
from ._heat.density import heat_kernel_log_density, heat_kernel_score
from ._heat.sampling import random_heat_kernel
from ._projections import project_algebra, project_group
from ._random import random_algebra, random_group
from ._spectral_map import spectral_map
from ._stout import stout
from ._stout_inverse import stout_inverse
from ._update import update

__all__ = [
    "eig",
    "generators",
    "grad",
    "haar_log_density",
    "heat_kernel_log_density",
    "heat_kernel_score",
    "odeint",
    "project_algebra",
    "project_group",
    "random_algebra",
    "random_group",
    "random_heat_kernel",
    "spectral_map",
    "stout",
    "stout_inverse",
    "to_matrix",
    "to_vector",
    "update",
]
publish(__name__, __all__)
