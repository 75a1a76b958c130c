"""Runs kernels at every site of a field. `link_dim` is negative here."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .._runtime import checks, native
from .._runtime.native import InLanes, Sites
from .._runtime.operators import like_first
from ._field import site_sum
from ._halos import Halos

Operand = Tensor | InLanes | None


def field_axes(U: Tensor, *args: Any) -> int:
    """Those after the batch, for an operator whose last argument is `link_dim`."""
    return U.shape[args[-1]] + 3


def batch_of(U: Tensor, link_dim: int) -> tuple[int, ...]:
    return tuple(U.shape[: U.ndim - U.shape[link_dim] - 3])


class Stencil:
    """The launches on one field. Their operands begin with the axes (*batch, *sites).

    If U is a padded block of a lattice, they leave anything in the `halos` of their results.
    """

    def __init__(
        self, U: Tensor, link_dim: int, sites: Sites = Sites.ALL, halos: Halos | None = None
    ) -> None:
        self.d, self._link_dim, self._sites = U.shape[link_dim], link_dim, sites
        if not 2 <= self.d <= 4 or link_dim not in (-3, -3 - self.d):
            raise RuntimeError(
                f"torch_chexp: shape {tuple(U.shape)} with link_dim={link_dim} is no gauge field; "
                "call the public function, which prepares it"
            )
        self.padded, self.links, self._halos = U, self.field(U), halos
        self.shape, self._margins = self.links.shape[:-3], halos.margins(self.d) if halos else ()

    @classmethod
    def of_block(cls, U: Tensor, link_dim: int, split: str) -> "Stencil":
        """With halos one site deep, if the lattice is split."""
        if not split:
            return cls(U, link_dim)
        halos = Halos(split, link_dim)
        return cls(halos.padded(U), link_dim, halos=halos)

    def field(self, x: Tensor) -> Tensor:
        """A field in the layout of U, as the kernels take it: [*batch, *sites, mu, N, N]."""
        return x if self._link_dim == -3 else x.movedim(self._link_dim, -3)

    def everywhere(self, x: Tensor) -> Tensor:
        """What each batch entry has, at each of its sites."""
        x, first = native.resolved(x), len(self.shape) - self.d
        strides = x.stride()
        return x.as_strided(
            (*self.shape, *x.shape[first:]), (*strides[:first], *(0,) * self.d, *strides[first:])
        )

    def real_by_site(self, *sizes: int) -> Tensor:
        return self.links.new_empty((*self.shape, *sizes), dtype=self.links.dtype.to_real())

    def total(self, by_site: Tensor) -> Tensor:
        inside = self._halos.view_inside(by_site, 0) if self._halos else by_site
        return checks.narrowed(site_sum(inside, self.d), by_site.dtype)

    def scratch(self, *, real: bool = False, reusing: Tensor | None = None) -> Tensor | InLanes:
        """A field that only kernels see, in the layout in which they are fastest.

        It may take the memory of `reusing`, a new tensor like U that is written once this is done.
        """
        dtype = self.links.dtype.to_real() if real else self.links.dtype
        return native.scratch_field(self.links, self.d, dtype, self._sites, reusing)

    def run(
        self,
        kernel: str,
        inputs: tuple[Operand, ...],
        outputs: tuple[Operand, ...],
        option: int = 0,
        sites: Sites | None = None,
    ) -> None:
        native.run_on_lattice(
            kernel,
            inputs,
            outputs,
            self.d,
            option=option,
            sites=sites or self._sites,
            margins=self._margins,
        )

    def chain(self, steps: int, result: Tensor) -> Iterator[tuple[Operand, Operand]]:
        """The source and target of each step from U to `result`."""
        if self._halos:
            return self._chain_with_halos(steps, result, self._halos)
        return self._chain_in_lanes(steps, result)

    def _chain_in_lanes(self, steps: int, result: Tensor) -> Iterator[tuple[Operand, Operand]]:
        # The last step reads the first buffer, which therefore cannot be the result's memory.
        buffers = [self.scratch(reusing=x) for x in (None, result)[: steps - 1]]
        source: Operand = self.links
        for left in reversed(range(steps)):
            target = buffers[(left - 1) % 2] if left else self.field(result)
            yield source, target
            source = target

    def _chain_with_halos(
        self, steps: int, result: Tensor, halos: Halos
    ) -> Iterator[tuple[Operand, Operand]]:
        source, target = self.padded, like_first(self.padded)
        for left in reversed(range(steps)):
            yield self.field(source), self.field(target)
            source, target = target, source
            if left:
                halos.refresh(source)
        native.prepare_to_write(result).copy_(halos.view_inside(source))
