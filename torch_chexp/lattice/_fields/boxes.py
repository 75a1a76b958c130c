"""Parts of a padded block, so that its interior can be computed before its halos have arrived."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple


class Box(NamedTuple):
    """The sites in these ranges, of a lattice with these extents."""

    ranges: tuple[range, ...]
    extents: tuple[int, ...]

    @property
    def margins(self) -> tuple[int, ...]:
        """As `native.run_on_lattice` takes them."""
        return tuple(
            k for x, end in zip(self.ranges, self.extents) for k in (x.start, end - x.stop)
        )

    def along(self, mu: int, start: int, stop: int) -> "Box":
        return Box((*self.ranges[:mu], range(start, stop), *self.ranges[mu + 1 :]), self.extents)

    def with_neighbours(self) -> tuple[tuple[slice, ...], "Box"]:
        """The least part of the lattice that holds all sites within one step, and the box in it."""
        parts = [
            slice(x.start - 1, x.stop + 1) if x.start and x.stop < extent else slice(0, extent)
            for x, extent in zip(self.ranges, self.extents)
        ]
        ranges = (range(x.start - y.start, x.stop - y.start) for x, y in zip(self.ranges, parts))
        return tuple(parts), Box(tuple(ranges), tuple(x.stop - x.start for x in parts))

    def peeled(self, directions: Iterable[int]) -> tuple["Box", list["Box"]]:
        """The interior, and the faces around it. It must be two sites long in those directions."""
        interior, faces = self, list[Box]()
        for mu in directions:
            start, stop = self.ranges[mu].start, self.ranges[mu].stop
            faces += interior.along(mu, start, start + 1), interior.along(mu, stop - 1, stop)
            interior = interior.along(mu, start + 1, stop - 1)
        return interior, faces

    def cut(self, count: int) -> list["Box"]:
        """Into at most so many slabs."""
        first = self.ranges[0]
        bounds = sorted({first.start + len(first) * k // count for k in range(count + 1)})
        return [self.along(0, start, stop) for start, stop in pairwise(bounds)]
