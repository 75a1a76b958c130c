"""The exponential in plain torch operations, for sizes and devices that have no kernel.

A Taylor series with scaling and squaring, by the plan of csrc/core/functions/scaling.h.
"""

import math

import torch
from torch import Tensor

from .._runtime import checks
from ..linalg._portable import matmul

_MAX_SCALED_NORM = 2.0


def _exponent(x: Tensor) -> Tensor:
    """floor(log2 |x|) + 1, give or take rounding, or 0 for zero. MPS has no frexp."""
    return torch.where(x == 0, 0, x.abs().log2().floor() + 1)


def _largest(x: Tensor) -> Tensor:
    parts = torch.maximum(x.real.abs(), x.imag.abs()) if x.is_complex() else x.abs()
    return parts.amax((-2, -1), keepdim=True)


def _squarings_by_radius(X: Tensor, most: Tensor) -> Tensor:
    """The least k <= most such that the spectral radius of |X| is below 2^k, by bisection."""
    least = torch.zeros_like(most)
    while bool((least < most).any()):
        middle = ((least + most) / 2).floor()
        bound, rest = torch.exp2(middle - 10), (X * 2.0**-10).abs()
        below = torch.ones_like(most, dtype=torch.bool)
        while rest.shape[-1]:
            pivot = bound - rest[:, :1, :1]
            below &= pivot > 0
            rest = rest[:, 1:, 1:] + rest[:, 1:, :1] / pivot * rest[:, :1, 1:]
        unsettled = least < most
        most = torch.where(unsettled & below, middle, most)
        least = torch.where(unsettled & ~below, middle + 1, least)
    return most


def _plan(X: Tensor) -> tuple[Tensor, int]:
    """The squarings of each matrix, and the degree of the series."""
    size = _exponent(_largest(X)).clamp(min=0)
    entries = (X * torch.exp2(-size)).abs().square()
    total = entries.sum((-2, -1), keepdim=True)
    squarings = (size + (total.sqrt() / _MAX_SCALED_NORM).log2()).ceil().clamp(min=0)
    degree = 16 if entries.dtype == torch.float32 else 24

    shared = torch.minimum(entries, entries.mT).sum((-2, -1), keepdim=True)
    lopsided = ((16 * shared < total) & (squarings > 0)).flatten()
    if bool(lopsided.any()):
        squarings[lopsided] = _squarings_by_radius(X[lopsided], squarings[lopsided])
        degree += 4 * math.ceil(X.shape[-1] / 2)
    return squarings, degree


def _product(a: list[Tensor], b: list[Tensor]) -> list[Tensor]:
    """Multiplies [value] or [value, derivative]."""
    return [
        matmul(a[0], b[0]),
        *(matmul(a[0], db) + matmul(da, b[0]) for da, db in zip(a[1:], b[1:])),
    ]


def _series(x: list[Tensor], degree: int) -> list[Tensor]:
    """Horner's rule in x^4, nested so that no coefficient underflows."""
    square = _product(x, x)
    powers = [x, square, _product(square, x), _product(square, square)]
    rest = powers[3]
    for start in range(degree - 4, -1, -4):
        weights = [1 / math.prod(range(start + 1, start + k + 2)) for k in range(4)]
        total = [part * weights[3] for part in rest]
        for k in (2, 1, 0):
            total = [t.add_(part, alpha=weights[k]) for t, part in zip(total, powers[k])]
        total[0].diagonal(0, -2, -1).add_(1)
        rest = _product(powers[3], total) if start else total
    return rest


def _known_diagonal(A: Tensor) -> Tensor:
    """Where a diagonal entry is an eigenvalue, because of the zeros around it."""
    filled = (A != 0) & ~torch.eye(A.shape[-1], dtype=torch.bool, device=A.device)
    triangular = ~filled.triu().flatten(1).any(1) | ~filled.tril().flatten(1).any(1)
    return triangular[:, None] | ~filled.any(-1) | ~filled.any(-2)


def _square(result: list[Tensor], A: Tensor, squarings: Tensor) -> None:
    """Squares each [value] or [value, derivative] in place, as often as it needs."""
    known = _known_diagonal(A) & (squarings[:, None] > 2)
    restore, diagonal = bool(known.any()), A.diagonal(0, -2, -1)
    for left in range(int(squarings.max()) - 1, -1, -1):
        active = (squarings > left).nonzero()[:, 0]
        parts = [part[active] for part in result]
        value, *derivative = _product(parts, parts)
        if restore:
            entries = value.diagonal(0, -2, -1)
            entries.copy_(
                torch.where(known[active], torch.exp(diagonal[active] * 2.0**-left), entries)
            )
        for part, square in zip(result, [value, *(part / 2 for part in derivative)]):
            part[active] = square


def exponential(A: Tensor, E: Tensor | None = None) -> Tensor:
    """exp(A), or with E its derivative along E."""
    shape, n = A.shape, A.shape[-1]
    if A.numel() == 0:
        return A.new_empty(shape)
    inputs = [x.reshape(-1, n, n) for x in (A, E) if x is not None]
    finite = checks.finite(inputs[0]) & checks.finite(inputs[-1])
    A, *direction = (torch.where(finite, x, 0) for x in inputs)

    X = A.clone()
    shift = (A.diagonal(0, -2, -1) / n).sum(-1, keepdim=True)
    X.diagonal(0, -2, -1).sub_(shift)
    finite = finite & checks.finite(X)
    X, shift = torch.where(finite, X, 0), shift[..., None]
    squarings, degree = _plan(X)
    # Enough squarings keep the factor exp(shift / 2^m) far from over- and underflow.
    headroom = 5 if squarings.dtype == torch.float32 else 8
    squarings = torch.maximum(squarings, _exponent(shift.real) - headroom)

    share = torch.exp2(-squarings)
    result = [part * torch.exp(shift * share) for part in _series([X * share, *direction], degree)]
    _square(result, A, squarings.flatten())
    return checks.nan_unless(finite, result[-1]).reshape(shape).contiguous()
