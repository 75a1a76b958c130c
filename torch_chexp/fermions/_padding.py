"""Applies the Dirac operator to a rank's block of a split lattice, or to a whole one."""

from typing import Any

from torch import Tensor

from ..lattice._fields import NO_HALOS, Field, Halos, Kind, Layout
from ._operators import dirac


class Padding:
    """One step of halos around the blocks of a split, which is the text `Split.sites`."""

    def __init__(self, split: str, d: int) -> None:
        self.split, self._layout = split, Layout(d, -3, split)
        self.halos = Halos(split, [[1, 1]] * d) if split else NO_HALOS

    def field(self, x: Tensor) -> Field:
        """Of a tensor with three axes after its sites."""
        return Field(x, Kind.MATRICES, self._layout)

    def links(self, U: Tensor) -> Tensor:
        return self.halos.padded(self.field(U)).tensor

    def site_term(self, site: Tensor) -> Tensor:
        if not self.split:
            return site
        return self.halos.embedded(self.field(site[..., None, None])).tensor[..., 0, 0]

    def padded(self, psi: Tensor) -> Tensor:
        return self.halos.padded(self.field(psi[..., None])).tensor[..., 0] if self.split else psi

    def embedded(self, psi: Tensor) -> Tensor:
        return self.halos.embedded(self.field(psi[..., None])).tensor[..., 0] if self.split else psi

    def apply(self, U: Tensor, psi: Tensor, site: Tensor, *options: Any) -> Tensor:
        """The operator, for padded links and site term."""
        result = dirac(U, self.padded(psi), site, *options)
        return (
            self.halos.inside(self.field(result[..., None])).tensor[..., 0]
            if self.split
            else result
        )
