"""Decides exactly whether strided tensors share memory. Torch gives up unless both are dense."""

import functools
from collections import Counter
from collections.abc import Sequence
from math import gcd
from typing import NamedTuple

from torch import Tensor

# The stride in bytes and the last index of each axis.
Axes = tuple[tuple[int, int], ...]


class Region(NamedTuple):
    """The bytes of a tensor that is not empty. Axes of size 1 are left out."""

    start: int
    itemsize: int
    axes: Axes

    @staticmethod
    def of(x: Tensor) -> "Region":
        return Region.at(x.data_ptr(), x.itemsize, x.shape, x.stride())

    @staticmethod
    def at(start: int, itemsize: int, shape: Sequence[int], strides: Sequence[int]) -> "Region":
        axes = [(stride * itemsize, n - 1) for n, stride in zip(shape, strides) if n > 1]
        return Region(start, itemsize, tuple(axes))

    def meets(self, other: "Region") -> bool:
        # Counted back from the last byte of `other`, its strides add to those of this one.
        distance = other.start + other.itemsize - 1 + _span(other.axes) - self.start
        axes = *self.axes, *other.axes, (1, self.itemsize + other.itemsize - 2)
        return 0 <= distance <= _span(axes) and _reaches(distance, axes)


@functools.lru_cache(maxsize=256)
def repeats_entries(axes: Axes) -> bool:
    """Whether two indices have one address."""
    for k, (stride, last) in enumerate(axes):
        # They first differ on this axis, by 1 to `last`, and on later ones in either direction.
        later = axes[k + 1 :]
        if _reaches(_span(later) - stride, ((stride, last - 1), *((s, 2 * n) for s, n in later))):
            return True
    return False


def _span(axes: Axes) -> int:
    return sum([stride * last for stride, last in axes])


def _reaches(distance: int, axes: Axes) -> bool:
    """Whether some index has this offset."""
    merged: Counter[int] = Counter()
    for stride, last in axes:
        merged[stride] += last
    return _search(distance, tuple(sorted((x for x in merged.items() if all(x)), reverse=True)))


def _search(distance: int, axes: Axes) -> bool:
    """The strides fall. For views of one dense tensor, each leaves only a few indices to try."""
    rest, period = _span(axes), 0
    if not (axes and 0 <= distance <= rest):
        return distance == 0
    # The longer strides cannot change the remainder, so the shorter ones must cover it.
    for stride, last in axes:
        rest, period = rest - stride * last, gcd(period, stride)
        if distance % period > rest:
            return False
    (stride, last), shorter = axes[0], axes[1:]
    first = max(0, -((_span(shorter) - distance) // stride))
    indices = range(first, min(last, distance // stride) + 1)
    return any(_search(distance - k * stride, shorter) for k in indices)
