"""The even and the odd sites of a lattice, each as a lattice whose rows have half the length."""

import json
from collections.abc import Iterator
from itertools import product

from torch import Tensor

from ..._runtime.distributed.blocks import cuts, own_range
from ..._runtime.distributed.collectives import Line
from .._padding import Padding


class Checkerboard:
    """For this rank's block of a lattice that is split as the text `split` says.

    Fields are [lattice, *sites, ...].
    """

    def __init__(self, split: str, block: tuple[int, ...]) -> None:
        self._d, self.extents, self._first = len(block), list(block), 0
        directions, are_cuts_even = json.loads(split or "[]"), True
        for direction in directions:
            mu, _, extent, described = direction
            self.extents[mu], lines = extent, [Line(*x) for x in described]
            self._first += own_range(extent, lines)[0]
            if mu == self._d - 1:
                direction[2] //= 2
                are_cuts_even = cuts(extent, lines) == [2 * x for x in cuts(extent // 2, lines)]
        self.exists = are_cuts_even and all(x % 2 == 0 for x in self.extents)
        self.padding = Padding(json.dumps(directions) if split else "", self._d)
        self._halved = (*block[:-1], block[-1] // 2)

    def _pieces(self, whole: Tensor, half: Tensor, odd: int) -> Iterator[tuple[Tensor, Tensor]]:
        for rests in product((0, 1), repeat=self._d - 1):
            rows = slice(None), *(slice(k, None, 2) for k in rests)
            yield whole[(*rows, slice((sum(rests) + self._first + odd) % 2, None, 2))], half[rows]

    def take(self, half: Tensor, whole: Tensor, odd: int) -> None:
        for source, target in self._pieces(whole, half, odd):
            target.copy_(source)

    def put(self, whole: Tensor, half: Tensor, odd: int) -> None:
        for target, source in self._pieces(whole, half, odd):
            target.copy_(source)

    def padded_extents(self, like: Tensor) -> tuple[int, ...]:
        empty = like.new_empty((0, *self._halved, 0, 0, 0))
        return tuple(self.padding.halos.shape(self.padding.field(empty), padded=True))[1:-3]

    def in_padded_half(self, odd: int, margins: tuple[int, ...]) -> bool:
        """What the kernel calls that parity, as it counts from the first site of the halos."""
        return bool((odd + self._first + sum(margins[:-2:2])) % 2)
