"""The unitary matrix Q nearest to A, in U(N) or in SU(N).

At the maximum of Re tr Q^H A, the matrix S = Q^H A has no part in the Lie algebra. So dQ = Q X,
where S X + X S - 2 Q^H dA has no part in it either. That divides by sums of the eigenvalues of S,
and not by their gaps. csrc/core/matrices/decompositions/nearest_unitary.h finds Q and X.
"""

import math

import torch
from torch import Tensor

from .._runtime import (
    Call,
    Launch,
    Operator,
    Rules,
    checks,
    self_adjoint,
    synchronising,
    traceable,
)
from ._portable import argument, decompose, matmul
from ._products import adjoint_times, hermitian_part, times, times_adjoint


def _portable_solve(S: Tensor, E: Tensor, special: bool) -> Tensor:
    valid, eps = checks.finite(S) & checks.finite(E), torch.finfo(S.dtype).eps
    values, V = decompose(torch.linalg.eigh, torch.where(valid, S / 2 + S.mH / 2, 0))
    K, rounding = matmul(V.mH, E / 2 - E.mH / 2, V), 2 * eps * values[..., -1:]
    X, least, others = (
        K / (values[..., None] + values[..., None, :]),
        values[..., :1],
        values[..., 1:],
    )
    is_strict = (least + others > rounding).all(-1, keepdim=True)
    given, own = K.diagonal(0, -2, -1), X.diagonal(0, -2, -1)
    if not S.is_complex():
        own.zero_()
    elif special:
        curvature = 1 + (least / others).sum(-1, keepdim=True)
        rest = (given[..., 1:] - given[..., :1]) / (2 * others)
        own[..., :1] = -rest.sum(-1, keepdim=True) / curvature
        own[..., 1:] = rest + own[..., :1] * (least / others)
        is_strict &= curvature > 2 * eps
    else:
        is_strict &= least > rounding
    return checks.nan_unless(valid & is_strict[..., None], matmul(V, X, V.mH))


def _solve_jvp(call: Call, dS: Tensor, dE: Tensor) -> Tensor:
    return _solve(call.S, dE - times(hermitian_part(dS), call.result) * 2, call.special)


def _solve_vjp(call: Call, G: Tensor) -> tuple[Tensor, Tensor]:
    Z = _solve(call.S, G, call.special)
    return hermitian_part(times_adjoint(Z, call.result)) * -2, Z


# The X in the algebra for which S X + X S - E has no part in it, with the Hermitian part of S.
_solve: Operator = Operator(
    "solve_in_algebra(Matrix S, Matrix E, bool special) -> Matrix solution",
    Launch("solve_in_algebra", change="E"),
    portable=synchronising(_portable_solve),
    derivative=Rules(_solve_vjp, _solve_jvp, saves_result=True),
)


def _singular_vectors(A: Tensor) -> tuple[Tensor, ...]:
    return decompose(torch.linalg.svd, torch.where(checks.finite(A), A, 0))


def _portable_polar(A: Tensor) -> tuple[Tensor, Tensor]:
    (U, S, Vh), finite = _singular_vectors(A), checks.finite(A)
    H = hermitian_part.kernel(matmul(Vh.mH * S[..., None, :], Vh))
    return checks.nan_unless(finite, matmul(U, Vh)), checks.nan_unless(finite, H)


def _polar_jvp(call: Call, dA: Tensor) -> tuple[Tensor, Tensor]:
    Q, H = call.results
    K = adjoint_times(Q, dA)
    X = _solve(H, K * 2, False)
    return times(Q, X), hermitian_part(K - times(X, H))


def _polar_vjp(call: Call, G_Q: Tensor | None, G_H: Tensor | None) -> tuple[Tensor]:
    Q, H = call.results
    turn = adjoint_times(Q, checks.or_zeros(G_Q, Q))
    if G_H is None:
        return (times(Q, _solve(H, turn, False) * 2),)
    G_H = hermitian_part(G_H)
    return (times(Q, _solve(H, turn - times(G_H, H), False) * 2 + G_H),)


_polar = Operator(
    "polar(Matrix A) -> (Matrix unitary, Matrix hermitian)",
    Launch("nearest_unitary"),
    portable=synchronising(_portable_polar),
    derivative=Rules(_polar_vjp, _polar_jvp, saves_inputs=False, saves_result=True),
)


def _turns(S: Tensor, phase: Tensor) -> Tensor:
    """The angles with the sum `phase` in [0, pi] that maximise the sum of S cos(angles)."""
    ratios = S[..., -1:] / S[..., :-1]

    def others(last: Tensor) -> Tensor:
        cosines = ((1 - ratios) * (1 + ratios) + (ratios * last.cos()).square()).sqrt()
        return torch.atan2(ratios * last.sin(), cosines)

    last, step = torch.zeros_like(phase), math.pi
    while (step := step / 2) > torch.finfo(S.dtype).eps / 4:  # bisection
        tried = last + step
        last = torch.where(tried + others(tried).sum(-1, keepdim=True) < phase, tried, last)
    angles = others(last)
    return torch.cat([angles, phase - angles.sum(-1, keepdim=True)], -1)


def _portable_max_trace(M: Tensor, _check: bool) -> Tensor:
    U, S, Vh = _singular_vectors(M)
    phase = argument(decompose(torch.linalg.det, matmul(U, Vh)))[..., None]
    angles = _turns(S, phase.abs()) * torch.where(phase > 0, -1, 1)
    is_unique = (S[..., :-1] > 2 * torch.finfo(S.dtype).eps * S[..., :1]).all(-1)
    Q = matmul(U * torch.exp(1j * angles)[..., None, :], Vh)
    return checks.nan_unless(checks.finite(M) & is_unique[..., None, None], Q)


def _too_singular(index: tuple[int, ...], *_: object) -> Exception:
    return checks.DomainError(
        f"su.project_group: the matrix at index {index} is singular, with two singular values that "
        "vanish, so no one element of SU(N) is nearest; perturb it, or pass check=False to get NaN"
    )


def _max_trace_derivative(call: Call, E: Tensor) -> Tensor:
    Q = call.result
    return times(Q, _solve(adjoint_times(Q, call.M), adjoint_times(Q, E) * 2, True))


nearest_special_unitary = Operator(
    "project_group_max_trace(Matrix M, bool check) -> Matrix unitary",
    Launch("nearest_unitary", a="M", special=True),
    portable=synchronising(_portable_max_trace),
    refusal=_too_singular,
    derivative=self_adjoint(_max_trace_derivative, saves_result=True),
)


@traceable
def polar(A: Tensor) -> tuple[Tensor, Tensor]:
    """A = Q H for each matrix, with the nearest unitary Q and a positive semidefinite H.

    Derivatives of every order are accurate at repeated singular values, and so at unitary input.

    Args:
        A: Real or complex matrices, of shape (..., N, N).

    Returns:
        (Q, H), both like `A`. For a singular matrix Q is one of several, and derivatives may be
        NaN. NaN or inf in a matrix gives NaN.
    """
    Q, H = _polar(checks.matrices("linalg.polar", A))
    return checks.narrowed(Q, A.dtype), checks.narrowed(H, A.dtype)
