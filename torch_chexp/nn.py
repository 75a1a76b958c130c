"""Modules."""

from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from . import _checks, lattice, su
from ._coupling import ActiveLinks
from ._expm import expm, expm_su
from ._field import Field
from ._linear import times
from ._logm import logm_su

__all__ = ["Expm", "ExpmSU", "LogmSU", "StoutCoupling", "StoutSmear", "special_unitary"]

_Module = TypeVar("_Module", bound=torch.nn.Module)


class Expm(torch.nn.Module):
    """Applies `expm`."""

    def forward(self, A: Tensor) -> Tensor:
        return expm(A)


class ExpmSU(torch.nn.Module):
    """Applies `expm_su`."""

    def forward(self, A: Tensor) -> Tensor:
        return expm_su(A)


class LogmSU(torch.nn.Module):
    """Applies `logm_su`."""

    def __init__(self, *, check: bool = True) -> None:
        super().__init__()
        self.check = check

    def forward(self, U: Tensor) -> Tensor:
        return logm_su(U, check=self.check)

    def extra_repr(self) -> str:
        return f"check={self.check}"


def _parameter(rho: float | Tensor, learnable: bool) -> torch.nn.Parameter:
    # A number is kept in double precision, so that it is the number that was given.
    value = (
        rho.detach().clone() if isinstance(rho, Tensor) else torch.tensor(rho, dtype=torch.float64)
    )
    return torch.nn.Parameter(value, requires_grad=learnable)


class StoutSmear(torch.nn.Module):
    """Applies `lattice.stout_smear` with the parameter `rho`: a number or a d x d matrix."""

    def __init__(
        self,
        rho: float | Tensor = 0.1,
        steps: int = 1,
        *,
        learnable: bool = True,
        link_dim: int = -3,
    ) -> None:
        super().__init__()
        self.rho = _parameter(rho, learnable)
        self.steps, self.link_dim = steps, link_dim

    def forward(self, U: Tensor) -> Tensor:
        # Module.to(a complex dtype) makes real parameters complex too.
        return lattice.stout_smear(U, self.rho.real, self.steps, self.link_dim)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, link_dim={self.link_dim}"


class StoutCoupling(torch.nn.Module):
    """Applies `lattice.stout_coupling`, and returns the field and the log-determinant.

    `rho` is a parameter's first value, or a module that computes it. That module sees the field
    with the active links set to zero, which keeps the log-determinant exact and the layer
    invertible.
    """

    def __init__(
        self,
        rho: float | Tensor | torch.nn.Module = 0.1,
        direction: int = 0,
        parity: int = 0,
        *,
        learnable: bool = True,
        link_dim: int = -3,
    ) -> None:
        super().__init__()
        self.rho = rho if isinstance(rho, torch.nn.Module) else _parameter(rho, learnable)
        self.direction, self.parity, self.link_dim = direction, parity, link_dim

    def _rho(self, U: Tensor) -> Tensor:
        if isinstance(self.rho, Tensor):
            return self.rho.real
        active = ActiveLinks(
            Field("nn.StoutCoupling", U, self.link_dim), self.direction, self.parity
        )
        return self.rho(active.replaced(torch.zeros_like(active.of(U))))

    def forward(self, U: Tensor) -> tuple[Tensor, Tensor]:
        return lattice.stout_coupling(U, self._rho(U), self.direction, self.parity, self.link_dim)

    def inverse(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """Undoes `forward`, and returns the log-determinant of the inverse."""
        return lattice.stout_coupling_inverse(
            U, self._rho(U), self.direction, self.parity, self.link_dim
        )

    def extra_repr(self) -> str:
        return f"direction={self.direction}, parity={self.parity}, link_dim={self.link_dim}"


class _SpecialUnitary(torch.nn.Module):
    """weight = base exp(P X). Each assignment moves the base there and puts X back to zero, where
    the exponential is best conditioned; its logarithm could lie where the derivative is
    singular."""

    base: Tensor

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.register_buffer(
            "base", torch.empty(weight.shape, dtype=weight.dtype, device=weight.device)
        )

    def forward(self, X: Tensor) -> Tensor:
        return times(self.base, expm_su(X))

    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        base = self.base
        if weight.shape != base.shape or weight.dtype != base.dtype:
            raise ValueError(
                f"nn.special_unitary: cannot assign {weight.dtype} of shape {tuple(weight.shape)}; "
                f"pass {base.dtype} of shape {tuple(base.shape)}"
            )
        # A singular weight, such as a placeholder of zeros, has no nearest element: take 1.
        nearest = su.project_group(weight, check=False)
        identity = torch.eye(weight.shape[-1], dtype=weight.dtype, device=weight.device)
        self.base = torch.where(nearest.isnan() & _checks.finite(weight), identity, nearest)
        return torch.zeros_like(weight)


def special_unitary(module: _Module, name: str = "weight") -> _Module:
    """Keeps the complex square matrices `module.<name>` in SU(N), by a torch parametrization.

    The present value, and any that is assigned later, is projected onto SU(N). Returns `module`.
    """
    weight = getattr(module, name, None)
    if not isinstance(weight, Tensor):
        raise ValueError(
            f"nn.special_unitary: {type(module).__name__} has no tensor '{name}'; "
            "pass the name of a parameter or buffer"
        )
    _checks.complex_matrices("nn.special_unitary", weight)
    parametrize.register_parametrization(module, name, _SpecialUnitary(weight))
    return module
