"""Lists of numbers and tensors, where a tensor is expected."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .checks import DomainError, widened


def _leaves(items: Any) -> list[Any]:
    if not isinstance(items, (list, tuple)):
        return [items]
    return [leaf for item in items for leaf in _leaves(item)]


def from_list(function: str, items: Sequence[Any], device: torch.device) -> Tensor:
    """Nested lists as one tensor, complex only if an item is. Tensors keep their gradients."""
    leaves = _leaves(items)
    has_tensors = any(isinstance(x, Tensor) for x in leaves)
    has_imaginary_part = any(
        x.is_complex() if isinstance(x, Tensor) else _imaginary(x) for x in leaves
    )
    single = device.type == "mps"
    real = torch.float32 if single else torch.float64
    wide = torch.complex64 if single else torch.complex128

    def converted(item: Any) -> Tensor:
        if isinstance(item, Tensor):
            return widened(item.to(device), wide if has_imaginary_part else real)
        if has_tensors and isinstance(item, (list, tuple)) and item:
            return torch.stack([converted(x) for x in item])
        if not has_imaginary_part and all(isinstance(x, (int, float)) for x in _leaves(item)):
            # In torch 2.6 Inductor fails on the real part of a complex constant.
            return torch.tensor(item, dtype=real, device=device)
        numbers = torch.tensor(item, dtype=wide, device=device)
        return numbers if has_imaginary_part else numbers.real

    try:
        return converted(items)
    except (TypeError, ValueError, RuntimeError) as error:
        raise DomainError(
            f"{function}: a list does not make a tensor ({error}); pass numbers or tensors, in "
            "rows of one length"
        ) from error


def _imaginary(x: Any) -> bool:
    if isinstance(x, (int, float)):
        return False
    return x.imag != 0 if isinstance(x, complex) else bool(torch.as_tensor(x + 0j).imag.any())
