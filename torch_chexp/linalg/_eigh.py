"""Eigenvalues and eigenvectors of Hermitian matrices."""

from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from .._runtime import Call, Launch, Operator, Rules, checks, synchronising, traceable
from . import _perturbation as perturbation
from ._parts import real_part
from ._portable import decompose
from ._products import adjoint_times, hermitian_part, times
from ._ties import noticing_ties

_Pair: TypeAlias = torch.return_types.linalg_eigh  # type: ignore[attr-defined,name-defined]


def portable_eigh(A: Tensor, upper: bool) -> tuple[Tensor, Tensor]:
    A = A.triu() if upper else A.tril()
    finite = checks.finite(A)
    values, V = decompose(partial(torch.linalg.eigh, UPLO="LU"[upper]), torch.where(finite, A, 0))
    return checks.nan_unless(finite[..., 0], values), checks.nan_unless(finite, V)


def _vjp(call: Call, g: Tensor | None, G: Tensor | None) -> tuple[Tensor]:
    values, V = call.results
    kind = perturbation.HERMITIAN
    return perturbation.pulled_back("linalg.eigh", kind, (V, values, V), (G, g, G))[:1]


def _jvp(call: Call, dA: Tensor) -> tuple[Tensor, Tensor]:
    values, V = call.results
    values = noticing_ties("linalg.eigh", values, V, forward=True)
    K = adjoint_times(V, times(hermitian_part(dA), V))
    turn = perturbation.over_gaps(K, perturbation.gaps_of(values))
    return real_part(perturbation.diagonal_of(K)), times(V, turn)


_operator = Operator(
    "eigh(Matrix A, bool upper) -> (RealVector values, Matrix vectors)",
    Launch("eigh"),
    portable=synchronising(portable_eigh),
    derivative=Rules(_vjp, _jvp, saves_inputs=False, saves_result=True),
)


@traceable
def eigh(A: Tensor, UPLO: str = "L") -> _Pair:
    """A = V diag(values) V^H for each Hermitian matrix. Replaces `torch.linalg.eigh`.

    As there, derivatives are along Hermitian matrices. Those through V need distinct values, and
    come with a warning or as NaN where values nearly repeat; `hermitian_map` is safe there.

    Args:
        A: Real or complex matrices, of shape (..., N, N).
        UPLO: Which triangle defines them, "L" for the lower or "U" for the upper.

    Returns:
        The named pair (eigenvalues, eigenvectors): real ascending values of shape (..., N), and V,
        whose columns have arbitrary phases. NaN or inf in that triangle gives NaN.
    """
    wide = checks.matrices("linalg.eigh", A)
    if UPLO not in ("L", "U", "l", "u"):
        raise checks.DomainError(f"linalg.eigh: UPLO is {UPLO!r}; pass 'L' or 'U'")
    values, V = _operator(wide, UPLO in "Uu")
    pair = checks.narrowed_real(values, A.dtype), checks.narrowed(V, A.dtype)
    return _Pair(pair)
