"""The gamma matrices of DeGrand and Rossi, as in csrc/core/fermions/spins.h."""

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.transfers import from_numbers
from ..su._coordinates import Device

# For each direction and row, the column and the value of the entry that is not zero.
_ENTRIES = {
    2: (((1, 0), (1, 1)), ((1, 0), (-1j, 1j))),
    4: (
        ((3, 2, 1, 0), (1j, 1j, -1j, -1j)),
        ((3, 2, 1, 0), (-1, 1, 1, -1)),
        ((2, 3, 0, 1), (1j, -1j, -1j, 1j)),
        ((2, 3, 0, 1), (1, 1, 1, 1)),
    ),
}


def times_gamma(mu: int, psi: Tensor) -> Tensor:
    """For psi[..., spin, colour]."""
    columns, values = _ENTRIES[psi.shape[-2]][mu]
    return torch.stack([psi[..., k, :] * value for k, value in zip(columns, values)], -2)


def gamma(d: int = 4, *, dtype: torch.dtype | None = None, device: Device = None) -> Tensor:
    """The Euclidean gamma matrices, which are Hermitian and anticommute.

    In four dimensions they are DeGrand and Rossi's, with g_0 g_1 g_2 g_3 = diag(1, 1, -1, -1). In
    two they are Pauli's x and y.

    Args:
        d: The dimension, 4 or 2.
        dtype: A complex dtype; by default the complex form of torch's default.
        device: Where to put them; by default torch's.

    Returns:
        A new tensor of shape (d, d, d), with the direction first.
    """
    function = "fermions.gamma"
    d = checks.whole_number(function, "d", d)
    if d not in (2, 4):
        raise checks.DomainError(f"{function}: d is {d}; pass 4 or 2")
    if dtype is None:
        dtype = torch.complex128 if torch.get_default_dtype() == torch.float64 else torch.complex64
    if not (isinstance(dtype, torch.dtype) and dtype.is_complex):
        raise TypeError(f"{function}: dtype is {dtype}; pass torch.complex128 or torch.complex64")
    parts = [
        [[[x.real, x.imag] if j == k else [0, 0] for j in range(d)] for k, x in zip(*entries)]
        for entries in _ENTRIES[d]
    ]
    real = torch.float64 if dtype == torch.complex128 else torch.float32
    where = torch.empty(0, device=device).device
    return checks.narrowed(torch.view_as_complex(from_numbers(parts, real, where)), dtype)
