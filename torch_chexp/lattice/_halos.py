"""Lets an operator for periodic lattices work on one rank's block of a split lattice.

The block is padded with halos as deep as the operator reaches. What wraps around the padded block
spoils only the halos of the result, which are cut off. Both steps are linear operators, so
derivatives of every order follow from those on one rank.

`split` is the text `Split.sites`, which is empty for a whole lattice. `link_dim` is negative here.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch import Tensor

from .._runtime import checks, native
from .._runtime import torch_internals as internals
from .._runtime.autograd import Rules
from .._runtime.collectives import groups_of
from .._runtime.operators import Operator, like_first
from .._runtime.waiting import FOR_RANKS
from . import _windows

# For each direction, how many sites before and after a site are read.
Reach = Sequence[Sequence[int]]
NEIGHBOURS, FORWARDS, TWO_DEEP = ((1, 1),) * 4, ((0, 1),) * 4, ((2, 2),) * 4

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


_operator = Operator(
    "halos(Tensor x, str step, str plan, int after_sites) -> Tensor",
    _halos,
    _allocate,
    waits=FOR_RANKS,
)
_operator.differentiate(
    Rules(
        lambda call, G: (_operator(G, _TRANSPOSES[call.step], call.plan, call.after_sites),),
        lambda call, dx: _operator(dx, call.step, call.plan, call.after_sites),
        saves_inputs=False,
    )
)


@internals.constant_when_compiled
def _origin(plan: str) -> int:
    return sum(window.origin for window in _windows.read(plan).each)


class Halos:
    """Its methods take fields, or tensors with `after_sites` axes after the sites. With `even`,
    padded blocks have even extents."""

    def __init__(
        self, split: str, link_dim: int, reach: Reach = NEIGHBOURS, *, even: bool = False
    ) -> None:
        self._plan, self._after_sites = "", 2 + (link_dim == -3)
        if split:
            depths = ",".join([f"[{before},{after}]" for before, after in reach])
            self._plan = f"[{split},[{depths}],{int(even)}]"

    def _after(self, after_sites: int | None) -> int:
        return self._after_sites if after_sites is None else after_sites

    def _apply(self, x: Tensor, step: str, after_sites: int | None) -> Tensor:
        return _operator(x, step, self._plan, self._after(after_sites)) if self._plan else x

    def padded(self, x: Tensor, after_sites: int | None = None) -> Tensor:
        return self._apply(x, "pad", after_sites)

    def embedded(self, x: Tensor, after_sites: int | None = None) -> Tensor:
        """Padded with zeros."""
        return self._apply(x, "embed", after_sites)

    def inside(self, x: Tensor, after_sites: int | None = None) -> Tensor:
        return self._apply(x, "crop", after_sites)

    def around(self, function: Callable[..., Tensor], U: Tensor, *args: Any) -> Tensor:
        """The field function(U, *args)."""
        return self.inside(function(self.padded(U), *args))

    def parity_of(self, parity: int) -> int:
        """What the padded block calls the sites of this parity."""
        return (parity + (_origin(self._plan) if self._plan else 0)) % 2

    # The rest is for kernels and derivative rules, which the compiler does not look into.
    def view_inside(self, x: Tensor, after_sites: int | None = None) -> Tensor:
        return _windows.read(self._plan).inside(x, self._after(after_sites)) if self._plan else x

    def new_padded(self, x: Tensor) -> Tensor:
        return _allocate(x, "pad", self._plan, self._after_sites)

    def refresh(self, x: Tensor, after_sites: int | None = None) -> None:
        if self._plan:
            _windows.read(self._plan).fill(x, self._after(after_sites))

    def clear(self, x: Tensor) -> None:
        if self._plan:
            _windows.read(self._plan).clear(x, self._after_sites)

    def margins(self, d: int) -> tuple[int, ...]:
        """As `native.run_on_lattice` takes them."""
        depths = {x.axis: (x.before, x.after) for x in _windows.read(self._plan).each}
        return tuple(depth for axis in range(-d, 0) for depth in depths.get(axis, (0, 0)))

    def groups(self) -> str:
        """Of the ranks that share the lattice."""
        return groups_of([x for window in _windows.read(self._plan).each for x in window.lines])


def reach_of(paths: Sequence[Iterable[Sequence[int]]], *, with_ends: bool = False) -> Reach:
    """That of the links along `paths`, and perhaps of the sites where they end."""
    if not paths:
        return ((0, 0),) * 4
    read = [[0] * 4]
    for path in paths:
        site = [0] * 4
        for mu, steps in path:
            # A link belongs to the site at its lower end.
            for offset in (min(steps, 0), max(steps, 0) - 1) if steps else ():
                read.append([x + offset * (nu == mu) for nu, x in enumerate(site)])
            site[mu] += steps
        if with_ends:
            read.append(site)
    return [(-min([x[mu] for x in read]), max([x[mu] for x in read])) for mu in range(4)]


class SplitOperator:
    """An operator on whole lattices, and its twin on blocks, whose last argument is `split`."""

    def __init__(
        self,
        schema: str,
        kernel: Callable[..., Any],
        allocate: Callable[..., Any] = like_first,
        **options: Any,
    ) -> None:
        self.on_whole = Operator(schema, kernel, allocate, **options)
        self.on_block = Operator(
            "split_" + schema.replace(") ->", ", str split) ->"),
            kernel,
            allocate,
            waits=FOR_RANKS,
        )

    def differentiate(self, derivative: Rules | Callable[..., Any]) -> None:
        self.on_whole.differentiate(derivative)
        self.on_block.differentiate(derivative)

    def __call__(self, *args: Any, split: str) -> Any:
        return self.on_block(*args, split) if split else self.on_whole(*args)
