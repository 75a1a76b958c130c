"""A parametrization that keeps a weight in SU(N)."""

from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .. import su
from .._functions.exponential import expm_su
from .._runtime import checks
from ..linalg._products import times

_Module = TypeVar("_Module", bound=torch.nn.Module)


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
        self.base = torch.where(nearest.isnan() & checks.finite(weight), identity, nearest)
        return torch.zeros_like(weight)


def special_unitary(module: _Module, name: str = "weight") -> _Module:
    """Keeps a weight in SU(N), by a torch parametrization.

    The present value, and any that is assigned later, is projected onto SU(N).

    Args:
        module: The owner of the weight. It is changed in place.
        name: That of a complex parameter or buffer, of shape (..., N, N).

    Returns:
        `module`.
    """
    weight = getattr(module, name, None)
    if not isinstance(weight, Tensor):
        raise ValueError(
            f"nn.special_unitary: {type(module).__name__} has no tensor '{name}'; "
            "pass the name of a parameter or buffer"
        )
    checks.complex_matrices("nn.special_unitary", weight)
    parametrize.register_parametrization(module, name, _SpecialUnitary(weight))
    return module
