"""Open boundaries in the last direction, and the weights of plaquettes.

The links that leave the last slice are set to zero, which takes every loop through them out of the
forces. The spatial loops of the first and last slice weigh 1/2 (Luescher and Schaefer,
arXiv:1105.4749).
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime import Call, Rules, checks, constant_for, internals, native
from .arguments import Lattice, fits
from .field import Field, Kind, plane_count
from .operator import FieldOperator


def leaving_links(U: Field) -> Tensor:
    """A view of those that leave its last slice."""
    return U.sites_first[..., -1, -1, :, :]


def _replace(U: Field, source: Field) -> Field:
    V = U.new()
    native.prepare_to_write(V.tensor).copy_(U.tensor)
    leaving_links(V).copy_(leaving_links(source))
    return V


def _zeros(U: Field) -> Field:
    return U.like(checks.or_zeros(None, U.tensor))


def _replace_vjp(call: Call, G: Field) -> tuple[Field | None, Field | None]:
    in_links = _replaced(G, _zeros(G)) if call.needs_grad("U") else None
    return in_links, _replaced(_zeros(G), G) if call.needs_grad("source") else None


_replaced: FieldOperator = FieldOperator(
    "with_leaving_links(Links U, Links source) -> Links V",
    _replace,
    derivative=Rules(_replace_vjp, lambda _, dU, dsource: _replaced(dU, dsource)),
)


def is_open(function: str, boundary: Any) -> bool:
    if not isinstance(boundary, str) or boundary not in ("periodic", "open"):
        raise checks.DomainError(f'{function}: boundary is {boundary!r}; pass "periodic" or "open"')
    return boundary == "open"


class Boundary:
    """That of a lattice. An open one needs `least` slices.

    Its tables are real fields of numbers for this rank's block, which are expanded where they are
    constant.
    """

    def __init__(self, lattice: Lattice, boundary: Any, least: int = 2) -> None:
        self.is_open, self._lattice = is_open(lattice.function, boundary), lattice
        if self.is_open and lattice.extents[-1] < least:
            raise checks.DomainError(
                f"{lattice.function}: the lattice {lattice.extents} is too short for open "
                f"boundaries; its last extent must be at least {least}"
            )

    def _holds_last_slice(self) -> bool:
        lattice, length = self._lattice, self._lattice.links.extents[-1]
        if lattice.split.blocks_along(lattice.d - 1) == 1:
            return self.is_open
        return (
            self.is_open and length > 0 and lattice.split.start(-1) + length == lattice.extents[-1]
        )

    def _with_leaving_links(self, U: Field, source: Field) -> Field:
        return _replaced(U.with_split(""), source.with_split("")).with_split(U.layout.split)

    def links(self, *, weightless: bool = False) -> Field:
        """With zeros for those that leave the last slice. A CPU is spared the copy if they are
        zero already, and either have no gradient or their loops are `weightless`."""
        U = self._lattice.links
        if not self._holds_last_slice():
            return U
        can_look = not torch.compiler.is_compiling() and internals.are_plain((U.tensor,))
        if can_look and native.is_for_cpu(U.tensor) and not torch.jit.is_tracing():
            has_gradient = U.tensor.requires_grad and torch.is_grad_enabled()
            if (weightless or not has_gradient) and not leaving_links(U.detach()).any():
                return U
        return self._with_leaving_links(U, _zeros(U))

    def restored(self, V: Field) -> Field:
        """With the caller's links in place of those zeros."""
        return self._with_leaving_links(V, self._lattice.links) if self._holds_last_slice() else V

    def by_slice(self, channels: Sequence[tuple[float, float]]) -> Tensor:
        """[slice, channel], from the numbers of the first and of the last slice. Others are 1."""
        lattice, U = self._lattice, self._lattice.links
        start = lattice.split.start(-1)
        t = torch.arange(start, start + U.extents[-1], device=U.tensor.device)
        ones = torch.ones_like(t, dtype=lattice.real_dtype)
        is_first, is_last = t == 0, t == lattice.extents[-1] - 1
        kinds = {x: ones.masked_fill(is_first, x[0]).masked_fill(is_last, x[1]) for x in channels}
        return constant_for(U.tensor, torch.stack([kinds[x] for x in channels], 1))

    def as_field(self, table: Tensor, channels: int) -> Field:
        """From [..., channel] with the sites first."""
        U = self._lattice.links
        table = table.expand(*U.batch, *U.extents, channels)[..., None, None]
        return U.like(table.movedim(-3, U.layout.channel_axis), Kind.NUMBERS)

    def _given(self, weights: Any) -> Tensor:
        """This rank's part, with the sites first."""
        lattice, layout = self._lattice, self._lattice.layout
        given = lattice.real("weights", weights)
        checks.dense(f"{lattice.function}: weights", given)
        shape = layout.shape(lattice.batch, lattice.extents, plane_count(lattice.d))
        if not fits(given.shape, shape):
            raise checks.DomainError(
                f"{lattice.function}: weights has shape {tuple(given.shape)}; it must broadcast to "
                f"{shape}, with one for each site and plane as from loop_traces"
            )
        given = lattice.split.part(given, layout.trailing_axes(own=0))
        given = given.reshape(*[1] * (len(shape) - given.ndim), *given.shape)
        return given.movedim(layout.channel_axis + 2, -1)

    def plaquettes(self, weights: Any = None, factor: Tensor | None = None) -> Field:
        """The caller's weights times those of the boundary, times a factor for each lattice."""
        d = self._lattice.d
        table = self._lattice.real("1", 1.0) if weights is None else self._given(weights)
        if self.is_open:
            is_temporal = [nu == d - 1 for mu in range(d) for nu in range(mu + 1, d)]
            own = self.by_slice([(1.0, 0.0) if x else (0.5, 0.5) for x in is_temporal])
            table = own if weights is None else own * table.masked_fill(own == 0, 0)
        if factor is not None:
            table = table * factor[(..., *[None] * (d + 1))]
        return self.as_field(table, plane_count(d))

    def link_factors(self) -> Field:
        """Those of the flow's force, which make up for the half cells at the ends."""
        d = self._lattice.d
        if not self.is_open:
            return self.as_field(self._lattice.real("1", 1.0), d)
        return self.as_field(self.by_slice([(2.0, 2.0)] * (d - 1) + [(1.0, 1.0)]), d)
