"""Launches the tuned kernels, which stand in for formulas, at every site of a field."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._runtime import native
from ..._runtime.native import Sites
from .._fields import NO_HALOS, Field, Halos, Kind, site_sum
from .._fields.boxes import Box
from .._fields.scratch import copy_field, scratch_field, sites_fastest


class Stencil:
    """The launches on the links U. If they are a padded block, the `halos` of the outputs are
    undefined."""

    def __init__(self, U: Field, halos: Halos = NO_HALOS, sites: Sites = Sites.ALL) -> None:
        self.links, self._halos, self._sites, self._tensor = U, halos, sites, U.sites_first
        self.shape = tuple(self._tensor.shape)[:-3]
        self._on_cpu = native.is_for_cpu(U.tensor)
        self._is_in_users_layout = not self._on_cpu
        self._stale: Field | None = None
        # A GPU cannot leave out margins at one parity.
        has_margins = halos.split and (self._on_cpu or sites is Sites.ALL)
        self._margins = halos.box(U).margins if has_margins else ()

    @staticmethod
    def around(U: Field, halos: Halos) -> "Stencil":
        """For a block that is not padded yet. The first launch fills its halos."""
        if not halos.split:
            return Stencil(U)
        like = U.like(U.tensor.new_empty(()).expand(halos.shape(U, padded=True))).sites_first
        padded = scratch_field(like, U.d, like.dtype, Sites.ALL, as_view=True)
        native.prepare_to_write(padded.tensor)
        copy_field(U, halos.view_inside(padded))
        stencil = Stencil(padded, halos)
        stencil._is_in_users_layout = False
        stencil.needs_halos(padded)
        return stencil

    def everywhere(self, x: Tensor) -> Tensor:
        """What each batch entry has, at each of its sites."""
        x, d = native.resolved(x), self.links.d
        first, strides = len(self.shape) - d, x.stride()
        shape = self.shape + tuple(x.shape)[first:]
        return x.as_strided(shape, strides[:first] + (0,) * d + strides[first:])

    def real_by_site(self, *sizes: int) -> Tensor:
        return self._tensor.new_empty(*self.shape, *sizes, dtype=self._tensor.dtype.to_real())

    def inside(self, by_site: Tensor) -> Tensor:
        if not self._halos.split:
            return by_site
        return self._halos.view_inside(self.links.like(by_site, Kind.SCALARS)).tensor

    def total(self, by_site: Tensor, result: Tensor, *, in_double: bool = True) -> Tensor:
        if result.dtype is torch.float64 or not in_double:
            return torch.sum(self.inside(by_site), tuple(range(-self.links.d, 0)), out=result)
        return result.copy_(site_sum(self.inside(by_site), self.links.d))

    def scratch(self, *, real: bool = False, reusing: Tensor | None = None) -> Field:
        like, as_view = self._tensor, bool(self._halos.split)
        dtype = like.dtype.to_real() if real else like.dtype
        return scratch_field(like, self.links.d, dtype, self._sites, reusing, as_view=as_view)

    def for_neighbours(self, x: Field, kernel: str) -> Field:
        """A field in the user's layout, as this kernel best reads it from other sites."""
        if self._on_cpu or not native.wants_sites_fastest(self._tensor, kernel):
            return x
        return sites_fastest(x.sites_first, x.d)

    def needs_halos(self, x: Field) -> None:
        """The next launch fills them, while it works on the sites that do not read them."""
        self._stale = x if self._halos.split else None

    def run(self, kernel: str, sites: Sites | None = None, /, **named: Any) -> None:
        """Operands and options have the names that the kernel gives them. `links` default to U."""
        if "links" not in named:
            if self._is_in_users_layout:
                links = self.for_neighbours(self.links, kernel)
                self.links, self._is_in_users_layout = links, links is self.links
            named["links"] = self.links
        in_lanes = 0
        for name, x in named.items():
            if type(x) is Field:
                named[name] = x.sites_first
                if x.layout.in_lanes:
                    inputs, outputs, _ = native.PARAMETERS[kernel]
                    in_lanes |= 1 << (inputs + outputs).index(name)
        if self._stale:
            stale, self._stale = self._stale, None
            for box in self._halos.boxes_while_filling(stale):
                self._run_in(box, kernel, named)
            return
        lattice = self.links.d, sites or self._sites, in_lanes, None, self._margins
        native.run_on_lattice(kernel, *native.in_order(kernel, named), lattice)

    def _run_in(self, box: Box, kernel: str, named: dict[str, Any]) -> None:
        where, box = box.with_neighbours()
        where = (slice(None),) * (len(self.shape) - len(where)) + where
        views = {name: x[where] if isinstance(x, Tensor) else x for name, x in named.items()}
        lattice = self.links.d, Sites.ALL, 0, None, box.margins
        native.run_on_lattice(kernel, *native.in_order(kernel, views), lattice)

    def chain(self, steps: int, result: Field) -> Iterator[tuple[Field, Field]]:
        """The source and target of each step from U to `result`. It overwrites the links of a
        stencil that was made `around` a block."""
        return (self._chain_with_halos if self._halos.split else self._chain)(steps, result)

    def _chain(self, steps: int, result: Field) -> Iterator[tuple[Field, Field]]:
        copies = not self._on_cpu and native.wants_sites_fastest(self._tensor)
        # The last step reads the first buffer, which therefore cannot be the result's memory.
        buffers = [self.scratch(reusing=x) for x in (None, result.tensor)[: steps - 1 + copies]]
        source = buffers[(steps - 1) % 2] if copies else self.links
        if copies:
            copy_field(self.links, source)
        for left in reversed(range(steps)):
            target = buffers[(left - 1) % 2] if left else result
            yield source, target
            source = target

    def _chain_with_halos(self, steps: int, result: Field) -> Iterator[tuple[Field, Field]]:
        source, target = self.links, self.scratch()
        for left in reversed(range(steps)):
            yield source, target
            source, target = target, source
            if left:
                self.needs_halos(source)
        self.crop(source, result)

    def crop(self, padded: Field, result: Field) -> None:
        native.prepare_to_write(result.tensor)
        copy_field(self._halos.view_inside(padded), result)
