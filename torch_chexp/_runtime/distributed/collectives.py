"""Sums and parcels among the ranks of a mesh.

A number that all ranks hold counts as one variable, and each holds its whole gradient. `summed`
makes such a number from the ranks' shares, and its transpose `shared` gives each a copy to work on.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import torch_internals as internals
from ..operators.autograd import linear_map
from ..operators.operator import Operator
from .messages import Message, reduction


class Line(NamedTuple):
    """The ranks that differ from this one along one dimension of a mesh."""

    group: str
    size: int
    place: int


def lines_of(mesh: Any) -> list[Line]:
    return [Line(*line) for line in _lines_of(mesh)]


@internals.constant_when_compiled
def _lines_of(mesh: Any) -> tuple[tuple[str, int, int], ...]:
    """Empty for a rank outside the mesh."""
    places = mesh.get_coordinate() or ()
    return tuple((mesh.get_group(k).group_name, mesh.size(k), x) for k, x in enumerate(places))


def groups_of(lines: Sequence[Line]) -> str:
    """As an operator's argument."""
    return " ".join([line.group for line in lines if line.size > 1])


def _as_real(x: Tensor) -> Tensor:
    return (torch.view_as_real(x) if x.is_complex() else x).view(-1)


def reduced(x: Tensor, groups: str, how: str = "sum") -> Tensor:
    """A new tensor with the same bits on all ranks."""
    result = x.new_empty(x.shape).copy_(x.detach())
    parts = _as_real(result)
    total = parts.double() if parts.is_floating_point() else parts
    for group in groups.split():
        total = internals.completed(reduction(how, group, total).start(total))
    parts.copy_(total)
    return result


_sum: Operator = Operator(
    "sum_over_ranks(Tensor x, str groups, bool transposed) -> Tensor total",
    lambda x, groups, transposed: reduced(x, "" if transposed else groups),
    derivative=linear_map(
        lambda call, x, adjoint: _sum(x, call.groups, call.transposed != adjoint),
        saves_inputs=False,
    ),
    collective=True,
)


def summed(x: Tensor, groups: str) -> Tensor:
    return _sum(x, groups, False) if groups else x


def shared(x: Tensor, groups: str) -> Tensor:
    return _sum(x, groups, True) if groups and internals.may_be_differentiated(x) else x


def from_first(x: Tensor, lines: Sequence[Line]) -> Tensor:
    """The `x` of the first rank."""
    is_first = sum([line.place for line in lines]) == 0
    return summed(x if is_first else torch.zeros_like(x), groups_of(lines))


class Parcel(NamedTuple):
    """`length` slices along an axis, between two ranks given by their places on some lines."""

    source: tuple[int, ...]
    target: tuple[int, ...]
    length: int


def delivering(
    parcels: Sequence[Parcel],
    outgoing: dict[int, Tensor],
    lines: Sequence[Line],
    like: Tensor,
    axis: int,
) -> Generator[None, None, dict[int, Tensor]]:
    """Takes this rank's parcels by their index, and returns those that are for it. It yields
    whenever messages are under way.

    All ranks list all parcels, which are as `like` but for their length. A parcel travels along one
    line after the other, since a mesh has process groups only for those.
    """
    here, held, shape = tuple(line.place for line in lines), dict(outgoing), list(like.shape)
    shape[axis] = 1
    unit = torch.Size(shape).numel()

    def unpacked(buffer: Tensor, order: list[tuple[int, int]]) -> dict[int, Tensor]:
        pieces = buffer.split([parcels[k].length * unit for _, k in order])
        sizes = ([*shape[:axis], parcels[k].length, *shape[axis:][1:]] for _, k in order)
        return {k: piece.view(size) for (_, k), piece, size in zip(order, pieces, sizes)}

    for j, line in enumerate(lines):
        moving = [(k, x) for k, x in enumerate(parcels) if x.source[j] != x.target[j]]
        if not moving:
            continue
        if not unit:
            Message("exchange", line.group, like.real.dtype, (), ()).start(like)
            continue
        leaving = sorted((x.target[j], k) for k, x in moving if k in held)
        arriving = sorted(
            (x.source[j], k) for k, x in moving if x.target[: j + 1] + x.source[j + 1 :] == here
        )
        sent, received = [0] * line.size, [0] * line.size
        for counts, order in ((sent, leaving), (received, arriving)):
            for place, k in order:
                counts[place] += parcels[k].length * unit
        buffer = like.new_empty(sum(sent))
        for k, place_in_buffer in unpacked(buffer, leaving).items():
            place_in_buffer.copy_(held.pop(k))
        buffer = _as_real(buffer)
        reals = (tuple(x * (1 + like.is_complex()) for x in each) for each in (sent, received))
        buffer = Message("exchange", line.group, buffer.dtype, *reals).start(buffer)
        try:
            yield
        finally:
            buffer = internals.completed(buffer)
        held |= unpacked(
            torch.view_as_complex(buffer.view(-1, 2)) if like.is_complex() else buffer, arriving
        )
    return held if unit else {}
