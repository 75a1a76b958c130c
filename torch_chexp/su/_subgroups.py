"""Heatbath and overrelaxation of single links, in plain torch; see csrc/core/lattice/heatbath.h."""

import math
from itertools import combinations, count

import torch
from torch import Tensor

from ._philox import Draws


def _draw_deficit(alpha: Tensor, draws: Draws, stream: int) -> Tensor:
    result, is_open, weak = torch.zeros_like(alpha), torch.ones_like(alpha).bool(), alpha < 3
    b = 1.5 / (alpha + (alpha * alpha + 2.25).sqrt())
    peak = (1 - b) / (1 + b)
    for number in count(1, 2):
        (u, angle), (v, w) = draws.uniform(stream, number), draws.uniform(stream, number + 1)
        cosine = (2 * math.pi * angle).cos()
        z = (1 + u.sqrt() * cosine) / 2
        deficit = torch.where(
            weak, 2 * b * z / (1 - (1 - b) * z), -(v.log() + cosine * cosine * u.log()) / alpha
        )
        x = 1 - deficit
        odds = alpha * (x - peak) + 3 * ((1 - peak * x) / (1 - peak * peak)).log()
        result = torch.where(is_open, deficit, result)
        is_open = is_open & torch.where(weak, odds < v.log(), w * w + deficit / 2 > 1)
        if not is_open.any():
            break
    return result


def _draw_subgroup(alpha: Tensor, draws: Draws, stream: int) -> tuple[Tensor, Tensor]:
    deficit = _draw_deficit(alpha.abs(), draws, stream)
    radius = (deficit * (2 - deficit)).clamp(min=0).sqrt()
    u, angle = draws.uniform(stream, 0)
    trace = torch.where(alpha < 0, deficit - 1, 1 - deficit)
    around = 2 * radius * (u * (1 - u)).sqrt()
    return torch.complex(trace, radius * (2 * u - 1)), torch.polar(around, 2 * math.pi * angle)


def _draw_phase(signed_alpha: Tensor, draws: Draws, stream: int) -> Tensor:
    alpha = signed_alpha.abs().clamp(max=1e18)
    b = 0.5 / (alpha + (alpha * alpha + 0.25).sqrt())
    least, is_open = 2 * b / (1 + b), torch.ones_like(alpha).bool()
    result = torch.complex(alpha, alpha)
    for number in count():
        u, v = draws.uniform(stream, number)
        c, s = (math.pi * u).cos(), (math.pi * u).sin() * b.sqrt()
        twice = 2 / (c * c + s * s)
        deficit = s * s * twice
        ratio = (least + (1 - least) * deficit) / (least * (2 - least))
        result = torch.where(is_open, torch.complex(1 - deficit, c * s * twice), result)
        is_open = is_open & (alpha * (least - deficit) + ratio.log() < v.log())
        if not is_open.any():
            break
    return torch.where(signed_alpha < 0, -result, result)


def _new_phase(loops: Tensor, beta: Tensor, draws: Draws | None, mu: int) -> Tensor:
    n, total = loops.shape[-1], loops.diagonal(0, -2, -1).sum(-1)
    length = total.abs()
    best = torch.where(length.square() < torch.finfo(length.dtype).tiny, 1, total.conj() / length)
    return best * (_draw_phase(beta * length / n, draws, mu * n * n) if draws else best)


def update_subgroups(
    U: Tensor, loops: Tensor, beta: Tensor, draws: Draws | None, mu: int, keeps_trace: bool
) -> Tensor:
    """New links, given `loops` = U C^H. Without `draws` this is overrelaxation. U(N) has its phases
    as a further subgroup."""
    n = U.shape[-1]
    both = torch.cat([U, loops], -1)
    loops = both[..., n:]
    for i, j in combinations(range(n), 2):
        a = loops[..., i, i].conj() + loops[..., j, j]
        b = loops[..., j, i].conj() - loops[..., i, j]
        square = a.abs().square() + b.abs().square()
        length, flat = square.sqrt(), square < torch.finfo(square.dtype).tiny
        a, b = torch.where(flat, 1, a / length), torch.where(flat, 0, b / length)
        p, q = _draw_subgroup(beta * length / n, draws, (mu * n + i) * n + j) if draws else (a, b)
        a, b = (p * a - q * b.conj())[..., None], (p * b + q * a.conj())[..., None]
        upper, lower = both[..., i, :], both[..., j, :]
        both[..., i, :], both[..., j, :] = (
            a * upper + b * lower,
            a.conj() * lower - b.conj() * upper,
        )
    if keeps_trace:
        return both[..., :n] * _new_phase(loops, beta, draws, mu)[..., None, None]
    return both[..., :n]
