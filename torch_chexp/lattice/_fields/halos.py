"""Lets an operator for periodic lattices work on one rank's block of a split lattice.

The block is padded with halos as deep as the operator reaches. What wraps around the padded block
spoils only the halos of the result, which are cut off. Both steps are linear operators, so
derivatives of every order follow from those on one rank.
"""

from collections.abc import Iterator, Sequence

from torch import Tensor

from ..._runtime import Operator, Rules, checks, internals, native
from ..._runtime.distributed.collectives import groups_of
from . import windows as _windows
from .boxes import Box
from .field import Field

# For each direction, how many sites before and after a site are read.
Reach = Sequence[Sequence[int]]

_LEAST_TO_OVERLAP = 4  # a thinner block is mostly faces

_TRANSPOSES = {"pad": "fold", "fold": "pad", "embed": "crop", "crop": "embed"}


def _allocate(x: Tensor, step: str, plan: str, after_sites: int) -> Tensor:
    return x.new_empty(_windows.read(plan).shape(x, after_sites, padded=step in ("pad", "embed")))


def _halos(x: Tensor, step: str, plan: str, after_sites: int) -> Tensor:
    windows, grows = _windows.read(plan), step in ("pad", "embed")
    if list(x.shape) != windows.shape(x, after_sites, padded=not grows):
        raise checks.misfit("halos")
    x, result = x.detach(), native.prepare_to_write(_allocate(x, step, plan, after_sites))
    if grows:
        windows.inside(result, after_sites).copy_(x)
        (windows.fill if step == "pad" else windows.clear)(result, after_sites)
        return result
    if step == "fold" and len(windows.each) > 1:
        x = x.clone()  # corners pass through the halos of other directions
        windows.fold(x, after_sites)
    result.copy_(windows.inside(x, after_sites))
    if step == "fold" and len(windows.each) == 1:
        windows.each[0].shift(x, result, after_sites, transposed=True)
    return result


_operator: Operator = Operator(
    "halos(Tensor x, str step, str plan, int after_sites) -> Tensor result",
    _halos,
    derivative=Rules(
        lambda call, G: (_operator(G, _TRANSPOSES[call.step], call.plan, call.after_sites),),
        lambda call, dx: _operator(dx, call.step, call.plan, call.after_sites),
        saves_inputs=False,
    ),
    collective=True,
    allocate=_allocate,
)


@internals.constant_when_compiled
def _origin(plan: str) -> int:
    return sum(window.origin for window in _windows.read(plan).each)


class Halos:
    """Around the blocks of a `split`, which is the text `Split.sites`. A padded block counts as a
    whole lattice, whose extents are `even` if that is asked for."""

    def __init__(self, split: str = "", reach: Reach = (), *, even: bool = False) -> None:
        self.split, self._plan = split, ""
        if split:
            depths = ",".join([f"[{before},{after}]" for before, after in reach])
            self._plan = f"[{split},[{depths}],{int(even)}]"

    def _apply(self, x: Field, step: str, split: str) -> Field:
        return x.with_split(split, _operator(x.tensor, step, self._plan, x.after_sites))

    def padded(self, x: Field) -> Field:
        return self._apply(x, "pad", "") if self.split else x

    def embedded(self, x: Field) -> Field:
        """Padded with zeros."""
        return self._apply(x, "embed", "") if self.split else x

    def inside(self, x: Field) -> Field:
        return self._apply(x, "crop", self.split) if self.split else x

    def parity_of(self, parity: int) -> int:
        """What the padded block calls the sites of this parity."""
        return (parity + (_origin(self._plan) if self.split else 0)) % 2

    # The rest is for kernels and derivative rules, which the compiler does not look into.
    def view_inside(self, x: Field) -> Field:
        if not self.split:
            return x
        return x.with_split(self.split, _windows.read(self._plan).inside(x.tensor, x.after_sites))

    def shape(self, x: Field, *, padded: bool) -> Sequence[int]:
        if not self.split:
            return x.tensor.shape
        return tuple(_windows.read(self._plan).shape(x.tensor, x.after_sites, padded=padded))

    def refresh(self, x: Field) -> None:
        if self.split:
            _windows.read(self._plan).fill(x.tensor, x.after_sites)

    def clear(self, x: Field) -> None:
        if self.split:
            _windows.read(self._plan).clear(x.tensor, x.after_sites)

    def box(self, x: Field) -> Box:
        """The block in the padded field x."""
        box = Box(tuple(map(range, x.extents)), x.extents)
        for window in _windows.read(self._plan).each:
            box = box.along(x.d + window.axis, window.before, window.before + window.length)
        return box

    def boxes_while_filling(self, x: Field) -> Iterator[Box]:
        """Fills the halos of x. Meanwhile it gives boxes that make up the block, each once all
        sites within one step of it are there."""
        windows, box = _windows.read(self._plan), self.box(x)
        directions = [x.d + y.axis for y in windows.each if y.before + y.after]
        pieces, faces = [], [box]
        if directions and all(len(box.ranges[mu]) >= _LEAST_TO_OVERLAP for mu in directions):
            interior, faces = box.peeled(directions)
            pieces = interior.cut(len(directions))
        for _ in windows.filling(x.tensor, x.after_sites):
            if pieces:
                yield pieces.pop()
        yield from (y for y in pieces + faces if all(y.ranges))

    def groups(self) -> str:
        """Of the ranks that share the lattice."""
        return groups_of([x for window in _windows.read(self._plan).each for x in window.lines])


NO_HALOS = Halos()
