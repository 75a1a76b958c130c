"""How the lattices of a DTensor are spread over ranks. Functions work on plain blocks of it."""

import operator
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, internals
from ..._runtime.distributed import agreement, blocks, collectives, deferral
from ..._runtime.distributed.collectives import Line, groups_of
from ...su._philox import numbering

# How many axes of a tensor follow its batch axes, and how many its sites if it has any.
Trailing = tuple[int, int | None]
BY_BATCH: Trailing = (0, None)


class Split:
    """That of the first of `fields` that a dimension of the mesh splits. Their batches broadcast to
    that of `shape`, which is (*batch, *sites). Without fields, the lattices are on one rank.

    `sites` tells operators how the sites are split, if they are; see halos.py.
    """

    def __init__(
        self, function: str, fields: Sequence[tuple[Any, Trailing]], shape: Sequence[int], d: int
    ) -> None:
        self.function, self._d = function, d
        self.mesh: Any = fields[0][0].device_mesh if fields else None
        self._lines = collectives.lines_of(self.mesh) if fields else []
        axes: list[int | None] = [None] * len(self._lines)
        for x, trailing in fields[::-1]:
            own = {self._place(axis, trailing): axis for axis in range(-len(shape), 0)}
            self._check_mesh(x)
            for k, axis in enumerate(blocks.axes_of(x.placements, x.ndim)):
                if axis is not None and axis in own and x.shape[axis] == shape[own[axis]]:
                    axes[k] = own[axis]
        self._axes, sizes = tuple(axes), enumerate(shape, -len(shape))
        self._shape = tuple([operator.index(x) if k >= -d and k in axes else x for k, x in sizes])
        self._groups = groups_of([x for axis in range(-d, 0) for x in self._lines_along(axis)])
        directions = [self.describe(mu) for mu in range(d) if self.blocks_along(mu) > 1]
        self.sites = f"[{','.join(directions)}]" if directions else ""
        if self.sites and torch.compiler.is_compiling():
            sizes = enumerate(self._shape, -len(shape))
            extents = ",".join([f"{x}" for k, x in sizes if k >= -d and k in axes])
            internals.require_keeping_in_order()
            nothing = torch.empty(0, device=fields[0][0].device)
            agreement.same_graph(nothing, function, extents, self._groups)

    def _check_mesh(self, x: Any) -> None:
        if collectives.lines_of(x.device_mesh) != self._lines:
            raise checks.DomainError(
                f"{self.function}: the DTensors lie on different meshes; put them on one"
            )

    def is_like(self, other: "Split") -> bool:
        """Whether a field has the same blocks in both."""
        if self.mesh is None or other.mesh is None:
            return self.mesh is None and other.mesh is None
        if self._lines != other._lines or self._axes != other._axes:
            return False
        return all(k is None or self._shape[k] == other._shape[k] for k in self._axes)

    def _lines_along(self, axis: int) -> list[Line]:
        return [x for x, each in zip(self._lines, self._axes) if each == axis and x.size > 1]

    def blocks_along(self, mu: int) -> int:
        return len(blocks.cuts(0, self._lines_along(mu - self._d))) - 1

    def describe(self, mu: int, extent: int | None = None) -> str:
        """The entry of `sites` for one direction, or what it would be for another extent."""
        axis = mu - self._d
        # As JSON. The compiler cannot trace json.dumps.
        lines = ",".join([f'["{x.group}",{x.size},{x.place}]' for x in self._lines_along(axis)])
        return f"[{mu},{axis},{extent or self._shape[axis]},[{lines}]]"

    def _place(self, axis: int | None, trailing: Trailing) -> int | None:
        """Where an axis of (*batch, *sites) stands in a tensor."""
        after_batch, after_sites = trailing
        if axis is None:
            return None
        if axis < -self._d:
            return axis + self._d - after_batch
        return None if after_sites is None else axis - after_sites

    def part(self, x: Tensor, trailing: Trailing, *, for_sites: bool = True) -> Tensor:
        """This rank's part of a DTensor, or of a tensor that all ranks hold. It may broadcast.

        Unless it is `for_sites`, the ranks that share a lattice all do the same with it.
        """
        if self.mesh is None:
            return x
        axes: list[int | None] = []
        for axis in self._axes:
            place = self._place(axis, trailing)
            is_there = axis is not None and place is not None and -place <= x.ndim
            axes.append(place if is_there and x.shape[place] == self._shape[axis] else None)  # type: ignore[index]
        # The ranks whose gradients add up.
        users = [a is not None and (for_sites or a < -self._d) for a in self._axes]
        if (whole := blocks.as_dtensor(x)) is not None:
            self._check_mesh(whole)
            lines = [y for y, uses, a in zip(self._lines, users, axes) if uses and a is None]
            block = blocks.local(x, self.mesh, tuple(axes))
            for axis, place in zip(self._axes, axes):
                if axis is not None and place is not None and axis >= -self._d:
                    operator.index(block.shape[place])  # a graph serves one size of block
            block = checks.aligned(block)
            return collectives.shared(block, groups_of(lines))
        x = collectives.shared(x, groups_of([y for y, uses in zip(self._lines, users) if uses]))
        for k, (start, length) in enumerate(blocks.own_block(x.shape, self._lines, tuple(axes))):
            x = x.narrow(k, start, length) if k - x.ndim in axes else x
        return x

    def parameter(self, x: Tensor) -> Tensor:
        """For a tensor of unknown layout that meets this rank's block. A DTensor gives its own
        block, and the gradients of all ranks with the same one add up."""
        lines = [y for y, axis in zip(self._lines, self._axes) if axis is not None]
        if (whole := blocks.as_dtensor(x)) is not None:
            self._check_mesh(whole)
            axes = blocks.axes_of(whole.placements, whole.ndim)
            lines = [y for y, axis in zip(self._lines, axes) if y in lines and axis is None]
            x = blocks.local(x, self.mesh, axes)
        return (
            collectives.shared(x, groups_of(lines))
            if x.is_floating_point() or x.is_complex()
            else x
        )

    def joined(self, x: Tensor, trailing: Trailing) -> Tensor:
        """Undoes `part`."""
        if self.mesh is None:
            return x
        return self._joined(x, [self._place(axis, trailing) for axis in self._axes])

    def _joined(self, x: Tensor, places: list[int | None]) -> Tensor:
        axes, shape = tuple(places), list(x.shape)
        for axis, place in zip(self._axes, axes):
            if axis is not None and place is not None:
                shape[place] = self._shape[axis]
        return blocks.joined(x, self.mesh, axes, shape)

    def summed(self, x: Tensor) -> Tensor:
        """Adds the shares of the ranks in a value for each lattice."""
        return collectives.summed(x, self._groups) if self.sites else x

    def summed_in_slices(self, x: Tensor) -> Tensor:
        """The same for a value for each of this rank's slices of the last direction."""
        lines = [y for axis in range(-self._d, -1) for y in self._lines_along(axis)]
        return collectives.summed(x, groups_of(lines))

    def joined_slices(self, x: Tensor) -> Tensor:
        """From such values [*batch, row, slice]."""
        if self.mesh is None:
            return x
        return self._joined(
            x, [axis if axis == -1 else self._place(axis, (2, None)) for axis in self._axes]
        )

    def anywhere(self, condition: Tensor) -> Tensor:
        """For a warning. If ranks share lattices, it is true on all if it is true on one."""
        if not self.sites:
            return condition
        return collectives.summed(condition.sum(), groups_of(self._lines)) > 0

    def from_first(self, x: Tensor, *, of_lattice: bool = False) -> Tensor:
        """What the first rank holds, or the first of those that share these lattices."""
        pairs = zip(self._lines, self._axes)
        lines = [y for y, axis in pairs if not of_lattice or axis is None or axis >= -self._d]
        return collectives.from_first(x, lines)

    def is_first(self, *, of_copies: bool = False) -> bool:
        """Of all ranks, or of those that hold the same block."""
        pairs = zip(self._lines, self._axes)
        return not any(line.place for line, axis in pairs if axis is None or not of_copies)

    def start(self, axis: int) -> int:
        """Of this rank's block, along an axis of (*batch, *sites) that is counted from the end."""
        return blocks.own_range(self._shape[axis], self._lines_along(axis))[0] if self._lines else 0

    def numbering(self, shape: Sequence[int], trailing: Trailing, device: torch.device) -> Tensor:
        """For this rank's part of a tensor of `shape`, the index of each element in the whole."""
        if self.mesh is None:
            return numbering(shape, device)
        axes = tuple([self._place(axis, trailing) for axis in self._axes])
        index = torch.zeros((), dtype=torch.int64, device=device)
        for extent, (start, length) in zip(shape, blocks.own_block(shape, self._lines, axes)):
            index = index[..., None] * extent + torch.arange(start, start + length, device=device)
        return index

    def together(self, function: str, *, always: bool = False) -> AbstractContextManager[None]:
        """Raises an error inside on all ranks, `always` or if they share lattices."""
        if self.mesh is None or not (always or self.sites) or not _can_vote(self.mesh):
            return nullcontext()
        return agreement.together(function, self.mesh)

    def deferred(self, function: str) -> AbstractContextManager[deferral.Deferral | None]:
        """As `together`, for many evaluations that should not each wait for the host."""
        if self.mesh is None or not _can_vote(self.mesh):
            return nullcontext()
        return deferral.deferred(function, self.mesh)


WHOLE = Split("", (), (), 0)


def _can_vote(mesh: Any) -> bool:
    if torch.compiler.is_compiling():
        return False
    return mesh.device_type != "cuda" or not torch.cuda.is_current_stream_capturing()


def distributed(*fields: Any) -> list[Any]:
    """The DTensors among `fields` of which this rank holds a block."""
    found = []
    for x in fields:
        if x is None or (type(x) is Tensor and not internals.transforms_are_active()):
            continue  # small calls would notice the time of a closer look
        if (whole := blocks.as_dtensor(x)) is not None and collectives.lines_of(whole.device_mesh):
            found.append(whole)
    return found


def agree_on_call(
    function: str, fields: Sequence[Any], d: int | None, arguments: dict[str, Any]
) -> None:
    """Where the ranks share lattices of dimension `d`, or always for None."""
    if not _can_vote(fields[0].device_mesh):
        return
    axes = [axis for x in fields for axis in blocks.axes_of(x.placements, x.ndim)]
    if d is None or any(axis is not None and axis >= -3 - d for axis in axes):
        agreement.agree_on_call(function, fields[0].device_mesh, arguments)
