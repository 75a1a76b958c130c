"""What converges by itself is a system: a lattice, or in Coulomb gauge each of its slices.

So Coulomb gauge is Landau gauge for a batch of slices. The numbers of the systems are NumPy arrays
on the host, which the ranks that share them have alike.
"""

import json
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime.distributed.collectives import reduced
from .._fields import Field, Halos, Kind, Layout
from .._fields.windows import whole_lattice

Numbers = np.ndarray[Any, Any]


def lattices_of(U: Field) -> Field:
    """With one batch axis."""
    links = U.sites_first.detach()
    links = links.reshape(math.prod(U.batch), *links.shape[len(U.batch) :])
    return Field(links, Kind.LINKS, Layout(U.d, -3, U.layout.split))


def slices_of(U: Field) -> Field:
    """The spatial links of this rank's slices. A ring gets a first direction of zero links."""
    links = lattices_of(U).tensor[..., :-1, :, :].movedim(U.d, 1).flatten(0, 1)
    if U.d == 2:
        links = torch.cat([torch.zeros_like(links), links], -3).unsqueeze(1)
    d, spatial = max(U.d - 1, 2), [x for x in json.loads(U.layout.split or "[]") if x[1] < -1]
    split = [[axis + 1 + d, axis + 1, *others] for _, axis, *others in spatial]
    return Field(links, Kind.LINKS, Layout(d, -3, json.dumps(split) if split else ""))


class Systems:
    """Those of links U[system, *sites, mu, N, N]."""

    def __init__(self, U: Field) -> None:
        extents, self._block = whole_lattice(U.layout.split, U.extents)[0], U.extents
        self.sites, self._like = math.prod(extents), U.tensor.real.new_empty(0)
        self._groups = Halos(U.layout.split, [(0, 0)] * U.d).groups() if U.layout.split else ""
        self._axes = tuple(range(-U.d, 0))
        self._wide = None if U.tensor.is_mps else torch.float64
        # Torch multiplies two complex tensors faster than a complex and a real one.
        self._propagator = self._inverse_laplacian(extents).to(U.tensor)

    def _inverse_laplacian(self, extents: tuple[int, ...]) -> Tensor:
        """Of this rank's block, as if that were periodic. The faces that this joins wrongly would
        spoil the longest waves, so there a mass damps them. It also normalises the transforms."""
        cut = [x for x, whole in zip(self._block, extents) if 0 < x < whole]
        squares = np.array(float(sum(2 / x for x in cut)))
        for length in self._block:
            angles = np.arange(length) * (math.pi / max(length, 1))
            squares = squares[..., None] + 4 * np.sin(angles) ** 2
        return torch.from_numpy(1 / np.where(squares > 0, squares * squares.size, np.inf))

    def smoothed(self, x: Tensor) -> Tensor:
        """Fourier acceleration, of [system, pair, *sites]."""
        if not x.numel():
            return x
        waves = torch.fft.fftn(x, dim=self._axes).mul_(self._propagator)
        return torch.fft.ifftn(waves, dim=self._axes, norm="forward")

    def at_sites(self, numbers: Numbers) -> Tensor:
        """In a shape that broadcasts to [system, *sites]."""
        values = torch.from_numpy(numbers.astype(np.float64)).to(self._like)
        return values.view(-1, *[1] * len(self._axes))

    def _on_host(self, shares: Tensor, how: str = "sum") -> Numbers:
        totals = reduced(shares, self._groups, how) if self._groups else shares
        return totals.cpu().double().numpy()

    def sums(self, terms: Tensor) -> Numbers:
        """[k, system] from [system, *sites, k]. Torch is slow on short rows, hence two sums."""
        rows = terms.sum(tuple(range(1, len(self._axes))), dtype=self._wide)
        return self._on_host(rows.sum(1)).T

    def largest(self, x: Tensor) -> Numbers:
        """The largest size of a component in [system, *sites, pair]."""
        x = torch.view_as_real(x)
        sizes = x.abs().amax(tuple(range(1, x.ndim))) if x.numel() else x.new_zeros(len(x))
        return self._on_host(sizes, "max")

    def products(self, x: Tensor, *others: Tensor) -> Numbers:
        """Re tr(x^H y) with each of the others, all as [system, pair, *sites]."""
        terms = ((torch.view_as_real(x) * torch.view_as_real(y)).sum(1) for y in others)
        sums = [each.flatten(1).sum(1, dtype=self._wide) for each in terms]
        return self._on_host(torch.stack(sums)) / 2
