"""Launches the tuned kernels, which stand in for formulas, at every site of a field."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime import native
from ..._runtime.native import Sites
from .._fields import NO_HALOS, Field, Halos, Kind, Layout, site_sum


def run_on_fields(
    kernel: str, inputs: Sequence[Any], outputs: Sequence[Any], d: int, **options: Any
) -> None:
    """Other operands are tensors that begin with the axes (*batch, *sites)."""
    operands, in_lanes = [*inputs, *outputs], 0
    for k, x in enumerate(operands):
        if type(x) is Field:
            operands[k], in_lanes = x.sites_first, in_lanes | x.layout.in_lanes << k
    given, wanted = tuple(operands[: len(inputs)]), tuple(operands[len(inputs) :])
    native.run_on_lattice(kernel, given, wanted, d, in_lanes=in_lanes, **options)


def scratch_field(
    like: Tensor, d: int, dtype: torch.dtype, sites: Sites, reusing: Tensor | None = None
) -> Field:
    """An uninitialised field [*batch, *sites, channel, N, N] that only kernels see, in the layout
    in which they are fastest. It takes the memory of `reusing` if that fits."""
    shape = like.shape
    in_lanes = native.sites_in_lanes(like, shape[: -3 - d].numel(), shape[-3 - d : -3], sites)
    size = like.numel() if in_lanes is None else in_lanes * shape[-3:].numel()
    if reusing is None or reusing.numel() != size:
        reusing = like.new_empty(size, dtype=dtype)
    memory = reusing.view(-1)[: like.numel()].view(shape)
    return Field(memory, Kind.MATRICES, Layout(d, in_lanes=in_lanes is not None))


class Stencil:
    """The launches on the links U. If they are a padded block, the `halos` of the outputs are
    undefined."""

    def __init__(self, U: Field, halos: Halos = NO_HALOS, sites: Sites = Sites.ALL) -> None:
        self.links, self._halos, self._sites, self._tensor = U, halos, sites, U.sites_first
        self.shape, self._margins = self._tensor.shape[:-3], halos.margins(U.d)

    def everywhere(self, x: Tensor) -> Tensor:
        """What each batch entry has, at each of its sites."""
        x, d = native.resolved(x), self.links.d
        first, strides = len(self.shape) - d, x.stride()
        return x.as_strided(
            (*self.shape, *x.shape[first:]), (*strides[:first], *(0,) * d, *strides[first:])
        )

    def real_by_site(self, *sizes: int) -> Tensor:
        return self._tensor.new_empty((*self.shape, *sizes), dtype=self._tensor.dtype.to_real())

    def total(self, by_site: Tensor, result: Tensor) -> Tensor:
        if self._margins:
            by_site = self._halos.view_inside(self.links.like(by_site, Kind.SCALARS)).tensor
        return result.copy_(site_sum(by_site, self.links.d))

    def scratch(self, *, real: bool = False, reusing: Tensor | None = None) -> Field:
        dtype = self._tensor.dtype.to_real() if real else self._tensor.dtype
        return scratch_field(self._tensor, self.links.d, dtype, self._sites, reusing)

    def run(self, kernel: str, sites: Sites | None = None, /, **named: Any) -> None:
        """Operands and options have the names that the kernel gives them. `links` default to U."""
        named.setdefault("links", self._tensor)
        inputs, outputs, options = native.in_order(kernel, named)
        where = {"options": options, "sites": sites or self._sites, "margins": self._margins}
        run_on_fields(kernel, inputs, outputs, self.links.d, **where)

    def chain(self, steps: int, result: Field) -> Iterator[tuple[Field, Field]]:
        """The source and target of each step from U to `result`."""
        return (self._chain_with_halos if self._margins else self._chain_in_lanes)(steps, result)

    def _chain_in_lanes(self, steps: int, result: Field) -> Iterator[tuple[Field, Field]]:
        # The last step reads the first buffer, which therefore cannot be the result's memory.
        buffers = [self.scratch(reusing=x) for x in (None, result.tensor)[: steps - 1]]
        source = self.links
        for left in reversed(range(steps)):
            target = buffers[(left - 1) % 2] if left else result
            yield source, target
            source = target

    def _chain_with_halos(self, steps: int, result: Field) -> Iterator[tuple[Field, Field]]:
        source, target = self.links, self.links.new()
        for left in reversed(range(steps)):
            yield source, target
            source, target = target, source
            if left:
                self._halos.refresh(source)
        native.prepare_to_write(result.tensor).copy_(self._halos.view_inside(source).tensor)
