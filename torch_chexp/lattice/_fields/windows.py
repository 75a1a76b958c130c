"""Fills the halos around a rank's block of a lattice from the ranks that own those sites.

Along a split direction a rank sees a window of the lattice: its block, and a halo on either side.
Filling a halo is a periodic shift of a few slices. It is linear, and its transpose sends them the
opposite way and adds them. A halo may span several blocks, and a block may be empty.
"""

import functools
import json
from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise, product

from torch import Tensor

from ..._runtime.distributed.blocks import cuts
from ..._runtime.distributed.collectives import Line, Parcel, delivering


def _margins(length: int, extent: int, before: int, after: int, even: bool) -> tuple[int, int]:
    """A window is never empty, and at most the whole direction, which wraps by itself."""
    after += length == 0
    after += even and (before + length + after) % 2
    before = min(before, extent - length)
    return before, min(after, extent - length - before)


class Window:
    """Along one direction, which is `axis` from the end of the sites."""

    def __init__(
        self, axis: int, extent: int, lines: list[Line], reach: tuple[int, int], even: bool
    ) -> None:
        self.axis, self.lines, bounds = axis, lines, cuts(extent, lines)
        ranks, here = list(product(*(range(x.size) for x in lines))), tuple(x.place for x in lines)
        self._parcels: list[Parcel] = []
        # For this rank's parcels, where they stand in its window.
        self._owned: dict[int, int] = {}
        self._borrowed: dict[int, int] = {}

        def pieces(first: int, stop: int) -> Iterator[tuple[int, int, int]]:
            while first < stop:
                owner = bisect_right(bounds, first % extent) - 1
                length = min(stop - first, bounds[owner + 1] - first % extent)
                yield first, owner, length
                first += length

        start, stop = bounds[ranks.index(here) : ranks.index(here) + 2]
        self.before, self.after = _margins(stop - start, extent, *reach, even)
        self.origin, self.length = start - self.before, stop - start
        for rank, (start, stop) in zip(ranks, pairwise(bounds)):
            before, after = _margins(stop - start, extent, *reach, even)
            halos = *pieces(start - before, start), *pieces(stop, stop + after)
            for first, owner, length in halos:
                if ranks[owner] == here:
                    self._owned[len(self._parcels)] = first % extent - self.origin
                if rank == here:
                    self._borrowed[len(self._parcels)] = first - self.origin
                self._parcels.append(Parcel(ranks[owner], rank, length))
        self._returns = [Parcel(x.target, x.source, x.length) for x in self._parcels]

    def inside(self, x: Tensor, after_sites: int) -> Tensor:
        return x.narrow(self.axis - after_sites, self.before, self.length)

    def clear(self, x: Tensor, after_sites: int) -> None:
        x.narrow(self.axis - after_sites, 0, self.before).zero_()
        x.narrow(self.axis - after_sites, self.before + self.length, self.after).zero_()

    def shift(
        self, source: Tensor, target: Tensor, after_sites: int, *, transposed: bool = False
    ) -> None:
        """Fills the halos of a window from the blocks. Or, transposed, adds them to the blocks;
        then `target` may be just the block."""
        for _ in self.shifting(source, target, after_sites, transposed):
            pass

    def shifting(
        self, source: Tensor, target: Tensor, after_sites: int, transposed: bool
    ) -> Iterator[None]:
        """Yields whenever messages are under way."""
        axis, parcels = self.axis - after_sites, self._returns if transposed else self._parcels
        sent, received = self._owned, self._borrowed
        if transposed:
            sent, received = received, sent
        outgoing = {k: source.narrow(axis, first, parcels[k].length) for k, first in sent.items()}
        missing = self.before if target.shape[axis] == self.length else 0
        arrived = yield from delivering(parcels, outgoing, self.lines, source, axis)
        for k, slices in sorted(arrived.items()):
            place = target.narrow(axis, received[k] - missing, parcels[k].length)
            (place.add_ if transposed else place.copy_)(slices)


class Windows:
    """Those of all split directions. Going through them in turn fills the corners too."""

    def __init__(self, plan: str) -> None:
        directions, reach, even = json.loads(plan)
        self.each = [
            Window(axis, extent, [Line(*x) for x in lines], reach[mu], even)
            for mu, axis, extent, lines in directions
        ]

    def shape(self, x: Tensor, after_sites: int, *, padded: bool) -> list[int]:
        shape = list(x.shape)
        for window in self.each:
            margins = window.before + window.after
            shape[window.axis - after_sites] = window.length + padded * margins
        return shape

    def inside(self, x: Tensor, after_sites: int, first: int = 0) -> Tensor:
        """A view without the halos, from the direction `first` on."""
        for window in self.each[first:]:
            x = window.inside(x, after_sites)
        return x

    def clear(self, x: Tensor, after_sites: int) -> None:
        for window in self.each:
            window.clear(x, after_sites)

    def filling(self, x: Tensor, after_sites: int) -> Iterator[None]:
        """Yields whenever messages are under way."""
        for k, window in enumerate(self.each):
            view = self.inside(x, after_sites, k + 1)
            yield from window.shifting(view, view, after_sites, False)

    def fill(self, x: Tensor, after_sites: int) -> None:
        for _ in self.filling(x, after_sites):
            pass

    def fold(self, x: Tensor, after_sites: int) -> None:
        """The transpose of `fill`, but that it leaves the halos as they are."""
        for k, window in reversed(list(enumerate(self.each))):
            view = self.inside(x, after_sites, k + 1)
            window.shift(view, view, after_sites, transposed=True)


read = functools.lru_cache(maxsize=256)(Windows)


def whole_lattice(split: str, block: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Its extents, and where this rank's block begins."""
    extents, origins = list(block), [0] * len(block)
    for mu, axis, extent, lines in json.loads(split or "[]"):
        window = Window(axis, extent, [Line(*x) for x in lines], (0, 0), False)
        extents[mu], origins[mu] = extent, window.origin
    return tuple(extents), tuple(origins)
