"""Launches the tuned kernels, which stand in for formulas, at every site of a field."""

from collections.abc import Iterator
from math import prod
from typing import Any

import torch
from torch import Tensor

from ..._runtime import native
from ..._runtime.native import Sites
from .._fields import NO_HALOS, Field, Halos, Kind, Layout, site_sum


def scratch_field(
    like: Tensor, d: int, dtype: torch.dtype, sites: Sites, reusing: Tensor | None = None
) -> Field:
    """An uninitialised field [*batch, *sites, channel, N, N] that only kernels see, in the layout
    in which they are fastest. It takes the memory of `reusing` if that fits."""
    shape = tuple(like.shape)
    in_lanes = native.sites_in_lanes(like, prod(shape[: -3 - d]), shape[-3 - d : -3], sites)
    size = like.numel() if in_lanes is None else in_lanes * prod(shape[-3:])
    if reusing is not None and reusing.numel() == size:
        memory = reusing.view(shape)
    else:
        memory = like.new_empty(size, dtype=dtype).resize_(shape)  # which keeps all the memory
    return Field(memory, Kind.MATRICES, Layout(d, in_lanes=in_lanes is not None))


class Stencil:
    """The launches on the links U. If they are a padded block, the `halos` of the outputs are
    undefined."""

    def __init__(self, U: Field, halos: Halos = NO_HALOS, sites: Sites = Sites.ALL) -> None:
        self.links, self._halos, self._sites, self._tensor = U, halos, sites, U.sites_first
        self.shape = tuple(self._tensor.shape)[:-3]
        self._margins = halos.margins(U.d) if halos.split else ()

    def everywhere(self, x: Tensor) -> Tensor:
        """What each batch entry has, at each of its sites."""
        x, d = native.resolved(x), self.links.d
        first, strides = len(self.shape) - d, x.stride()
        shape = self.shape + tuple(x.shape)[first:]
        return x.as_strided(shape, strides[:first] + (0,) * d + strides[first:])

    def real_by_site(self, *sizes: int) -> Tensor:
        return self._tensor.new_empty(*self.shape, *sizes, dtype=self._tensor.dtype.to_real())

    def total(self, by_site: Tensor, result: Tensor) -> Tensor:
        if self._margins:
            by_site = self._halos.view_inside(self.links.like(by_site, Kind.SCALARS)).tensor
        if result.dtype is torch.float64:
            return torch.sum(by_site, tuple(range(-self.links.d, 0)), out=result)
        return result.copy_(site_sum(by_site, self.links.d))

    def scratch(self, *, real: bool = False, reusing: Tensor | None = None) -> Field:
        dtype = self._tensor.dtype.to_real() if real else self._tensor.dtype
        return scratch_field(self._tensor, self.links.d, dtype, self._sites, reusing)

    def run(self, kernel: str, sites: Sites | None = None, /, **named: Any) -> None:
        """Operands and options have the names that the kernel gives them. `links` default to U."""
        in_lanes = 0
        for name, x in named.items():
            if type(x) is Field:
                named[name] = x.sites_first
                if x.layout.in_lanes:
                    inputs, outputs, _ = native.PARAMETERS[kernel]
                    in_lanes |= 1 << (inputs + outputs).index(name)
        named.setdefault("links", self._tensor)
        lattice = self.links.d, sites or self._sites, in_lanes, None, self._margins
        native.run_on_lattice(kernel, *native.in_order(kernel, named), lattice)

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
