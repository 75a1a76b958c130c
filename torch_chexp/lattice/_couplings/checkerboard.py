"""Even and odd sites."""

import functools

import torch
from torch import Tensor

from .._fields import Field, slices


class Checkerboard:
    """The sites of one parity in tensors [*batch, *sites, a, b], for even extents.

    The lattice is cut into cells of 2^d sites. Half of a cell's corners have the parity.
    """

    def __init__(self, field: Field, parity: int) -> None:
        d, first = field.d, len(field.batch)
        parities = [sum([corner >> mu for mu in range(d)]) % 2 for corner in range(2**d)]
        self._order = [k for p in (parity, 1 - parity) for k in range(2**d) if parities[k] == p]
        self._first, self._field = first, field
        self._cells = [extent // 2 for extent in field.extents]
        self._corner_axes = [first + 2 * mu + 1 for mu in range(d)]
        self._gathered_axes = list(range(first, first + d))

    def _half(self, x: Tensor, *, other: bool = False) -> Tensor:
        split = [size for cells in self._cells for size in (cells, 2)]
        x = x.reshape(*self._field.batch, *split, *x.shape[-2:])
        x = x.movedim(self._corner_axes, self._gathered_axes)
        corners = slices(x.flatten(self._first, self._gathered_axes[-1]), self._first)
        # Every corner is stacked, as DTensor cannot make the gradient of an unused one.
        ordered, half = (
            torch.stack([corners[k] for k in self._order], self._first),
            len(corners) // 2,
        )
        return ordered.narrow(self._first, half if other else 0, half)

    def take(self, x: Tensor) -> Tensor:
        """[*batch, corner, *cells, a, b]"""
        return self._half(x)

    def put(self, x: Tensor, values: Tensor) -> Tensor:
        """`x` with `values` in place of `take(x)`."""
        ordered = slices(values, self._first) + slices(self._half(x, other=True), self._first)
        corners = [ordered[self._order.index(k)] for k in range(len(ordered))]
        joined = torch.stack(corners, self._first).unflatten(self._first, (2,) * self._field.d)
        return joined.movedim(self._gathered_axes, self._corner_axes).reshape(x.shape)


_View = tuple[tuple[int, ...], tuple[int, ...], int]  # sizes, strides and a further offset


@functools.lru_cache(maxsize=256)
def _views(shape: torch.Size, strides: tuple[int, ...], d: int, parity: int) -> list[_View] | None:
    """Two corners of a square have one parity and a fixed distance, so each pair of lattice axes
    becomes three: the squares along either, and those corners. Strides must not grow along the
    lattice axes, or the corners would swap."""
    first, last = len(shape) - 2 - d, len(shape) - 3
    if any(strides[axis] < strides[axis + 1] for axis in range(first, last, 2)):
        return None

    def view(*parities: int) -> _View:
        sizes, steps, offset = list(shape[:first]), list(strides[:first]), 0
        for axis, odd in zip(range(first, first + d, 2), parities):
            sizes, steps = [*sizes, shape[axis] // 2], [*steps, 2 * strides[axis]]
            if axis == last:
                offset += odd * strides[axis]
                continue
            outer, inner = strides[axis : axis + 2]
            sizes += 2, shape[axis + 1] // 2
            steps += outer - inner if odd else outer + inner, 2 * inner
            offset += odd * inner
        return (*sizes, *shape[-2:]), (*steps, *strides[-2:]), offset

    return [view(parity)] if d == 2 else [view(0, parity), view(1, 1 - parity)]


def views_of_parity(x: Tensor, d: int, parity: int) -> list[Tensor]:
    """One or two views of those sites, in a plain tensor [*batch, *sites, N, N].

    They are views of a copy if the strides of x grow along the lattice.
    """
    if (views := _views(x.shape, x.stride(), d, parity)) is None:
        return views_of_parity(x.contiguous(), d, parity)
    start = x.storage_offset()
    return [x.as_strided(sizes, strides, start + offset) for sizes, strides, offset in views]
