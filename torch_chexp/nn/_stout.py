"""Stout smearing and couplings as layers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import lattice
from .._runtime import from_list, traceable, without_numpy
from ..lattice._couplings.active_links import ActiveLinks
from ..lattice._fields import Lattice
from ..linalg._projection import is_unitary_group

_NAME = "nn.StoutCoupling"


def first_value(function: str, given: float | Sequence[float] | Tensor) -> Tensor:
    """Of a parameter. Numbers are kept in double precision, so that they are the ones given."""
    if not isinstance(given, Tensor):
        items = list(given) if isinstance(given, Sequence) else given
        given = from_list(function, items, torch.get_default_device())
    value = given.detach().clone()
    return value if value.is_floating_point() or value.is_complex() else value.double()


def _parameter(function: str, rho: float | Tensor, learnable: bool) -> torch.nn.Parameter:
    value = first_value(function, rho)
    if value.is_complex() and not value.is_meta and value.imag.any():
        raise TypeError(f"{function}: rho must be real; pass a float or a real tensor")
    return torch.nn.Parameter(value, requires_grad=bool(learnable))


@traceable
def _frozen_links(U: Tensor, direction: int, parity: int, link_dim: int) -> Tensor:
    checked = Lattice(_NAME, U, link_dim, direction=direction, parity=parity)
    return ActiveLinks(checked, direction, parity).zeroed()


class StoutSmear(torch.nn.Module):
    """Applies `lattice.stout_smear` to a field, and returns one of the same shape.

    Args:
        rho: The first value of the parameter `rho`: a number or a d x d matrix.
        steps: How often to smear.
        learnable: Whether `rho` gets a gradient.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        group: "su", or "u" for U(N).
    """

    group = "su"  # of a module that was pickled without one

    def __init__(
        self,
        rho: float | Tensor = 0.1,
        steps: int = 1,
        *,
        learnable: bool = True,
        link_dim: int = -3,
        group: str = "su",
    ) -> None:
        super().__init__()
        self.rho = _parameter("nn.StoutSmear", rho, learnable)
        self.steps, self.link_dim = without_numpy((steps, link_dim))
        self.group = "u" if is_unitary_group("nn.StoutSmear", group) else "su"

    def forward(self, U: Tensor) -> Tensor:
        # Module.to(a complex dtype) makes real parameters complex too.
        return lattice.stout_smear(U, self.rho.real, self.steps, self.link_dim, group=self.group)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, link_dim={self.link_dim}" + ", group='u'" * (self.group == "u")


class StoutCoupling(torch.nn.Module):
    """Applies `lattice.stout_coupling`, and returns the field and the log-determinant (*batch).

    Args:
        rho: A parameter's first value, or a module that computes it. That module sees the field
            with the active links set to zero, which keeps the log-determinant exact and the layer
            invertible.
        direction: That of the links that change.
        parity: That of their sites, 0 or 1.
        learnable: Whether the parameter gets a gradient. A module is left as it is.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        by_direction: Whether `rho` has one value for each direction of the staples.
        check: Whether `forward` warns of a `rho` that is too large for the layer to be invertible.
            That test synchronises with the host.
    """

    by_direction, check = False, True  # for pickles that lack them

    def __init__(
        self,
        rho: float | Tensor | torch.nn.Module = 0.1,
        direction: int = 0,
        parity: int = 0,
        *,
        learnable: bool = True,
        link_dim: int = -3,
        by_direction: bool = False,
        check: bool = True,
    ) -> None:
        super().__init__()
        self.by_direction, self.check = by_direction, check
        self.rho = rho if isinstance(rho, torch.nn.Module) else _parameter(_NAME, rho, learnable)
        self.direction, self.parity, self.link_dim = without_numpy((direction, parity, link_dim))

    def _rho(self, U: Tensor) -> Tensor:
        if not isinstance(self.rho, torch.nn.Module):
            return self.rho.real
        return self.rho(_frozen_links(U, self.direction, self.parity, self.link_dim))

    def forward(self, U: Tensor) -> tuple[Tensor, Tensor]:
        given = U, self._rho(U), self.direction, self.parity, self.link_dim
        return lattice.stout_coupling(*given, by_direction=self.by_direction, check=self.check)

    def inverse(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """Undoes `forward`.

        Args:
            U: A field, as `forward` returns it.

        Returns:
            The field that `forward` maps there, and the log-determinant of this inverse map.
        """
        given = U, self._rho(U), self.direction, self.parity, self.link_dim
        return lattice.stout_coupling_inverse(*given, by_direction=self.by_direction)

    def extra_repr(self) -> str:
        return f"direction={self.direction}, parity={self.parity}, link_dim={self.link_dim}"
