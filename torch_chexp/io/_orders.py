"""The order of links in a file, and the chunks in which a block of the lattice is moved."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ._contents import Extents

Block = Sequence[tuple[int, int]]  # the start and length along x, y, z and t
Array = NDArray[Any]
_CHUNK_BYTES = 256 << 10, 4 << 20


def _boxes(axes: list[Array], block: Block, site_bytes: int) -> Iterator[list[Array]]:
    """Cuts the coordinates `axes`, the slowest first, into chunks. The last axis stays whole."""
    size = math.prod(length for _, length in block) * site_bytes
    sites = min(max(size // 64, _CHUNK_BYTES[0]), _CHUNK_BYTES[1]) // site_bytes
    steps = [max(sites // max(math.prod(map(len, axes[k + 1 :])), 1), 1) for k in range(3)]
    for starts in (
        product(*(range(0, len(x), step) for x, step in zip(axes, steps))) if size else ()
    ):
        yield [*(x[k : k + step] for x, k, step in zip(axes, starts, steps)), axes[3]]


def _runs(records: Array) -> list[tuple[int, int]]:
    """The first and the number of each stretch of successive records."""
    starts = np.flatnonzero(np.diff(records, prepend=-2) != 1)
    return list(zip(records[starts].tolist(), np.diff(starts, append=len(records)).tolist()))


class Chunk:
    """A record is a site, with x fastest and t slowest. It holds the links along x, y, z, t."""

    links_per_record = 4
    reads_behind = False  # whether `take` needs a halo before the block

    @classmethod
    def of(cls, extents: Extents, block: Block, link_bytes: int) -> Iterator["Chunk"]:
        axes = [np.arange(start, start + length) for start, length in block[::-1]]
        return (cls(box, extents, block) for box in _boxes(axes, block, 4 * link_bytes))

    def __init__(self, box: list[Array], extents: Extents, block: Block) -> None:
        self.runs = _runs(np.ravel_multi_index(np.ix_(*box), extents[::-1]).ravel())
        self._shape = tuple(map(len, box))
        pairs = zip(box[::-1], block)
        self._where = tuple(slice(x[0] - start, x[-1] + 1 - start) for x, (start, _) in pairs)

    def place(self, U: Array, links: Array) -> None:
        """Into the block. Both are real, with a row for each link."""
        U[self._where] = links.reshape(*self._shape, *U.shape[4:]).transpose(3, 2, 1, 0, 4, 5)

    def take(self, U: Tensor, margins: Sequence[int]) -> Tensor:
        """The links in the file's order, from a block with `margins` of halo before it."""
        return U[self._where].permute(3, 2, 1, 0, 4, 5, 6)


class OddSiteChunk(Chunk):
    """openQCD's: a record is an odd site, with z fastest and then y, x, t. For t, x, y and z it
    holds the link that starts there and the one that ends there."""

    links_per_record = 8
    reads_behind = True
    _DIRECTIONS = np.array([3, 3, 0, 0, 1, 1, 2, 2])

    @classmethod
    def of(
        cls, extents: Extents, block: Block, link_bytes: int, *, beyond: int = 0
    ) -> Iterator[Chunk]:
        # In the file's order, since going back in a gzip file is slow.
        axes = [
            np.sort(np.arange(start, start + min(length + beyond, extent)) % extent)
            for (start, length), extent in zip(block, extents)
        ]
        boxes = _boxes([axes[3], *axes[:3]], block, 4 * link_bytes)
        return (cls(box, extents, block) for box in boxes)

    def __init__(self, box: list[Array], extents: Extents, block: Block) -> None:
        grid = np.broadcast_arrays(*np.ix_(*box))
        is_odd = sum(np.ix_(*box)) % 2 == 1
        t, x, y, z = (axis[is_odd] for axis in grid)
        self.runs = _runs(np.ravel_multi_index((t, x, y, z), (extents[3], *extents[:3])) // 2)
        self._extents = extents
        # Where the eight links start, from the block's corner.
        self._starts = [
            axis[:, None] - start - (mu == self._DIRECTIONS) * (np.arange(8) % 2)
            for mu, (axis, (start, _)) in enumerate(zip((x, y, z, t), block))
        ]

    def place(self, U: Array, links: Array) -> None:
        index, is_inside = 0, True
        for start, extent, length in zip(self._starts, self._extents, U.shape):
            start = np.where(start < 0, start + extent, start)
            index, is_inside = index * length + start, is_inside & (start < length)
        rows, wanted = (4 * index + self._DIRECTIONS).ravel(), np.ravel(is_inside)
        if not wanted.all():
            rows, links = rows[wanted], links[wanted]
        U.reshape(-1, U.shape[-1])[rows] = links

    def take(self, U: Tensor, margins: Sequence[int]) -> Tensor:
        where = [start + margin for start, margin in zip(self._starts, margins)]
        return U[tuple(torch.as_tensor(x, device=U.device) for x in (*where, self._DIRECTIONS))]
