"""Input checks. Each message names the function, the cause and the remedy."""

import math
from numbers import Integral, Real
from operator import index
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from . import torch_internals as internals

# Half precision is computed in single precision and rounded back.
_WIDER = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.complex32: torch.complex64,
}
_COMPLEX = (torch.complex128, torch.complex64)
NATIVE_DTYPES = (*_COMPLEX, torch.float64, torch.float32)


class DomainError(ValueError, RuntimeError):
    """The input lies where a function is not defined, or cannot be computed accurately."""


def dense(function: str, x: Any) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{function}: expected a torch.Tensor, got {type(x).__name__}; "
            "convert it with torch.as_tensor"
        )
    if x.layout != torch.strided or x.is_nested:
        raise NotImplementedError(
            f"{function}: sparse and nested tensors are not supported; pass a dense one "
            "(.to_dense())"
        )


def aligned(x: Tensor) -> Tensor:
    """Torch's loops crash on complex128 data at an odd multiple of 8 bytes, as in a file."""
    if x.dtype is not torch.complex128 or is_dynamo_compiling() or internals.address(x) % 16 == 0:
        return x
    if x.is_conj():
        return aligned(x.conj()).conj()
    return torch.view_as_complex(torch.view_as_real(x).clone(memory_format=torch.contiguous_format))


def floating(function: str, x: Tensor) -> Tensor:
    """`x` in the precision that it is computed in."""
    if x.dtype in NATIVE_DTYPES:
        return aligned(x)
    if x.dtype not in _WIDER:
        raise RuntimeError(
            f"{function}: expected a floating-point or complex tensor, got {x.dtype}; "
            "convert it with .to(torch.float64) or .to(torch.complex128)"
        )
    return x.to(_WIDER[x.dtype])


def matrices(function: str, x: Any) -> Tensor:
    """A batch of square matrices, in the precision that it is computed in."""
    if type(x) is not Tensor or x.layout != torch.strided or x.is_nested:
        dense(function, x)
    shape = x.shape
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise RuntimeError(
            f"{function}: expected square matrices in the last two axes (at least 2 dimensions), "
            f"got shape {tuple(shape)}; reshape the input to (..., N, N)"
        )
    return aligned(x) if x.dtype in NATIVE_DTYPES else floating(function, x)


def needs_nothing(x: Any) -> bool:
    """Whether `x` is plain eager complex matrices that `matrices` would return as they are.

    Asking this first saves a small call a twentieth of its time.
    """
    if is_dynamo_compiling() or not internals.can_skip_dispatcher((x,)):
        return False
    shape = x.shape
    return (
        len(shape) > 1 and shape[-1] == shape[-2] and x.dtype in _COMPLEX and not x.data_ptr() % 16
    )


def complex_tensor(function: str, x: Any) -> Tensor:
    dense(function, x)
    return _complex(function, x, floating(function, x))


def complex_matrices(function: str, x: Any) -> Tensor:
    return _complex(function, x, matrices(function, x))


def _complex(function: str, x: Tensor, wide: Tensor) -> Tensor:
    if not wide.is_complex():
        raise RuntimeError(
            f"{function}: SU(N) and su(N) need a complex dtype, got {x.dtype}; "
            "convert it with .to(torch.complex128) or .to(torch.complex64)"
        )
    return wide


def su_precision(function: str, n: int, dtype: torch.dtype) -> torch.dtype:
    """The real dtype in which to make n x n matrices of `dtype`."""
    count(function, "n", n, least=1)
    if not (isinstance(dtype, torch.dtype) and dtype.is_complex):
        raise RuntimeError(
            f"{function}: SU(N) and su(N) need a complex dtype, got {dtype}; "
            "pass torch.complex128 or torch.complex64"
        )
    return torch.float64 if dtype == torch.complex128 else torch.float32


def real_dtype(x: Tensor) -> torch.dtype:
    """Of a tensor in a working precision. The compiler cannot trace `dtype.to_real`."""
    return torch.float64 if x.dtype in (torch.complex128, torch.float64) else torch.float32


def same_device(function: str, a: Tensor, b: Tensor) -> None:
    if a.device != b.device:
        raise RuntimeError(
            f"{function}: the tensors are on {a.device} and {b.device}; move them to one device"
        )


def broadcast_matrices(function: str, **pair: Tensor) -> None:
    """That two named batches of matrices can meet."""
    (first, a), (second, b) = pair.items()
    same_device(function, a, b)
    sizes = zip(reversed(a.shape), reversed(b.shape))
    if a.shape[-1] != b.shape[-1] or any(j != k and j != 1 and k != 1 for j, k in sizes):
        raise RuntimeError(
            f"{function}: {first} has shape {tuple(a.shape)} and {second} has {tuple(b.shape)}; "
            "pass matrices of one size whose batch axes broadcast"
        )


def promoted(a: torch.dtype, b: torch.dtype) -> torch.dtype:
    """Torch 2.6 cannot load an exported program that has called promote_types."""
    return a if a == b else torch.promote_types(a, b)


