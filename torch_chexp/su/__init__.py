"""The group SU(N) and its Lie algebra su(N) of traceless anti-Hermitian matrices."""

from .._runtime.publishing import publish
from ._coordinates import generators, to_matrix, to_vector
from ._projections import project_algebra, project_group
from ._random import random_algebra, random_group
from ._update import update

__all__ = [
    "generators",
    "project_algebra",
    "project_group",
    "random_algebra",
    "random_group",
    "to_matrix",
    "to_vector",
    "update",
]
publish(__name__, __all__)
