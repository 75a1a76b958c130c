"""A parametrization that keeps a weight in SU(N)."""

from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from .. import su
from .._functions.exponential import expm_su
from .._runtime import checks
from ..linalg._portable import decompose
from ..linalg._products import times

_Module = TypeVar("_Module", bound=torch.nn.Module)


def _nearest(weight: Tensor) -> Tensor:
    """An element of SU(N) nearest to each matrix. Zeros, as a placeholder holds, give 1."""
    nearest = su.project_group(weight, check=False)
    if weight.is_meta or not (singular := nearest.isnan() & checks.finite(weight)).any():
        return nearest
    # The direction that the matrix annihilates is free to take up the determinant's phase.
    left, _, right = decompose(torch.linalg.svd, torch.where(singular, weight, 0))
    left[..., -1] *= decompose(torch.linalg.det, times(left, right)).conj()[..., None]
    return torch.where(singular, su.project_group(times(left, right)), nearest)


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

    # A base from a lower precision is in SU(N) only to that precision.
    def _apply(self, *args: Any, **options: Any) -> Any:
        dtype, result = self.base.dtype, super()._apply(*args, **options)
        self._refine_from(dtype)
        return result

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **options: Any
    ) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args, **options)
        self._refine_from(getattr(state_dict.get(prefix + "base"), "dtype", self.base.dtype))

    def _refine_from(self, dtype: torch.dtype) -> None:
        if self.base.is_complex() and self.base.dtype.itemsize > dtype.itemsize:
            self.base = su.project_group(self.base, check=False)

    @torch.no_grad()
    def right_inverse(self, weight: Tensor) -> Tensor:
        base = self.base
        if weight.shape != base.shape or weight.dtype != base.dtype:
            raise ValueError(
                f"nn.special_unitary: cannot assign {weight.dtype} of shape {tuple(weight.shape)}; "
                f"pass {base.dtype} of shape {tuple(base.shape)}"
            )
        self.base = _nearest(weight)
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
