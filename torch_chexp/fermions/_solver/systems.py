"""The linear systems that stand for D x = r, or for D^H x = r.

With D = A - H / 2, the Schur complement on the odd sites is A - H A^-1 H / 4. It has the same
residual as D, and half the unknowns.
"""

import torch
from torch import Tensor

from ..._runtime import Launches
from ..._runtime.operators.backends import chosen
from .._launches import Hops, launch_dirac, portable_dirac
from .._padding import Padding
from .preparation import Preparation
from .vectors import Space, Vector

FACTOR = -0.5  # of the hopping term


class System:
    """D itself."""

    def __init__(
        self, preparation: Preparation, dtype: torch.dtype, sources: int, adjoint: bool
    ) -> None:
        self._links, self._site = preparation.whole(dtype)
        self._set_up(preparation, self._links, preparation.padding, sources, adjoint)

    def _set_up(
        self, preparation: Preparation, links: Tensor, padding: Padding, sources: int, adjoint: bool
    ) -> None:
        self.preparation, self.space, self._adjoint = (
            preparation,
            Space(links, sources, padding),
            adjoint,
        )
        self._padding = padding
        self._margins = padding.halos.box(padding.field(links)).margins if padding.split else ()
        self._dirac = chosen(links, Launches(launch_dirac, "dirac"), portable_dirac)

    def _run(
        self, out: Vector, x: Vector, hops: Hops | None, site: Tensor | None, local: Vector
    ) -> None:
        halos = self._padding.halos if hops and self._padding.split else None
        if halos:
            halos.refresh(self._padding.field(x.field))
        self._dirac(out.field, x.field, hops, site, local.field, self._margins)
        if halos:
            halos.clear(self._padding.field(x.field))

    def apply(self, out: Vector, x: Vector, adjoint: bool = False) -> None:
        self._run(out, x, Hops(self._links, FACTOR, self._adjoint != adjoint), self._site, x)

    def source(self, r: Vector) -> Vector:
        """A new right-hand side, for a vector of the whole lattice."""
        b = self.space.zeros()
        b.block.copy_(r.block)
        return b

    def expand(self, out: Vector, y: Vector) -> None:
        """From the solution for the last `source` to that on the whole lattice."""
        out.block.copy_(y.block)


class SchurSystem(System):
    def __init__(
        self, whole: System, dtype: torch.dtype, sources: int, adjoint: bool, function: str
    ) -> None:
        preparation = whole.preparation
        self._board = board = preparation.board
        self._halves = preparation.halves(
            dtype, lambda: preparation.site_inverse(function, whole.space)
        )
        self._set_up(preparation, self._halves.links[0], board.padding, sources, adjoint)
        inverse = self._halves.even_inverse
        self._one = inverse.new_ones(()).expand(*inverse.shape[:-1], 1)
        # A multiple of the identity needs no launch of its own.
        self._weights = inverse[..., 0] if inverse.shape[-1] == 1 else None
        self._even, self._spare, self._even_source = (self.space.zeros() for _ in range(3))

    def _hops(self, odd: int, factor: float | Tensor, adjoint: bool = False) -> Hops:
        links, is_odd = self._halves.links, self._board.in_padded_half(odd, self._margins)
        return Hops(links[odd], factor, self._adjoint != adjoint, 0, links[1 - odd], is_odd)

    def _invert(self, x: Vector) -> Vector:
        self._run(self._even, x, None, self._halves.even_inverse, x)
        return self._even

    def apply(self, out: Vector, x: Vector, adjoint: bool = False) -> None:
        if self._weights is None:
            self._run(self._spare, x, self._hops(0, 1.0, adjoint), None, x)
            self._invert(self._spare)
        else:
            self._run(self._even, x, self._hops(0, self._weights, adjoint), None, x)
        self._run(out, self._even, self._hops(1, -(FACTOR**2), adjoint), self._halves.odd_site, x)

    def source(self, r: Vector) -> Vector:
        b = self.space.zeros()
        self._board.take(self._even_source.block, r.block, 0)
        self._board.take(self._spare.block, r.block, 1)
        self._run(
            b, self._invert(self._even_source), self._hops(1, -FACTOR), self._one, self._spare
        )
        return b

    def expand(self, out: Vector, y: Vector) -> None:
        self._run(self._spare, y, self._hops(0, -FACTOR), self._one, self._even_source)
        self._board.put(out.block, self._invert(self._spare).block, 0)
        self._board.put(out.block, y.block, 1)
