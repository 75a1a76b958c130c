"""Products, determinants and decompositions of small square matrices, as in torch.linalg."""

from .._runtime import publish
from ._determinant import det, slogdet
from ._eigh import eigh
from ._inverse import inv
from ._products import matmul
from ._svd import svd

__all__ = ["det", "eigh", "inv", "matmul", "slogdet", "svd"]
publish(__name__, __all__)
