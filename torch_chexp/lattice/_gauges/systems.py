"""What converges by itself: each lattice, or in Coulomb gauge each of its slices.

Their numbers are NumPy arrays [lattice, slice] on the host, with one column in Landau gauge. All
ranks of a split lattice have those of all slices.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime.distributed.collectives import reduced
from .._fields import Field, Halos
from .._fields.windows import whole_lattice

Numbers = np.ndarray[Any, Any]


class Systems:
    def __init__(self, U: Field, directions: int) -> None:
        self.directions, self.by_slice, self._like = directions, directions < U.d, U.tensor.real
        extents, origins = whole_lattice(U.layout.split, U.extents)
        self.shape = len(U.tensor), extents[-1] if self.by_slice else 1
        self.sites, self.n, self._d = math.prod(extents[:directions]), U.n, U.d
        self._own = slice(origins[-1], origins[-1] + U.extents[-1]) if self.by_slice else slice(1)
        self._groups = Halos(U.layout.split, [(0, 0)] * U.d).groups() if U.layout.split else ""
        self._block = U.extents[:directions]
        self._axes = tuple(range(-U.d, directions - U.d))
        self._propagator = self._inverse_laplacian(extents[:directions])

    def _inverse_laplacian(self, extents: tuple[int, ...]) -> Tensor:
        """Of this rank's block, as if that were periodic. The faces that this joins wrongly would
        spoil the longest waves, so there a mass damps them."""
        cut = [x for x, whole in zip(self._block, extents) if 0 < x < whole]
        squares = torch.tensor(float(sum(2 / x for x in cut)), dtype=torch.float64, device="cpu")
        for mu, length in enumerate(self._block):
            count = length // 2 + 1 if mu + 1 == self.directions else length
            angles = torch.arange(count, dtype=torch.float64, device="cpu") * (
                math.pi / max(length, 1)
            )
            squares = squares[..., None] + 4 * angles.sin().square()
        inverse = torch.where(squares > 0, 1 / squares, 0)
        # Torch multiplies two complex tensors faster than a complex and a real one.
        return inverse[(..., *[None] * self.by_slice)].to(
            self._like.device, self._like.dtype.to_complex()
        )

    def smoothed(self, x: Tensor) -> Tensor:
        """Fourier acceleration, of [lattice, component, *sites]."""
        if not x.numel():
            return x
        waves = torch.fft.rfftn(x, dim=self._axes).mul_(self._propagator)
        return torch.fft.irfftn(waves, self._block, self._axes)

    def at_sites(self, numbers: Numbers) -> Tensor:
        """In a shape that broadcasts to [lattice, *sites]."""
        own = torch.from_numpy(np.ascontiguousarray(numbers[:, self._own], np.float64))
        return own.to(self._like).view(len(own), *[1] * (self._d - 1), own.shape[1])

    def _totals(self, by_slice: Tensor, how: str = "sum") -> Numbers:
        """From [lattice, this rank's slice, k] to [k, lattice, slice]."""
        join = torch.sum if how == "sum" else torch.amax
        totals = by_slice if self.by_slice else join(by_slice, 1, keepdim=True)
        if self._groups:
            whole = totals.new_zeros(*self.shape, totals.shape[-1])
            whole[:, self._own] = totals
            totals = reduced(whole, self._groups, how)
        return np.moveaxis(totals.cpu().double().numpy(), -1, 0)

    def sums(self, terms: Tensor) -> Numbers:
        """Of each k in [lattice, *sites, k]."""
        wide = None if terms.is_mps else torch.float64
        return self._totals(terms.sum(tuple(range(1, self._d)), dtype=wide))

    def largest(self, x: Tensor) -> Numbers:
        """The largest size of a component in [lattice, *sites, component]."""
        if not x.numel():
            return self._totals(x.new_zeros(len(x), x.shape[-2] if self.by_slice else 1, 1), "max")[
                0
            ]
        return self._totals(x.abs().amax(tuple(range(1, self._d))).amax(-1, keepdim=True), "max")[0]

    def products(self, x: Tensor, *others: Tensor) -> Numbers:
        """Re tr(x^H y) with each of the others, all as [lattice, component, *sites]."""
        wide = None if x.is_mps else torch.float64
        sums = [(x * y).sum(tuple(range(1, self._d + 1)), dtype=wide) for y in others]
        return self._totals(torch.stack(sums, -1)) / 2
