"""Eigenvalues and eigenvectors of Hermitian matrices."""

from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Call, Rules
from .._runtime.operators import Operator, like_first
from .._runtime.tracing import traceable
from .._runtime.waiting import if_portable
from . import _perturbation as perturbation
from ._parts import real_part
from ._portable import decompose
from ._products import adjoint_times, hermitian_part, times
from ._ties import noticing_ties

_Pair: TypeAlias = torch.return_types.linalg_eigh  # type: ignore[attr-defined,name-defined]


def _allocate(A: Tensor, _upper: bool) -> tuple[Tensor, Tensor]:
    return perturbation.values_like(A), like_first(A)


def _eigh(A: Tensor, upper: bool) -> tuple[Tensor, Tensor]:
    checks.agree("eigh", A)
    values, V = _allocate(A, upper)
    if native.supports(A, "eigh"):
        native.run("eigh", (A,), (values, V), option=upper)
        return values, V
    A = A.triu() if upper else A.tril()
    finite = checks.finite(A)
    found = decompose(partial(torch.linalg.eigh, UPLO="LU"[upper]), torch.where(finite, A, 0))
    values.copy_(checks.nan_unless(finite[..., 0], found[0]))
    return values, V.copy_(checks.nan_unless(finite, found[1]))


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
    "eigh(Tensor A, bool upper) -> (Tensor, Tensor)", _eigh, _allocate, waits=if_portable("eigh")
)
_operator.differentiate(Rules(_vjp, _jvp, saves_inputs=False, saves_result=True))


@traceable
def eigh(A: Tensor, UPLO: str = "L") -> _Pair:
    """A = V diag(values) V^H for each Hermitian matrix. Replaces `torch.linalg.eigh`.

    As there, derivatives are along Hermitian matrices. Those through V need distinct values, and
    come with a warning or as NaN where values nearly repeat.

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
