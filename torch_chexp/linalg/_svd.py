"""The singular value decomposition."""

from typing import TypeAlias

import torch
from torch import Tensor

from .._runtime import Call, Launch, Operator, Rules, checks, synchronising, traceable
from . import _perturbation as perturbation
from ._parts import real_part
from ._portable import decompose
from ._products import adjoint_times, hermitian_part, times, times_adjoint
from ._ties import noticing_ties

_Triple: TypeAlias = torch.return_types.linalg_svd  # type: ignore[attr-defined,name-defined]


def _portable(A: Tensor) -> tuple[Tensor, ...]:
    finite = checks.finite(A)
    found = decompose(torch.linalg.svd, torch.where(finite, A, 0))
    return tuple(map(checks.nan_unless, (finite, finite[..., 0], finite), found))


def _vjp(call: Call, *gradients: Tensor | None) -> tuple[Tensor]:
    kind = perturbation.SINGULAR
    return perturbation.pulled_back("linalg.svd", kind, call.results, gradients)[:1]


def _jvp(call: Call, dA: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    U, S, Vh = call.results
    S = noticing_ties("linalg.svd", S, U, forward=True)
    K = adjoint_times(U, times_adjoint(dA, Vh))
    H = hermitian_part(K)
    together = perturbation.over_gaps(H, perturbation.gaps_of(S))
    apart = perturbation.over_sums(K - H, S)
    dS = real_part(perturbation.diagonal_of(K))
    return times(U, together + apart), dS, times(apart - together, Vh)


_operator = Operator(
    "svd(Matrix A) -> (Matrix left, RealVector values, Matrix right)",
    Launch("svd"),
    portable=synchronising(_portable),
    derivative=Rules(_vjp, _jvp, saves_inputs=False, saves_result=True),
)


@traceable
def svd(A: Tensor, full_matrices: bool = True, *, driver: str | None = None) -> _Triple:
    """A = U diag(S) Vh for each square matrix. Replaces `torch.linalg.svd`.

    As there, derivatives through U and Vh need distinct singular values, and in the complex case
    none that is zero. Elsewhere they come with a warning or as NaN.

    Args:
        A: Real or complex matrices, of shape (..., N, N).
        full_matrices: Makes no difference to square matrices.
        driver: Ignored, as there is one method.

    Returns:
        The named triple (U, S, Vh): unitary matrices like `A`, and real descending values of shape
        (..., N). NaN or inf in a matrix gives NaN.
    """
    U, S, Vh = _operator(checks.matrices("linalg.svd", A))
    U, Vh = checks.narrowed(U, A.dtype), checks.narrowed(Vh, A.dtype)
    return _Triple((U, checks.narrowed_real(S, A.dtype), Vh))
