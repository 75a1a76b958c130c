"""Boundary conditions psi(x + L_mu) = phases[mu] psi(x), as factors of the links that cross."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime import LISTS, checks, from_list, internals, native, traceable, without_numpy
from .._runtime.lists import known_to_host
from ..lattice._fields import Group, Lattice
from ..lattice._fields.split import Split

Given = Sequence[complex | Tensor] | Tensor | None
_MOST_OFF_THE_CIRCLE = 1e-5


class Phases:
    """`antiperiodic` has a bit for each direction, or is None unless all phases are 1 or -1."""

    def __init__(self, lattice: Lattice, phases: Any) -> None:
        self._function, self._extents, d = lattice.function, lattice.extents, lattice.d
        self._given = phases = [1] * (d - 1) + [-1] if phases is None else phases
        if not isinstance(phases, (Tensor, *LISTS)):
            raise TypeError(f"{self._function}: phases is {phases!r}; pass a list of {d} numbers")
        is_list = isinstance(phases, (list, tuple))
        if ((len(phases),) if isinstance(phases, (list, tuple)) else tuple(phases.shape)) != (d,):
            raise self._misfit()
        are_numbers = is_list and all(type(x) in (int, float, complex) for x in phases)
        numbers = list(phases) if are_numbers else known_to_host(phases)
        self.antiperiodic: int | None = None
        if numbers is not None:
            self._check(numbers)
            if all(x == 1 or x == -1 for x in numbers):
                self.antiperiodic = sum([1 << mu for mu in range(d) if numbers[mu] == -1])
        self.is_constant = numbers is not None

    def _misfit(self) -> Exception:
        return checks.DomainError(
            f"{self._function}: phases does not fit the field; pass one number for each of its "
            f"{len(self._extents)} directions"
        )

    def _check(self, numbers: list[Any]) -> None:
        are_numbers = all(isinstance(x, (int, float, complex)) for x in numbers)
        if len(numbers) != len(self._extents) or not are_numbers:
            raise self._misfit()
        if not all(abs(abs(x) - 1) <= _MOST_OFF_THE_CIRCLE for x in numbers):
            raise checks.DomainError(
                f"{self._function}: phases is {without_numpy(numbers)}; pass factors of modulus "
                "one, such as -1 or exp(i theta), and not angles"
            )

    def _values(self, U: Tensor) -> Tensor:
        values = from_list(self._function, self._given, U.device)
        if tuple(values.shape) != (len(self._extents),):
            raise self._misfit()
        if not self.is_constant:
            if (
                not torch.compiler.is_compiling()
                and values.is_cpu
                and internals.can_read_back(values)
            ):
                self._check(values.tolist())
            values = checks.nan_unless((values.abs() - 1).abs() <= _MOST_OFF_THE_CIRCLE, values)
        return checks.widened(values, U.dtype)

    def folded(self, U: Tensor, split: Split) -> Tensor:
        """A new field, for this rank's block U[*batch, *sites, mu, N, N]."""
        d, crossings = len(self._extents), []
        extents = U.shape[-3 - d : -3]
        for mu in range(d):
            x = torch.arange(extents[mu], device=U.device) + split.start(mu - d)
            crosses = (x == self._extents[mu] - 1)[(..., *[None] * (d - 1 - mu))]
            crossings.append(crosses.expand(extents))
        values = split.part(self._values(U), (1, None))
        factors = torch.where(torch.stack(crossings, -1), values, 1)[..., None, None]
        is_plain = not torch.compiler.is_compiling() and internals.are_plain((U, factors))
        if not is_plain or (torch.is_grad_enabled() and (U.requires_grad or factors.requires_grad)):
            return U * factors
        return torch.mul(U, factors, out=native.prepare_to_write(U.new_empty(U.shape)))


@traceable
def with_phases(U: Tensor, phases: Given = None, *, link_dim: int = -3) -> Tensor:
    """The links that a fermion sees: those that cross the boundary are multiplied by its phases.

    On these, `lattice.transport_vectors` and `nn.SpinorConv` have the boundary conditions of the
    Dirac operator. The functions of `fermions` take the links without phases.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        phases: d numbers of modulus one, for psi(x + L_mu) = phases[mu] psi(x). By default they are
            1, but -1 in the last direction.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field, with the shape and dtype of `U`.
    """
    lattice = Lattice("fermions.with_phases", U, link_dim, group=Group.U, phases=phases)
    links = Phases(lattice, phases).folded(lattice.links.sites_first, lattice.split)
    return lattice.result(
        lattice.links.like(links.movedim(-3, lattice.layout.channel_axis).contiguous())
    )