def complex_pair(function: str, **pair: Tensor) -> tuple[Tensor, Tensor]:
    """Two named batches of complex matrices, broadcast and in one working precision."""
    a, b = [complex_matrices(function, x) for x in pair.values()]
    if a.shape != b.shape or a.dtype != b.dtype or a.device != b.device:
        broadcast_matrices(function, **pair)
        working = promoted(a.dtype, b.dtype)
        a, b = torch.broadcast_tensors(a.to(working), b.to(working))
    return a, b


def as_complex(x: Tensor) -> Tensor:
    """For functions whose kernels are complex only."""
    if x.is_complex():
        return x
    # Older releases of torch lack complex() for a DTensor, and cannot export a complex number.
    return x + 0j if hasattr(x, "placements") else torch.complex(x, torch.zeros_like(x))


def is_complex(x: Any) -> bool:
    return x.is_complex() if isinstance(x, Tensor) else isinstance(x, complex)


def widened(x: Tensor, dtype: torch.dtype) -> Tensor:
    """x.to(dtype), whose gradient would warn if that makes it complex."""
    if not dtype.is_complex or x.is_complex():
        return x.to(dtype)
    return as_complex(x.to(torch.float64 if dtype == torch.complex128 else torch.float32))


def narrowed(result: Tensor, dtype: torch.dtype) -> Tensor:
    """Undoes `floating` and `as_complex`."""
    if result.dtype == dtype:
        return result
    if result.is_complex() and not dtype.is_complex:
        return result.real.to(dtype).contiguous()
    return result.to(dtype)


def narrowed_real(result: Tensor, dtype: torch.dtype) -> Tensor:
    """The same for a real result of matrices of `dtype`."""
    if dtype not in _WIDER:
        return result
    return result.to(torch.float16 if dtype.is_complex else dtype)


def or_zeros(gradient: Tensor | None, like: Tensor) -> Tensor:
    """For an absent gradient, zeros that take no memory."""
    if gradient is not None:
        return gradient
    if hasattr(like, "placements"):
        return torch.zeros_like(like)
    matrix = like.shape[-2:] if like.is_complex() else ()  # kernels load whole matrices faster
    return torch.zeros(matrix, dtype=like.dtype, device=like.device).expand(like.shape)


def misfit(operator: str) -> RuntimeError:
    return RuntimeError(
        f"torch_chexp::{operator}: the operands do not fit in shape, dtype or device; "
        "call the public function, which prepares them"
    )


def count(function: str, name: str, value: Any, least: int | None, most: int | None = None) -> None:
    is_integer = isinstance(value, (int, Integral, torch.SymInt))
    if not is_integer and isinstance(value, Tensor) and torch.jit.is_tracing():
        is_integer = value.dtype == torch.int64  # as sizes are there
    if not is_integer or isinstance(value, bool):
        raise TypeError(f"{function}: {name} is {value!r}; pass an int")
    if least is not None and value < least:
        raise DomainError(f"{function}: {name} is {value}; it must be at least {least}")
    if most is not None and value > most:
        raise DomainError(f"{function}: {name} is {value}; it must be at most {most}")


def limit(function: str, what: str, count: int, most: int) -> None:
    if count > most:
        raise DomainError(
            f"{function}: the number of {what} reaches {count}, and the limit is {most}; split "
            "the work into several calls"
        )


def whole_number(function: str, name: str, value: Any, least: int | None = None) -> int:
    """A plain int, also of a tensor or of a size that the compiler keeps symbolic."""
    if type(value) is not int and hasattr(value, "tolist"):
        value = value.tolist()
    count(function, name, value, least)
    return index(value)


def plain_float(function: str, name: str, value: Any) -> float:
    """For an option that gets no gradient. It may be an array or a tensor with one element."""
    if not isinstance(value, (float, Real, torch.SymFloat)):
        is_single = hasattr(value, "shape") and all(size == 1 for size in value.shape)
        if not is_single or "complex" in str(value.dtype):
            raise TypeError(f"{function}: {name} is {value!r}; pass a float")
        value = value.item()
    return float(value)


def finite(x: Tensor) -> Tensor:
    """Whether each matrix is finite, of shape (..., 1, 1)."""
    return x.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)


def is_zero(x: Tensor) -> Tensor:
    """Whether each matrix is zero, of shape (..., 1, 1)."""
    return (x == 0).all(-1, keepdim=True).all(-2, keepdim=True)


def nan_unless(keep: Tensor, x: Tensor) -> Tensor:
    return torch.where(keep, x, complex(math.nan, math.nan) if x.is_complex() else math.nan)


def unitarity_defect(U: Tensor) -> float:
    """max |U^H U - I| of one matrix, for a message."""
    U = U.cpu().to(torch.complex128)
    return float((U.mH @ U - torch.eye(len(U), device="cpu")).abs().max())
