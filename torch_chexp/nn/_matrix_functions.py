"""Functions of matrices as layers."""

import torch
from torch import Tensor

from .._functions.exponential import expm, expm_su
from .._functions.logarithm import logm_su


class Expm(torch.nn.Module):
    """Applies `expm` to matrices (..., N, N), and returns the same shape."""

    def forward(self, A: Tensor) -> Tensor:
        if torch.jit.is_scripting():
            return torch.ops.torch_chexp.expm(A)
        return expm(A)


class ExpmSU(torch.nn.Module):
    """Applies `expm_su` to complex matrices (..., N, N), and returns the same shape."""

    def forward(self, A: Tensor) -> Tensor:
        if torch.jit.is_scripting():
            return torch.ops.torch_chexp.expm_su(A)
        return expm_su(A)


class LogmSU(torch.nn.Module):
    """Applies `logm_su` to SU(N) matrices (..., N, N), and returns the same shape.

    Args:
        check: Whether a matrix off the group raises `DomainError`. Otherwise it gives NaN.
    """

    def __init__(self, *, check: bool = True) -> None:
        super().__init__()
        self.check = check

    def forward(self, U: Tensor) -> Tensor:
        if torch.jit.is_scripting():
            return torch.ops.torch_chexp.logm_su(U, self.check)
        return logm_su(U, check=self.check)

    def extra_repr(self) -> str:
        return f"check={self.check}"
