"""Divided differences of a real function at ascending nodes, accurate at any gap.

`jet` holds the function and its first three derivatives at the nodes x. Rounding swamps a quotient
at a small gap, and there the mean of a derivative takes its place, by Hermite's interpolation. See
csrc/core/matrices/decompositions/divided_differences.h for the kernel's, which need no derivative
of their own.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._runtime import constant_for


def row(x: Tensor) -> Tensor:
    return x.unsqueeze(x.ndim)


def column(x: Tensor) -> Tensor:
    return x.unsqueeze(x.ndim - 1)


def inverse_or_zero(gaps: Tensor, x: Tensor) -> Tensor:
    """Zero at a tie of the nodes x. Its square is finite too, as it will be multiplied by zero."""
    limits = torch.finfo(x.dtype)
    least = row(x.detach().abs().amax(x.ndim - 1, keepdim=True)) * limits.eps + limits.tiny**0.25
    is_apart = gaps.abs() > least
    return is_apart / torch.where(is_apart, gaps, 1)


def _rise(y: Tensor) -> Tensor:
    return column(y) - row(y)


def _sum(y: Tensor) -> Tensor:
    return column(y) + row(y)


def _are_near(x: Tensor, jet: Sequence[Tensor], mean: Tensor) -> Tensor:
    y0, y1, y2, y3 = jet
    gap, limits = _rise(x), torch.finfo(x.dtype)
    size, width = y0.abs() + (x * y1).abs(), gap.abs()
    noise = _sum(size) * (4 * limits.eps)
    most_noise = size * (2e-4 if limits.bits == 32 else 1e-6) + (y1.abs() + y2.abs()) * 3e-7
    bend = torch.maximum(width * row(y3.abs()), _rise(y2).abs())
    is_resolved = width * bend * 4 < row(y1.abs()) + width * row(y2.abs())
    most_noise = row(most_noise) * is_resolved
    most_noise = torch.maximum(noise, torch.minimum(most_noise, most_noise.mT) * 2)
    fifth = (_rise(y2) - gap * _sum(y3) * 0.5) * gap / 60
    sixth = _rise(y1) - gap * (_sum(y2) * 0.5 - gap * _rise(y3) / 12)
    error = (fifth.abs() + sixth.abs()) * width
    discrepancy = (_rise(y0) - gap * (mean - fifth)).abs()
    # To agree is not enough here: it may be by symmetry, which the derivatives do not share.
    is_smooth = error <= torch.maximum(noise, discrepancy / 16)
    # And a function may be smooth only at this value of its parameters. One that is a straight line
    # probably has a part whose weight is zero, so its quotient serves as far as it can.
    scale = x.abs().clamp(min=1)
    is_straight = _sum(scale * (y2.abs() + scale * y3.abs())) <= _sum(y1.abs()) * 0.01
    reach = torch.where(
        is_straight, _sum(scale) * (limits.eps**0.25 / 4), _sum(scale) * (3 * limits.eps**0.2)
    )
    return (is_smooth & (width <= reach) & (discrepancy <= most_noise)) | (width < limits.tiny)


def first_differences(x: Tensor, jet: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """f[x_i, x_j], and whether those nodes are near each other."""
    y0, y1, y2, _ = jet
    gap = _rise(x)
    mean = _sum(y1) * 0.5 - gap * _rise(y2) / 12
    is_near = _are_near(x.detach(), [y.detach() for y in jet], mean.detach())
    return torch.where(is_near, mean, _rise(y0) / torch.where(is_near, 1, gap)), is_near


def second_differences(x: Tensor, jet: Sequence[Tensor], first: Tensor, is_near: Tensor) -> Tensor:
    """f[x_i, x_k, x_j]"""
    y2, y3, axis, gap = jet[2], jet[3], x.ndim - 1, _rise(x)

    def outer(pairs: Tensor) -> Tensor:
        return pairs.unsqueeze(axis + 1)

    # For k between i and j.
    rise = first.unsqueeze(axis) - row(first)
    quotient = rise / outer(torch.where(is_near, 1, gap))
    fourth = _rise(y3) * inverse_or_zero(gap, x)
    spread = outer(gap * gap) - row(gap) * gap.unsqueeze(axis)
    mean = (outer(_sum(y2)) + row(column(y2))) / 6 - outer(fourth) * spread / 24
    ordered = torch.where(outer(is_near), mean, quotient)

    index = torch.arange(x.shape[-1], device=x.device)
    i, k, j = index[:, None, None], index[:, None], index
    i_is_between, k_is_between = (k - i) * (j - i) <= 0, (i - k) * (j - k) <= 0
    with_i, with_j = ordered.transpose(axis, axis + 1), ordered.transpose(axis + 1, axis + 2)
    others = torch.where(constant_for(x, i_is_between), with_i, with_j)
    return torch.where(constant_for(x, k_is_between), ordered, others)
