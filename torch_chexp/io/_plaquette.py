"""A field's plaquette for a header, in pieces that take little memory."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..lattice._action import deficits_by_site
from ..lattice._field import Field
from ..lattice._halos import FORWARDS

_SMALL_BYTES, _CUTS = 1 << 20, 7


def _pieces(U: Tensor, axes: Sequence[int]) -> Iterator[Tensor]:
    """Along `axes`, each has the first slice of the next one too."""
    if not axes:
        yield U
        return
    axis, last = axes[0], U.shape[axes[0]] - 1
    step = max(last // _CUTS, 1)
    for start in range(0, last, step):
        yield from _pieces(U.narrow(axis, start, min(step, last - start) + 1), axes[1:])
    yield from _pieces(torch.cat([U.narrow(axis, last, 1), U.narrow(axis, 0, 1)], axis), axes[1:])


def plaquette(field: Field, working: torch.dtype) -> float:
    whole = [mu for mu in range(4) if field.split.blocks_along(mu) == 1]
    is_small = math.prod(field.extents) * 4 * field.n**2 * working.itemsize < _SMALL_BYTES
    axes = [] if is_small else sorted(whole, key=lambda mu: -field.extents[mu])[:2]
    halos, total = field.halos(FORWARDS), field.links.new_zeros((), dtype=torch.float64)
    room = field.links.new_empty(0, dtype=working)  # new memory for each would litter the heap
    for piece in _pieces(field.links.detach(), axes):
        if piece.dtype != working:
            piece = room.resize_(piece.shape).copy_(piece)
        by_site = deficits_by_site(halos.padded(piece), link_dim=-3)
        by_site = halos.view_inside(by_site, after_sites=0)
        for axis in axes:
            by_site = by_site.narrow(axis, 0, by_site.shape[axis] - 1)
        total += (6 * field.n - by_site).sum(dtype=torch.float64)
    return float(field.split.summed(total)) / (6 * math.prod(field.extents) * field.n)
