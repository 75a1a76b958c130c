"""Products, determinants, decompositions and functions of small matrices, as in torch.linalg."""

from .._runtime import publish
from ._determinant import det, slogdet
from ._eigh import eigh
from ._hermitian.map import hermitian_map
from ._inverse import inv
from ._matmul import matmul
from ._ordered_product import ordered_product
from ._polar import polar
from ._svd import svd

__all__ = [
    "det",
    "eigh",
    "hermitian_map",
    "inv",
    "matmul",
    "ordered_product",
    "polar",
    "slogdet",
    "svd",
]
publish(__name__, __all__)
