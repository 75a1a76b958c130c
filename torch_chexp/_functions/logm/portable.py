"""The principal logarithm in torch's operations, as in csrc/core/functions/logm. It works in
complex128 and on the CPU, where torch finds eigenvalues."""

import math

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..._runtime import checks
from ...linalg._equilibration import times_power_of_two
from .schur import balanced, triangularized

_REACH, _TERMS = 1 / 8, 24  # of the series


def _diagonal(T: Tensor) -> Tensor:
    return T.diagonal(0, -2, -1)


def _centred(T: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(c, X, whether the series serves) with T = c (1 + X)."""
    first = T[:, :1, :1]
    centre = first + (_diagonal(T) - first[:, 0]).mean(-1)[:, None, None]
    X = (T - centre * torch.eye(T.shape[-1])) / centre
    is_near = (X.abs().square().sum((-2, -1), keepdim=True) <= _REACH**2) & (
        centre.real > -centre.imag.abs()
    )
    return centre, X, is_near


def _touches_cut(A: Tensor, Q: Tensor, T: Tensor, is_rounded: Tensor, rounding: float) -> Tensor:
    n, values = A.shape[-1], _diagonal(T)
    touches = ((values.imag == 0) & (values.real <= 0)).any(-1)
    hidden = torch.finfo(T.dtype).eps * (Q.abs() @ T.abs() @ Q.abs().mT)
    errors = (Q @ T @ Q.mH - A).abs() + hidden + rounding * A.abs()
    most_error = 64 * n * n * rounding * T.abs().amax((-2, -1))
    for x in values.real.clamp(max=0).unbind(-1):
        shifted = T - x[:, None, None] * torch.eye(n)
        comparison = shifted.abs() * (2 * torch.eye(n) - 1)
        bound = solve_triangular(comparison, torch.ones_like(errors[..., :1]), upper=True)
        is_doubtful = is_rounded & ~touches & ~(most_error * bound.sum((-2, -1)) < 1)
        if is_doubtful.any():
            resolvent = Q @ solve_triangular(shifted, Q.mH, upper=True)
            touches |= is_doubtful & ~((errors * resolvent.abs().mT).sum((-2, -1)) < 0.25)
    return touches[:, None, None]


def _triangular_root(T: Tensor) -> Tensor:
    R = torch.diag_embed(_diagonal(T).sqrt())
    for j in range(1, T.shape[-1]):
        sums = R[:, :j, :j] + R[:, j, j, None, None] * torch.eye(j)
        R[:, :j, j : j + 1] = solve_triangular(sums, T[:, :j, j : j + 1], upper=True)
    return R


def _by_roots_and_series(T: Tensor, is_triangular: Tensor) -> Tensor:
    values, factor = _diagonal(T), torch.ones_like(T.real[:, :1, :1])
    while True:
        centre, X, is_near = _centred(T)
        active = is_triangular & ~is_near & checks.finite(T) & factor.isfinite()
        if not active.any():
            break
        T, factor = torch.where(active, _triangular_root(T), T), factor * (1 + active)
    series = torch.zeros_like(X)
    for k in range(_TERMS, 0, -1):
        _diagonal(series).sub_((-1) ** k / k)
        series = series @ X
    series *= factor
    own = _diagonal(series) + centre[:, 0].log()
    _diagonal(series).copy_(torch.where(is_triangular[:, 0], values.log(), own))
    return series


def _flat(x: Tensor) -> Tensor:
    x = x.cpu().to(torch.complex128).resolve_conj()
    return x.reshape(-1, *x.shape[-2:])


def _of_batch(A: Tensor, E: Tensor | None, rounding: float) -> Tensor:
    n, identity, is_valid = A.shape[-1], torch.eye(A.shape[-1]).to(A), checks.finite(A)
    A = torch.where(is_valid, A, identity)
    lift = (A.abs().amax((-2, -1), keepdim=True) < 2.0**-600).double() * 600  # against underflow
    A = times_power_of_two(A, lift)
    is_far = ~_centred(A)[2]
    B, powers, order = balanced(torch.where(is_far, A, identity))
    T = order.mT @ B @ order
    is_rounded = ~checks.is_zero(T.tril(-1)).flatten()
    # Around a cluster the errors are then relative to its width.
    centre, X, _ = _centred(T)
    is_cluster = is_rounded & (torch.linalg.matrix_norm(X) < 0.9)
    shift = torch.where(is_cluster[:, None, None], centre, 0) * identity
    T, Q = triangularized(T - shift, order)
    T = T + shift
    is_valid &= ~_touches_cut(B, Q, T, is_rounded, rounding)
    T = torch.where(is_far & is_valid, T, torch.where(is_valid, A, identity))
    if E is None:
        X = _by_roots_and_series(T, is_far) - lift * math.log(2) * identity
    else:
        # The derivative is a block of the logarithm of [[T, E], [0, T]], and linear in E.
        E = Q.mH @ times_power_of_two(E, powers + lift) @ Q
        sizes = (x.abs().amax((-2, -1), keepdim=True).log2() for x in (T, E))
        shift = (next(sizes) - next(sizes) - 10).round().nan_to_num(0, 0, 0)
        rows = [T, times_power_of_two(E, shift)], [torch.zeros_like(T), T]
        both = torch.cat([torch.cat(row, -1) for row in rows], -2)
        X = times_power_of_two(_by_roots_and_series(both, is_far)[:, :n, n:], -shift)
    # The rounding of Q would otherwise meet the logarithm of the matrix's scale.
    mean = _diagonal(X).mean(-1)[:, None, None] * identity * (E is None)
    X = times_power_of_two(Q @ (X - mean) @ Q.mH, -powers) + mean
    return checks.nan_unless(is_valid & checks.finite(X), X)


def portable_logarithm(A: Tensor, E: Tensor | None = None) -> Tensor:
    """log A, or its derivative along E. It is complex, and NaN where there is none."""
    rounding = max(torch.finfo(A.dtype).eps / 2, 4 * torch.finfo(torch.float64).eps)
    with torch.device("cpu"):
        X = _of_batch(_flat(A), E if E is None else _flat(E), rounding)
    return X.reshape(A.shape).to(A.dtype.to_complex()).to(A.device)
