"""The group SU(N) and its Lie algebra su(N) of traceless anti-Hermitian matrices."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from . import _checks, _coordinates
from ._linear import project
from ._roots import polar

__all__ = [
    "generators",
    "project_algebra",
    "project_group",
    "random_algebra",
    "random_group",
    "to_matrix",
    "to_vector",
]

Device = torch.device | str | int | None


def _working_dtype(function: str, n: int, dtype: torch.dtype) -> torch.dtype:
    _checks.count(function, "n", n, least=1)
    if not dtype.is_complex:
        raise RuntimeError(
            f"{function}: SU(N) and su(N) need a complex dtype, got {dtype}; "
            "pass torch.complex128 or torch.complex64"
        )
    return torch.complex128 if dtype == torch.complex128 else torch.complex64


def _real(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.complex128 else torch.float32


def generators(n: int, *, dtype: torch.dtype = torch.complex128, device: Device = None) -> Tensor:
    """The basis T_a = i lambda_a / 2 of su(n), of shape (n^2 - 1, n, n), in Gell-Mann's order.

    The T_a are anti-Hermitian, with tr(T_a T_b) = -delta_ab / 2.
    """
    real = _real(_working_dtype("su.generators", n, dtype))
    return _coordinates.to_matrix(torch.eye(n * n - 1, dtype=real, device=device), n).to(dtype)


def to_matrix(v: Tensor) -> Tensor:
    """sum_a v_a T_a, for real components `v` of shape (..., N^2 - 1)."""
    _checks.dense("su.to_matrix", v)
    n = _coordinates.size_of(v.shape[-1]) if v.ndim else 0
    if not n or v.shape[-1] != n * n - 1 or v.is_complex():
        raise RuntimeError(
            f"su.to_matrix: got {v.dtype} of shape {tuple(v.shape)}; pass real components with a "
            "last axis of length N^2 - 1 (3, 8, 15, ...)"
        )
    A = _coordinates.to_matrix(_checks.floating("su.to_matrix", v), n)
    return A.to(torch.complex32) if v.dtype == torch.float16 else A


def to_vector(A: Tensor) -> Tensor:
    """The real components -2 Re tr(T_a A) of the su(N) part of `A`, of shape (..., N^2 - 1)."""
    wide = _checks.complex_matrices("su.to_vector", A)
    _checks.count("su.to_vector", "the matrix size", A.shape[-1], least=1)
    v = _coordinates.to_vector(wide)
    return v.half() if A.dtype == torch.complex32 else v


def project_algebra(M: Tensor) -> Tensor:
    """The traceless anti-Hermitian part of each matrix in `M`."""
    wide = _checks.as_complex(_checks.matrices("su.project_algebra", M))
    return _checks.narrowed(project(wide), M.dtype)


def project_group(M: Tensor, *, check: bool = True) -> Tensor:
    """The unitary polar factor of each matrix, over the principal N-th root of its determinant.

    A singular matrix raises an error, or with `check=False` gives NaN.
    """
    wide = _checks.complex_matrices("su.project_group", M)
    return _checks.narrowed(polar(wide, bool(check)), M.dtype)


def _randn(
    batch: Sequence[Any], *sizes: int, generator: torch.Generator | None, **options: Any
) -> Tensor:
    if len(batch) == 1 and isinstance(batch[0], (tuple, list)):
        batch = batch[0]
    if generator is not None:
        options["generator"] = generator
    return torch.randn((*batch, *sizes), **options)


def _default_dtype() -> torch.dtype:
    return torch.complex128 if torch.get_default_dtype() == torch.float64 else torch.complex64


def random_algebra(
    *batch: int | Sequence[int],
    n: int,
    dtype: torch.dtype | None = None,
    device: Device = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Elements of su(n) whose components are independent unit normal numbers."""
    dtype = dtype or _default_dtype()
    real = _real(_working_dtype("su.random_algebra", n, dtype))
    v = _randn(batch, n * n - 1, dtype=real, device=device, generator=generator)
    return _coordinates.to_matrix(v, n).to(dtype)


def random_group(
    *batch: int | Sequence[int],
    n: int,
    dtype: torch.dtype | None = None,
    device: Device = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Elements of SU(n) drawn from the Haar measure."""
    dtype = dtype or _default_dtype()
    _working_dtype("su.random_group", n, dtype)
    # The projection commutes with SU(n), under which Gaussian matrices are invariant. In single
    # precision one in 1e11 or so would count as singular, so draw in double if possible.
    on_mps = torch.empty(0, device=device).device.type == "mps"
    wide = torch.complex64 if on_mps else torch.complex128
    return polar(_randn(batch, n, n, dtype=wide, device=device, generator=generator), False).to(
        dtype
    )
