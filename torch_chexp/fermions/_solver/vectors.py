"""The vectors of an iteration, with one system for each lattice and source.

Their numbers, such as norms, are NumPy arrays [lattice, source] on the host. On a split lattice a
vector is a padded block with halos of zeros, and all ranks have the same numbers.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime import Launches, native
from ..._runtime.distributed.collectives import reduced
from ..._runtime.operators.backends import chosen
from .._padding import Padding

Numbers = np.ndarray[Any, Any]
# The threads that share a run of entries, and the most that each adds up in its own precision.
_ON_CPU, _ON_GPU = (1, 2048), (32, 32)


class Vector:
    """Views of `memory[lattice, source, entry]`, which ends in zeros."""

    def __init__(self, space: "Space", memory: Tensor) -> None:
        self.memory, systems, (*sites, d, n) = memory, memory.shape[:2], space.shape
        entries = memory[..., : math.prod(space.shape)]
        # [lattice, *sites, source, spin, colour]
        if space.has_sites_fastest:
            self.field = entries.view(*systems, d, n, *sites).movedim((1, 2, 3), (-3, -2, -1))
        else:
            self.field = entries.view(*systems, *sites, d, n).movedim(1, -3)
        self.block = space.padding.halos.view_inside(space.padding.field(self.field)).tensor
        self.runs = memory.view(*systems, *space.runs).mT

    def clear(self, systems: Numbers) -> None:
        if systems.any():
            self.memory[torch.from_numpy(systems).to(self.memory.device)] = 0

    def scale(self, factors: Numbers) -> None:
        parts = torch.view_as_real(self.memory)
        parts.mul_(torch.from_numpy(factors).to(parts)[..., None, None])


def _launch(*operands: Tensor | None) -> None:
    native.run("combine", operands[:-2], operands[-2:], 0, 1)


def _portable(x: Tensor, a: Any, y: Any, b: Any, z: Any, w: Any, out: Any, sums: Any) -> None:
    for factor, term in (a, y), (b, z):
        x = x if term is None else x + factor * term
    if sums is not None:
        if w is not None:
            sums[..., :2] = torch.view_as_real((w.conj() * x).sum(-1))
        sums[..., 2] = torch.view_as_real(x).square().sum((-2, -1))
    if out is not None:
        out.copy_(x)


class Space:
    """The vectors on the sites of `links[lattice, *sites, mu, N, N]`."""

    def __init__(self, links: Tensor, sources: int, padding: Padding) -> None:
        self.padding, self.shape, self.systems = padding, links.shape[1:-1], (len(links), sources)
        self._like, self.has_sites_fastest = links, native.wants_sites_fastest(links, "dirac")
        size = math.prod(self.shape)
        threads, longest = _ON_CPU if native.is_for_cpu(links) else _ON_GPU
        count = math.ceil(size / (threads * longest))
        self.runs = count, 8 * math.ceil(size / (8 * threads * count)), threads
        self._groups = padding.halos.groups() if padding.split else ""
        like = links.new_empty(min(self.runs[1], native.MAX_CPU_SIZE))  # a GPU goes by the length
        self._combine = chosen(like, Launches(_launch, "combine"), _portable)
        self._sums = links.new_zeros(
            (*self.systems, count, threads, 3), dtype=links.dtype.to_real()
        )
        self._factors = links.new_zeros((2, *self.systems))
        self._each_factor = (
            self._factors[..., None, None, None].expand(-1, -1, -1, count, threads, 1).unbind()
        )
        self._factors_on_host = self._factors.cpu()
        self._factor_numbers = self._factors_on_host.numpy()
        self.epsilon = torch.finfo(links.dtype).eps

    def memory(self, *count: int) -> Tensor:
        """Uninitialised, for so many vectors."""
        return self._like.new_empty((*self.systems, *count, math.prod(self.runs)))

    def zeros(self) -> Vector:
        return Vector(self, native.prepare_to_write(self.memory()).zero_())

    def copy(self, x: Vector) -> Vector:
        return Vector(self, native.prepare_to_write(self.memory()).copy_(x.memory))

    def over_ranks(self, x: Tensor, how: str = "sum") -> Tensor:
        return reduced(x, self._groups, how) if self._groups else x

    def _run(self, x: Vector, terms: Sequence[Any], w: Any, out: Any, sums: Any) -> None:
        operands: list[Tensor | None] = [None] * 4
        for k, (factor, term) in enumerate(terms):
            self._factor_numbers[k] = factor
            operands[2 * k : 2 * k + 2] = self._each_factor[k], term.runs
        if terms and self._factors_on_host is not self._factors:
            self._factors.copy_(self._factors_on_host)
        self._combine(x.runs, *operands, w and w.runs, out and out.runs, sums)

    def add(self, out: Vector, x: Vector, *terms: tuple[Numbers | float, Vector]) -> None:
        """out = x plus at most two terms. It may be any of them."""
        self._run(x, terms, None, out, None)

    def measure(
        self,
        x: Vector,
        *terms: tuple[Numbers | float, Vector],
        out: Vector | None = None,
        against: Vector | None = None,
    ) -> tuple[Numbers, Numbers]:
        """<v, v> and <against, v> for that same sum v."""
        self._run(x, terms, against, out, self._sums)
        wide = None if self._sums.is_mps else torch.float64
        totals = self.over_ranks(self._sums.sum((2, 3), dtype=wide)).cpu().double().numpy()
        return totals[..., 2], totals[..., 0] + 1j * totals[..., 1]
