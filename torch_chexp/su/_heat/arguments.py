"""The size and the times of a call of the heat kernel."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, is_number, real_parameter
from ...linalg._projection import warn_if_trivial

MAX_SIZE = 4  # as in csrc/core/functions/heat/density.h


def check_size(function: str, n: int) -> None:
    if not 1 <= n <= MAX_SIZE:
        raise checks.DomainError(
            f"{function}: N is {n}, and the heat kernel is limited to N = 2 to {MAX_SIZE}; for a "
            "larger group, take small random steps with su.update and su.random_algebra"
        )
    warn_if_trivial(function, n, "use the wrapped normal distribution of the angle")


def _meet(a: Sequence[int], b: Sequence[int]) -> bool:
    return all(x == y or x == 1 or y == 1 for x, y in zip(a, b))


def _shape_for(function: str, shape: tuple[int, ...], batch: tuple[int, ...]) -> tuple[int, ...]:
    """That in which times of this shape broadcast against the batch."""
    if len(shape) == len(batch) + 2 and shape[-2:] == (1, 1):
        shape = shape[:-2]  # as they would multiply the matrices
    ones = (1,) * (len(batch) - len(shape))
    by_last = _meet(shape[::-1], batch[::-1])
    by_first = (
        len(ones) > 0
        and any(x != 1 for x in shape)
        and all(x == y or x == 1 for x, y in zip(shape, batch))
    )
    if by_first and by_last:
        raise checks.DomainError(
            f"{function}: t, of shape {shape}, fits both the first and the last axes of the batch "
            f"{batch}; pass it with the shape {shape + ones} for the first, or {ones + shape}"
        )
    if not (by_first or by_last):
        raise checks.DomainError(
            f"{function}: t has shape {shape}; pass a number, one for each sample along the first "
            f"axes of the batch {batch}, or a tensor that broadcasts against that"
        )
    return shape + ones if by_first else shape


def times_for(function: str, t: Any, matrices: Tensor, *, may_be_zero: bool = False) -> Tensor:
    """A tensor that broadcasts against their batch, in double precision where the device has it."""
    if is_number(t) and (t < 0 or (t == 0 and not may_be_zero)):
        least = "zero or more" if may_be_zero else "positive"
        raise checks.DomainError(f"{function}: t is {t}; it must be {least}")
    dtype = torch.float32 if matrices.is_mps else torch.float64
    times = real_parameter(function, "t", t, dtype, matrices.device)
    checks.dense(f"{function}: t", times)
    shape = _shape_for(function, tuple(times.shape), tuple(matrices.shape)[:-2])
    return times if shape == tuple(times.shape) else times.reshape(shape)
