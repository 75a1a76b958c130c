"""Even and odd sites."""

import functools

import torch
from torch import Tensor

from ..._runtime import constant_for
from .._fields import Field, slices


class Checkerboard:
    """The sites of one parity in tensors [*batch, *sites, a, b], for even extents.

    Of each pair of sites along the last direction, one has the parity.
    """

    def __init__(self, field: Field, parity: int) -> None:
        self._axis = len(field.batch) + field.d - 1
        total = torch.zeros((), dtype=torch.int64, device=field.tensor.device)
        for extent in field.extents[:-1]:
            total = total[..., None] + torch.arange(extent, device=total.device)
        is_active = total % 2 == parity
        self._first_is_active = constant_for(field.tensor, is_active[..., None, None, None])

    def _pairs(self, x: Tensor) -> list[Tensor]:
        axis, shape = self._axis, x.shape
        return slices(x.reshape(*shape[:axis], shape[axis] // 2, 2, *shape[-2:]), axis + 1)

    def take(self, x: Tensor) -> Tensor:
        first, second = self._pairs(x)
        return torch.where(self._first_is_active, first, second)

    def put(self, x: Tensor, values: Tensor) -> Tensor:
        """`x` with `values` in place of `take(x)`."""
        (first, second), chosen = self._pairs(x), self._first_is_active
        pair = torch.where(chosen, values, first), torch.where(chosen, second, values)
        return torch.stack(pair, self._axis + 1).reshape(x.shape)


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
