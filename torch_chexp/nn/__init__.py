"""Modules."""

from .._runtime import publish
from ._equivariant import GaugeBilinear, GaugeConv, SpinorConv
from ._loop_coupling import LoopCoupling
from ._matrix_functions import Expm, ExpmSU, LogmSU
from ._special_unitary import _SpecialUnitary, special_unitary
from ._stout import StoutCoupling, StoutSmear

__all__ = [
    "Expm",
    "ExpmSU",
    "GaugeBilinear",
    "GaugeConv",
    "LogmSU",
    "LoopCoupling",
    "SpinorConv",
    "StoutCoupling",
    "StoutSmear",
    "special_unitary",
]
publish(__name__, [*__all__, _SpecialUnitary.__name__])  # a pickle may hold that one too
