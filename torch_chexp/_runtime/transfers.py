"""Brings parameters from the host to a GPU without synchronising the two.

An ordinary copy synchronises, and no CUDA graph can capture it. A few numbers can travel in the
arguments of a launch instead. A graph then keeps the values that they had when it was captured.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import torch_internals as internals

# Each costs the host about a microsecond, so more take an asynchronous copy.
_MAX_IN_ARGUMENTS = 256
_NUMPY_TYPES = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.complex64: np.complex64,
    torch.complex128: np.complex128,
}


def filled(values: np.ndarray[Any, Any], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A tensor of these values, with every bit, for which no memory of the host is read."""
    parts = values.reshape(-1).view(values.real.dtype).tolist()
    with internals.outside_transforms():
        result = torch.ones(len(parts), dtype=dtype.to_real(), device=device)
        if parts:
            internals.multiply_each(result.unbind(), parts)
        if dtype.is_complex:
            return torch.view_as_complex(result.view(*values.shape, 2))
        return result.view(values.shape)


def _takes_arguments(device: torch.device) -> bool:
    """A compiler or a trace sees to its constants itself. On "meta" this can run without a GPU."""
    return device.type in ("cuda", "meta") and not (
        torch.compiler.is_compiling() or torch.jit.is_tracing()
    )


def _fits_arguments(count: int, device: torch.device) -> bool:
    if count <= _MAX_IN_ARGUMENTS:
        return True
    if device.type != "cuda" or not torch.cuda.is_initialized():
        return False
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def copied(x: Tensor, device: torch.device) -> Tensor:
    """By an asynchronous copy, which no CUDA graph can capture."""
    if not x.is_cpu or device.type != "cuda" or not torch.cuda.is_initialized():
        return x.to(device)
    # Pinned memory of its own, since the caller may change x before the copy has run.
    staged = torch.empty(x.shape, dtype=x.dtype, device="cpu", pin_memory=True).copy_(x)
    return staged.to(device, non_blocking=True)


def from_numbers(items: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """As torch.tensor, for nested lists."""
    if not _takes_arguments(device):
        return torch.tensor(items, dtype=dtype, device=device)
    with np.errstate(over="ignore"):
        values = np.array(items, _NUMPY_TYPES[dtype])
    if _fits_arguments(values.size, device):
        return filled(values, dtype, device)
    return copied(torch.from_numpy(values), device)


def to_device(x: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """x.to(device, dtype). That is what a tensor gets whose gradient must return to the host."""
    if not x.is_cpu or not _takes_arguments(device) or not internals.is_constant(x):
        return x.to(device, dtype)
    if not _fits_arguments(x.numel(), device):
        return copied(x.to(dtype), device)
    with internals.outside_transforms():
        items = x.tolist()
    return from_numbers(items, dtype, device).view(x.shape)


def beside(x: Tensor, other: Tensor) -> Tensor:
    """`x` on the device of `other`. If it must move, it takes the precision of `other` too."""
    if x.device == other.device:
        return x
    single = other.dtype in (torch.float32, torch.complex64)
    if x.is_complex():
        return to_device(x, other.device, torch.complex64 if single else torch.complex128)
    return to_device(x, other.device, torch.float32 if single else torch.float64)
