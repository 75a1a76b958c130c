"""The logarithm of the heat kernel in plain torch, from ascending angles and the time.

csrc/core/functions/heat has the two sums. This is their portable path, and gives the derivatives of
higher order. So it always takes the mean over a circle, which has them at repeated eigenvalues too.
"""

import functools
import itertools
import math

import torch
from torch import Tensor

from ..._runtime.transfers import from_numbers
from ...linalg._parts import from_parts, phases, real_part

# As in csrc/core/functions/heat.
_CUTOFF, _LONGEST_BY_WINDINGS, _NODES = 56, 4.0, 32


def log_of_flat_peak(t: Tensor, n: int) -> Tensor:
    """log of the volume of the group over (2 pi t)^(dimension / 2)"""
    factor = math.sqrt(n * (2 * math.pi) ** (n - 1)) / math.prod(map(math.factorial, range(n)))
    return math.log(factor) - (n * n - 1) / 2 * (t / 2).log()


def gaps_of_pairs(x: Tensor) -> list[Tensor]:
    """x_k - x_j for j < k."""
    return [b - a for a, b in itertools.combinations(x.unbind(-1), 2)]


@functools.cache
def _windings(n: int) -> list[tuple[int, ...]]:
    def counts(turns: tuple[int, ...]) -> bool:
        least = sum(x * x for x in turns) // 2 - max(itertools.accumulate(turns))
        return sum(turns) == 0 and least <= 2

    return list(filter(counts, itertools.product(range(-2, 3), repeat=n)))


@functools.cache
def _representations(n: int) -> tuple[list[tuple[int, ...]], list[tuple[float, float]]]:
    """Their powers but the first, which is zero; and each one's dimension and rate of decay."""
    powers, numbers = [], []
    for rest in itertools.combinations(range(1, 20), n - 1):
        pairs = list(itertools.combinations(enumerate((0, *rest)), 2))
        rate = sum((b - a) ** 2 - (k - j) ** 2 for (j, a), (k, b) in pairs) / (4 * n)
        if rate > 0 and (rate - (n * n - 1) / (4 * n)) * _LONGEST_BY_WINDINGS < _CUTOFF:
            powers.append(rest)
            numbers.append((math.prod((b - a) / (k - j) for (j, a), (k, b) in pairs), rate))
    return powers, numbers


def _table(numbers: object, like: Tensor) -> Tensor:
    return from_numbers(numbers, like.dtype, like.device)


def _by_windings(angles: Tensor, t: Tensor) -> Tensor:
    n, fixed = angles.shape[-1], angles.detach()
    margin = (fixed[..., :1] - fixed[..., -1:] + 2 * math.pi).clamp(min=0)
    cut = torch.cat([margin, fixed.diff()], -1).argmax(-1, keepdim=True)
    places = torch.arange(n, dtype=t.dtype, device=t.device)
    lifted = (places < cut).to(t.dtype)
    y = angles + 2 * math.pi * (lifted - lifted.mean(-1, keepdim=True))
    sign = 1 - 2 * (cut * (n - cut) % 2)[..., 0]

    # The further axes are those of the circle's nodes and of the windings.
    radius = (3 / (4 * math.pi) * t.detach()[..., None] + 0.1 * margin) / (n * n // 4)
    turns = torch.arange(1, _NODES, 2, dtype=t.dtype, device=t.device) * (math.pi / _NODES)
    shift = radius[..., None] * (places - (n - 1) / 2)
    real = y[..., None, :] + shift * turns.cos()[:, None]
    y = from_parts(real, (shift * turns.sin()[:, None]).expand_as(real))[..., None, :]
    windings, lifted = _table(_windings(n), t), lifted[..., None, None, :]
    whole = math.pi * (windings * (windings - 2 * lifted)).sum(-1)
    exponents = sum((x * k for x, k in zip(y.unbind(-1), windings.unbind(-1))), whole)
    terms, sines = (
        (exponents * (-4 * math.pi / t)[..., None, None]).exp(),
        torch.ones_like(y[..., 0]),
    )
    for gap, more in zip(gaps_of_pairs(y), gaps_of_pairs(windings - lifted)):
        terms, sines = terms * (gap + 2 * math.pi * more), 2 * (gap / 2).sin() * sines
    ratio = real_part(terms.sum(-1, keepdim=True) / sines).mean((-2, -1)) * sign
    peak = log_of_flat_peak(t, n) + n * (n * n - 1) / 48 * t
    return peak + ratio.log() - (angles * angles).sum(-1) / t


def _determinant(rows: list[list[Tensor]]) -> Tensor:
    if len(rows) == 1:
        return rows[0][0]
    minors = (_determinant([x[:k] + x[k + 1 :] for x in rows[1:]]) for k in range(len(rows)))
    first, *others = (x * minor * (-1) ** k for k, (x, minor) in enumerate(zip(rows[0], minors)))
    return sum(others, first)


def _by_characters(angles: Tensor, t: Tensor) -> Tensor:
    n, z = angles.shape[-1], phases(angles).unbind(-1)
    powers, numbers = _representations(n)
    # The complete symmetric polynomials of the first eigenvalues, and then of one more at a time.
    h = [torch.ones_like(z[0])] + [torch.zeros_like(z[0])] * max(map(max, powers))
    for x in z:
        h = list(itertools.accumulate(h, lambda lower, own, x=x: own + x * lower))  # type: ignore[misc]
    table = torch.stack([torch.zeros_like(z[0])] * (n - 1) + h, -1)
    places = _table(powers, t).long()
    rows = [[table.index_select(-1, m + k) for k in range(n - 1)] for m in places.unbind(-1)[::-1]]
    dimensions, rates = _table(numbers, t).unbind(-1)
    weights = dimensions * (-rates * t[..., None]).exp()
    return (weights * real_part(_determinant(rows))).sum(-1).log1p()


def log_density(angles: Tensor, t: Tensor) -> Tensor:
    """NaN unless t is positive."""
    t = t.clamp(max=1e4) * torch.ones_like(t).masked_fill(t <= torch.finfo(t.dtype).tiny, math.nan)
    angles, is_short = angles - angles.mean(-1, keepdim=True), t < _LONGEST_BY_WINDINGS
    short = _by_windings(angles, torch.where(is_short, t, _LONGEST_BY_WINDINGS))
    long = _by_characters(angles, torch.where(is_short, _LONGEST_BY_WINDINGS, t))
    return torch.where(is_short, short, long)
