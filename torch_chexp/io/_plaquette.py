"""A field's plaquette for a header, in pieces that take little memory."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..lattice._actions.loops import plaquette_deficits
from ..lattice._actions.wilson import deficits_by_site
from ..lattice._fields import Lattice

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


def plaquette(lattice: Lattice, working: torch.dtype) -> float:
    whole = [mu for mu in range(4) if lattice.split.blocks_along(mu) == 1]
    is_small = math.prod(lattice.extents) * 4 * lattice.n**2 * working.itemsize < _SMALL_BYTES
    axes = [] if is_small else sorted(whole, key=lambda mu: -lattice.extents[mu])[:2]
    U, halos = lattice.links.detach(), plaquette_deficits.halos(lattice.links)
    total = U.tensor.new_zeros((), dtype=torch.float64)
    buffer = U.tensor.new_empty(0, dtype=working)  # new memory for each would litter the heap
    for piece in _pieces(U.tensor, axes):
        if piece.dtype != working:
            piece = buffer.resize_(piece.shape).copy_(piece)
        by_site = halos.view_inside(deficits_by_site(halos.padded(U.like(piece)))).tensor
        for axis in axes:
            by_site = by_site.narrow(axis, 0, by_site.shape[axis] - 1)
        total += (6 * lattice.n - by_site).sum(dtype=torch.float64)
    return float(lattice.split.summed(total)) / (6 * math.prod(lattice.extents) * lattice.n)
