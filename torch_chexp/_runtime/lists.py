"""Lists of numbers and tensors, and NumPy's arrays, where a tensor is expected."""

from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from . import torch_internals as internals
from .checks import DomainError, widened
from .transfers import from_numbers, to_device

# What `from_list` takes.
LISTS = (list, tuple, np.ndarray)


def _leaves(items: Any) -> list[Any]:
    if not isinstance(items, (list, tuple)):
        return [items]
    return [leaf for item in items for leaf in _leaves(item)]


def without_numpy(items: Any) -> Any:
    """With Python's lists and numbers in place of NumPy's."""
    if isinstance(items, np.ndarray):
        return without_numpy(items.tolist())
    if isinstance(items, np.generic):
        return _as_number(items)
    if type(items) in (list, tuple):
        return type(items)([without_numpy(x) for x in items])
    return items


def known_to_host(items: Any) -> list[Any] | None:
    """The numbers of a list or a tensor, if eager code can have them without synchronising."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return None
    leaves = _leaves(without_numpy(items))
    if any(isinstance(x, Tensor) and not (x.is_cpu and internals.is_constant(x)) for x in leaves):
        return None
    with internals.outside_transforms():
        return _leaves([x.tolist() if isinstance(x, Tensor) else x for x in leaves])


def _as_number(x: Any) -> Any:
    """`item` would leave a long double as it is."""
    if isinstance(x, np.inexact):
        return complex(x) if isinstance(x, np.complexfloating) else float(x)
    return x.item()


def _arrays_as_tensors(items: Any) -> Any:
    if isinstance(items, (list, tuple)):
        return [_arrays_as_tensors(x) for x in items]
    if not isinstance(items, np.ndarray):
        return _as_number(items) if isinstance(items, np.generic) else items
    if is_dynamo_compiling():
        return torch.as_tensor(items)  # the compiler holds it as one already
    if items.dtype.kind == "O":
        return _arrays_as_tensors(items.tolist())
    # Torch takes no array that is read-only, byte-swapped or reversed, so this is always a copy.
    wide = np.complex128 if items.dtype.kind == "c" else np.float64
    return torch.from_numpy(np.asarray(items).astype(wide, order="C", casting="same_kind"))


def from_list(function: str, items: Any, device: torch.device) -> Tensor:
    """Nested lists as one tensor, complex only if an item is. Tensors keep their gradients."""
    try:
        return _joined(_arrays_as_tensors(items), device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise DomainError(
            f"{function}: a list does not make a tensor ({error}); pass numbers, arrays or "
            "tensors, in rows of one length"
        ) from error


def real_parameter(
    function: str, name: str, value: Any, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """A real number, list or tensor, as a tensor of that dtype on that device."""
    options: dict[str, Any] = {"dtype": dtype, "device": device}
    if is_number(value):
        # The compiler keeps a number variable in a product, but not in a tensor's constructor.
        if torch.compiler.is_compiling():
            return torch.ones((), **options) * value
        return torch.scalar_tensor(float(value), **options)
    if isinstance(value, LISTS):
        value = from_list(function, value, device)
    if not isinstance(value, Tensor) or value.is_complex():
        raise TypeError(f"{function}: {name} must be real; pass a float or a real tensor")
    if value.is_cpu and device.type != "cpu":
        value = to_device(value, device, dtype)
    # A tangent may be wider than its value, and only a copy casts it then.
    return value.to(**options, copy=internals.is_transformed())


def is_number(value: Any) -> bool:
    return isinstance(value, (float, torch.SymFloat, Real))


def _joined(items: Any, device: torch.device) -> Tensor:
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
            moved = to_device(item, device, wide if item.is_complex() else real)
            return widened(moved, wide if has_imaginary_part else real)
        if has_tensors and isinstance(item, (list, tuple)) and item:
            return torch.stack([converted(x) for x in item])
        if not has_imaginary_part and all(isinstance(x, (int, float)) for x in _leaves(item)):
            # In torch 2.6 Inductor fails on the real part of a complex constant.
            return from_numbers(item, real, device)
        numbers = from_numbers(item, wide, device)
        return numbers if has_imaginary_part else numbers.real

    return converted(items)


def _imaginary(x: Any) -> bool:
    if isinstance(x, (int, float)):
        return False
    return x.imag != 0 if isinstance(x, complex) else bool(torch.as_tensor(x + 0j).imag.any())
