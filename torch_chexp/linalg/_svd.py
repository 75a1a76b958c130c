"""The singular value decomposition."""

from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from .._runtime import (
    Call,
    Kind,
    Launch,
    Launches,
    Operator,
    Rules,
    checks,
    launch,
    native,
    synchronising,
    traceable,
)
from . import _perturbation as perturbation
from ._parts import real_part
from ._portable import decompose
from ._products import adjoint, adjoint_times, hermitian_part, identity_like, times, times_adjoint
from ._ties import noticing_ties

_Triple: TypeAlias = torch.return_types.linalg_svd  # type: ignore[attr-defined,name-defined]
_MOST_ENTRIES_IN_QR = 256  # beyond that torch's is faster


def _portable(A: Tensor, full: bool = False) -> tuple[Tensor, ...]:
    finite = checks.finite(A)
    found = decompose(partial(torch.linalg.svd, full_matrices=full), torch.where(finite, A, 0))
    return tuple(map(checks.nan_unless, (finite, finite[..., 0], finite), found))


def _vjp(call: Call, *gradients: Tensor | None) -> tuple[Tensor]:
    kind = perturbation.SINGULAR
    return perturbation.pulled_back("linalg.svd", kind, call.results, gradients)[:1]


def _within_span(U: Tensor, S: Tensor, Vh: Tensor, dA: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The tangents, but for what leaves the span of U."""
    K = adjoint_times(U, times_adjoint(dA, Vh))
    H = hermitian_part(K)
    together = perturbation.over_gaps(H, perturbation.gaps_of(S))
    apart = perturbation.over_sums(K - H, S)
    dS = real_part(perturbation.diagonal_of(K))
    return times(U, together + apart), dS, times(apart - together, Vh)


def _jvp(call: Call, dA: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    U, S, Vh = call.results
    return _within_span(U, noticing_ties("linalg.svd", S, U, forward=True), Vh, dA)


_operator = Operator(
    "svd(Matrix A) -> (Matrix left, RealVector values, Matrix right)",
    Launch("svd"),
    portable=synchronising(_portable),
    derivative=Rules(_vjp, _jvp, saves_inputs=False, saves_result=True),
)


def _fill_tall(A: Tensor, full: bool, U: Tensor, S: Tensor, Vh: Tensor) -> None:
    """From that of R, for A = Q R."""
    (rows, columns), inner = A.shape[-2:], torch.empty_like(Vh)
    if rows * columns <= _MOST_ENTRIES_IN_QR:
        Q, R = U, torch.empty_like(Vh)
        launch("tall_qr", a=native.resolved(A), out_q=Q, out_r=R, out_work=A.new_empty(A.shape))
    else:
        Q, R = decompose(partial(torch.linalg.qr, mode="complete" if full else "reduced"), A)
        finite = checks.finite(A)
        R = checks.nan_unless(finite, R[..., :columns, :])
        U.copy_(checks.nan_unless(finite, Q))
    launch("svd", a=R, out_left=inner, out_values=S, out_right=Vh)
    U[..., :columns] = times(U[..., :columns], inner)


def _spans(U: Tensor, S: Tensor) -> tuple[Tensor, Tensor]:
    """The columns that belong to the values, and the others."""
    count, axis = S.shape[-1], U.ndim - 1
    return U.narrow(axis, 0, count), U.narrow(axis, count, U.shape[-1] - count)


def _tall_vjp(
    call: Call, G_U: Tensor | None, g: Tensor | None, G_Vh: Tensor | None
) -> tuple[Tensor]:
    (whole, S, Vh), kind = call.results, perturbation.SINGULAR
    (U, rest), one = _spans(whole, S), torch.ones_like(Vh) * identity_like(Vh)
    if G_U is None:
        core, _ = perturbation.pulled_back("linalg.svd", kind, (one, S, Vh), (None, g, G_Vh))
        return (times(U, core),)
    G, G_rest = _spans(G_U, S)
    inside = adjoint_times(U, G)
    core, _ = perturbation.pulled_back("linalg.svd", kind, (one, S, Vh), (inside, g, G_Vh))
    outside = G - times(U, inside)
    if call.full:
        outside = outside - times(rest, adjoint_times(G_rest, U))
    # A loss that ignores U does not mind that a value is zero.
    S = noticing_ties("linalg.svd", S, U)[..., None, :]
    return (times(U, core) + times(outside * (1 / (S + ((S == 0) & checks.is_zero(G_U)))), Vh),)


def _tall_jvp(call: Call, dA: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    whole, S, Vh = call.results
    (U, rest), S = _spans(whole, S), noticing_ties("linalg.svd", S, whole, forward=True)
    dU, dS, dVh = _within_span(U, S, Vh, dA)
    turn = times_adjoint(dA, Vh) * (1 / S)[..., None, :]
    dU = dU + turn - times(U, adjoint_times(U, turn))
    if call.full:  # the further columns turn no more than keeps them orthogonal to U
        dU = torch.cat([dU, times(U, adjoint_times(turn, rest)) * -1], U.ndim - 1)
    return dU, dS, dVh


# For more rows than columns, and at least one of those.
_tall = Operator(
    "svd_tall(Tensor A, bool full) -> (Left left, Values values, Right right)",
    Launches(_fill_tall, "tall_qr", "svd"),
    portable=synchronising(_portable),
    derivative=Rules(_tall_vjp, _tall_jvp, saves_inputs=False, saves_result=True),
    kinds={
        "Left": Kind(lambda A, full: (*A.shape[:-1], max(A.shape[-2:]) if full else A.shape[-1])),
        "Values": Kind(lambda A, _: (*A.shape[:-2], A.shape[-1]), torch.dtype.to_real),
        "Right": Kind(lambda A, _: (*A.shape[:-2], A.shape[-1], A.shape[-1])),
    },
)


def _of_any_shape(A: Tensor, full: bool) -> tuple[Tensor, ...]:
    rows, columns = A.shape[-2], A.shape[-1]
    if rows == columns:
        return _operator(A)
    if rows < columns:
        V, S, Uh = _of_any_shape(adjoint(A), full)
        return adjoint(Uh), S, adjoint(V)
    if columns:
        return _tall(A, full)
    _, S, Vh = _operator(A[..., :0, :])
    zeros = times_adjoint(A, A)
    return zeros + identity_like(zeros) if full else A.clone(), S, Vh


@traceable
def svd(A: Tensor, full_matrices: bool = True, *, driver: str | None = None) -> _Triple:
    """A = U diag(S) Vh for each matrix. Replaces `torch.linalg.svd`.

    As there, derivatives through U and Vh need distinct singular values, and unless the matrix is
    real and square none that is zero. Elsewhere they come with a warning or as NaN; `polar` is safe
    there.

    Args:
        A: Real or complex matrices, of shape (..., M, N).
        full_matrices: Whether U and Vh are square. Otherwise they have only the K = min(M, N)
            vectors that belong to the values.
        driver: Ignored, as there is one method.

    Returns:
        The named triple (U, S, Vh): orthonormal columns, real descending values of shape (..., K),
        and orthonormal rows. NaN or inf in a matrix gives NaN.
    """
    checks.dense("linalg.svd", A)
    if A.ndim < 2:
        raise RuntimeError(
            f"linalg.svd: expected matrices in the last two axes, got shape {tuple(A.shape)}; "
            "reshape the input to (..., M, N)"
        )
    U, S, Vh = _of_any_shape(checks.floating("linalg.svd", A), bool(full_matrices))
    U, Vh = checks.narrowed(U, A.dtype), checks.narrowed(Vh, A.dtype)
    return _Triple((U, checks.narrowed_real(S, A.dtype), Vh))
