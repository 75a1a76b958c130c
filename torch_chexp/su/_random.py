"""Random elements of su(N) and SU(N)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime import checks
from ._coordinates import Device, matrix_of
from ._projections import polar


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
    """Elements of su(n) whose components are independent unit normal numbers.

    Args:
        batch: The batch shape, as several integers or one sequence.
        n: The size of the matrices.
        dtype: A complex dtype; by default the complex form of torch's default.
        device: Where to draw them; by default torch's.
        generator: The source of random numbers; by default torch's.

    Returns:
        Matrices of shape (*batch, n, n).
    """
    dtype = dtype or _default_dtype()
    real = checks.su_precision("su.random_algebra", n, dtype)
    v = _randn(batch, n * n - 1, dtype=real, device=device, generator=generator)
    return matrix_of(v, n).to(dtype)


def random_group(
    *batch: int | Sequence[int],
    n: int,
    dtype: torch.dtype | None = None,
    device: Device = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Elements of SU(n) drawn from the Haar measure.

    Args:
        batch: The batch shape, as several integers or one sequence.
        n: The size of the matrices.
        dtype: A complex dtype; by default the complex form of torch's default.
        device: Where to draw them; by default torch's.
        generator: The source of random numbers; by default torch's.

    Returns:
        Matrices of shape (*batch, n, n).
    """
    dtype = dtype or _default_dtype()
    checks.su_precision("su.random_group", n, dtype)
    # The projection commutes with SU(n), under which Gaussian matrices are invariant. In single
    # precision one in 1e11 or so would count as singular, so draw in double if possible.
    on_mps = torch.empty(0, device=device).device.type == "mps"
    wide = torch.complex64 if on_mps else torch.complex128
    M = _randn(batch, n, n, dtype=wide, device=device, generator=generator)
    return polar(M, check=False).to(dtype)
