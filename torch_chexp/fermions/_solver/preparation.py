"""The fields of a Dirac operator in the forms that its solver reads.

Making them takes as long as several steps, so they are kept for as long as a `WilsonDirac` lives.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..._runtime import checks, native
from ...lattice._fields.scratch import with_sites_fastest
from ...linalg._inverse import any_inverse
from .. import _launches as launches
from .._blocks import pack, unpack
from .._padding import Padding
from .checkerboard import Checkerboard
from .vectors import Space, Vector

_T = TypeVar("_T")


class Halves(NamedTuple):
    links: tuple[Tensor, Tensor]  # at the even and at the odd sites
    even_inverse: Tensor  # of the site term
    odd_site: Tensor


class Preparation:
    """Of padded links and site term, with their batch as one axis."""

    def __init__(self, U: Tensor, site: Tensor, split: str) -> None:
        self.d = d = U.shape[-3]
        lattices = math.prod(U.shape[: -3 - d])
        self._links = U.detach().reshape(lattices, *U.shape[-3 - d :])
        self._site = site.detach().reshape(lattices, *site.shape[-1 - d :])
        self.dtype, self.padding = U.dtype, Padding(split, d)
        self.board = Checkerboard(split, tuple(self._inside(self._links).shape[1:-3]))
        self.entries = math.prod(self.board.extents) * d * U.shape[-1]  # of a whole spinor
        self._made: dict[Any, Any] = {}

    def _once(self, key: Any, make: Callable[[], _T]) -> _T:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _inside(self, x: Tensor, padding: Padding | None = None) -> Tensor:
        padding, axes = padding or self.padding, self.d + 4 - x.ndim
        block = padding.halos.view_inside(padding.field(x[(..., *[None] * axes)])).tensor
        return block.view(block.shape[: x.ndim])

    def _empty(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """For links or a site term, in the layout that the kernel reads."""
        memory = native.prepare_to_write(self._links.new_empty(math.prod(shape), dtype=dtype))
        if not native.wants_sites_fastest(self._links, "dirac"):
            return memory.view(shape)
        if dtype.is_complex:
            return with_sites_fastest(memory, shape)
        return with_sites_fastest(memory, (*shape, 1, 1))[..., 0, 0]

    def whole(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        def make() -> tuple[Tensor, Tensor]:
            if dtype == self.dtype:
                return launches.as_kernels_read(self._links, self._site)
            links = self._empty(self._links.shape, dtype).copy_(self._links)
            return links, self._empty(self._site.shape, dtype.to_real()).copy_(self._site)

        return self._once(("whole", dtype), make)

    def halves(self, dtype: torch.dtype, inverse: Callable[[], Tensor]) -> Halves:
        board = self.board

        def half(block: Tensor, odd: int, dtype: torch.dtype) -> Tensor:
            x = self._empty(
                (len(block), *board.padded_extents(block), *block.shape[1 + self.d :]), dtype
            )
            if board.padding.split:
                x.zero_()
            board.take(self._inside(x, board.padding), block, odd)
            return x

        def make() -> Halves:
            even_inverse = half(inverse(), 0, dtype.to_real())
            even, odd = (half(self._inside(self._links), k, dtype) for k in (0, 1))
            for links in even, odd:
                board.padding.halos.refresh(board.padding.field(links))
            return Halves(
                (even, odd), even_inverse, half(self._inside(self._site), 1, dtype.to_real())
            )

        return self._once(("halves", dtype), make)

    def site_inverse(self, function: str, space: Space) -> Tensor:
        """For the block. It refuses one that is singular, or that would drown the hopping term."""
        site = self._inside(self._site)
        if site.shape[-1] > 1:
            inverse = pack(any_inverse(unpack(site, self._links.shape[-1]), False))
        else:
            inverse = 1 / site
        is_singular = site.new_zeros(())
        if site.numel():
            bound = 1 / (8 * space.epsilon)
            is_regular = (inverse.amax(-1) < bound) & (inverse.amin(-1) > -bound)
            is_singular += (~is_regular & site.sum(-1).isfinite()).any()
        if space.over_ranks(is_singular, "max"):
            raise checks.DomainError(
                f"{function}: the site term is singular at some site, so the solver cannot invert "
                f"it; keep the mass away from -{self.d}, or lower csw. The exponential "
                "clover is singular only by rounding, which complex128 may cure"
            )
        self._made["regular"] = True
        return inverse

    def require_regular_site_term(self, function: str, space: Space) -> None:
        if "regular" not in self._made:
            self.site_inverse(function, space)

    def shadow(self, space: Space, like: Vector) -> Vector:
        """Noise that is the same for all systems and calls, and leaves torch's generator alone."""

        def make() -> Tensor:
            parts = np.random.default_rng(1911).random(2 * like.memory.shape[-1], np.float32) - 0.5
            return torch.from_numpy(parts.view(np.complex64)).to(like.memory)

        noise = self._once(("shadow", like.memory.dtype, like.memory.shape[-1]), make)
        return Vector(space, noise.expand(like.memory.shape))


# By the links of each WilsonDirac: its site term, and their preparation once there is one.
_KEPT: Any = WeakTensorKeyDictionary()


def keep_preparations_for(U: Tensor, site: Tensor) -> None:
    """Nothing may change these two afterwards."""
    _KEPT[U] = [id(site), None]


def preparation_of(U: Tensor, site: Tensor, split: str) -> Preparation:
    kept = _KEPT.get(U)
    if not kept or kept[0] != id(site):
        return Preparation(U, site, split)
    kept[1] = kept[1] or Preparation(U, site, split)
    return kept[1]
