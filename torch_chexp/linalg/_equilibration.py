"""Keeps the portable path's determinants and inverses in range, by exact powers of two; see
csrc/core/matrices/equilibration.h."""

import math

import torch
from torch import Tensor

from .._runtime import checks

_FAR_POWER = {torch.float32: 24, torch.float64: 200}


def _max_power(x: Tensor) -> int:
    return -round(math.log2(torch.finfo(x.dtype).tiny))


def times_power_of_two(x: Tensor, power: Tensor) -> Tensor:
    """For a whole `power` of any size."""
    for _ in range(3):
        step = power.clamp(-_max_power(x), _max_power(x))
        x, power = x * step.exp2(), power - step
    return x


def equilibrated(A: Tensor, *, always: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """(B, rows, columns) with A = 2^(rows + columns) B. Ordinary matrices stay as they are, unless
    it is done `always`. Those that are not finite become zero."""
    A, far = torch.where(checks.finite(A), A, 0), 0 if always else _FAR_POWER[A.dtype.to_real()]
    powers = (A * 0.5).abs().log2().floor() + 1

    def largest(powers: Tensor, axis: int) -> Tensor:
        return powers.amax(axis, keepdim=True).nan_to_num(neginf=0)

    def balanced(powers: Tensor, is_zero: Tensor, bearable_spread: int) -> tuple[Tensor, ...]:
        """Columns first: (rows, columns, whether all entries stay in range)."""
        columns = largest(powers, -2)
        rows = largest(powers - columns, -1)
        rows = rows * (largest(-rows, -2) > bearable_spread)
        fits = is_zero | (powers - rows - columns > -0.75 * _max_power(A))
        return rows, columns, fits.all(-1, keepdim=True).all(-2, keepdim=True)

    sizes = torch.maximum(largest(powers, -1).abs(), largest(powers, -2).mT.abs())
    rows, columns, by_columns = balanced(powers, A == 0, 2 * far)
    other_columns, other_rows, by_rows = (x.mT for x in balanced(powers.mT, A.mT == 0, 0))
    rows, columns = rows.where(by_columns, other_rows), columns.where(by_columns, other_columns)
    is_scaled = (largest(sizes, -2) > far) & (by_columns | by_rows)
    rows, columns = rows * is_scaled, columns * is_scaled
    return times_power_of_two(A, -rows - columns), rows, columns


def scaled_product(factors: Tensor) -> tuple[Tensor, Tensor]:
    """The product along the last axis, as a number near one or zero and a power of two."""
    totals = factors.abs().log2().nan_to_num(neginf=0).cumsum(-1).round()
    powers = totals.diff(prepend=torch.zeros_like(totals[..., :1]))
    return times_power_of_two(factors, -powers).prod(-1), totals[..., -1]
