"""Stout smearing and couplings as layers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import lattice
from .._runtime.tracing import traceable
from ..lattice._active_links import ActiveLinks


def as_parameter(rho: float | Sequence[float] | Tensor, learnable: bool) -> torch.nn.Parameter:
    # Numbers are kept in double precision, so that they are the ones that were given.
    value = (
        rho.detach().clone() if isinstance(rho, Tensor) else torch.tensor(rho, dtype=torch.float64)
    )
    return torch.nn.Parameter(value, requires_grad=learnable)


@traceable
def _frozen_links(U: Tensor, direction: int, parity: int, link_dim: int) -> Tensor:
    return ActiveLinks("nn.StoutCoupling", U, link_dim, direction, parity).zeroed()


class StoutSmear(torch.nn.Module):
    """Applies `lattice.stout_smear` to a field, and returns one of the same shape.

    Args:
        rho: The first value of the parameter `rho`: a number or a d x d matrix.
        steps: How often to smear.
        learnable: Whether `rho` gets a gradient.
        link_dim: The axis of the d directions, which may also stand just before the sites.
    """

    def __init__(
        self,
        rho: float | Tensor = 0.1,
        steps: int = 1,
        *,
        learnable: bool = True,
        link_dim: int = -3,
    ) -> None:
        super().__init__()
        self.rho = as_parameter(rho, learnable)
        self.steps, self.link_dim = steps, link_dim

    def forward(self, U: Tensor) -> Tensor:
        # Module.to(a complex dtype) makes real parameters complex too.
        return lattice.stout_smear(U, self.rho.real, self.steps, self.link_dim)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, link_dim={self.link_dim}"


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
    """

    by_direction = False  # for pickles that lack it

    def __init__(
        self,
        rho: float | Tensor | torch.nn.Module = 0.1,
        direction: int = 0,
        parity: int = 0,
        *,
        learnable: bool = True,
        link_dim: int = -3,
        by_direction: bool = False,
    ) -> None:
        super().__init__()
        self.by_direction = by_direction
        self.rho = rho if isinstance(rho, torch.nn.Module) else as_parameter(rho, learnable)
        self.direction, self.parity, self.link_dim = direction, parity, link_dim

    def _rho(self, U: Tensor) -> Tensor:
        if not isinstance(self.rho, torch.nn.Module):
            return self.rho.real
        return self.rho(_frozen_links(U, self.direction, self.parity, self.link_dim))

    def _apply_to(self, U: Tensor, coupling: Callable[..., Any]) -> tuple[Tensor, Tensor]:
        where = self.direction, self.parity, self.link_dim
        return coupling(U, self._rho(U), *where, by_direction=self.by_direction)

    def forward(self, U: Tensor) -> tuple[Tensor, Tensor]:
        return self._apply_to(U, lattice.stout_coupling)

    def inverse(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """Undoes `forward`.

        Args:
            U: A field, as `forward` returns it.

        Returns:
            The field that `forward` maps there, and the log-determinant of this inverse map.
        """
        return self._apply_to(U, lattice.stout_coupling_inverse)

    def extra_repr(self) -> str:
        return f"direction={self.direction}, parity={self.parity}, link_dim={self.link_dim}"
