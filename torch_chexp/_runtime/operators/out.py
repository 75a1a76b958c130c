"""Public functions of matrices that take `out=`, with torch's rules.

The kernel writes straight into `out` where it can. That may be an input, so it must load all
operands of a batch entry before it stores the result. Otherwise the result is computed and copied.
All checks come before the first change.
"""

import functools
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from math import prod
from typing import Any

import torch
from torch import Tensor, is_grad_enabled
from torch.compiler import is_dynamo_compiling

from .. import checks
from .. import torch_internals as internals
from .operator import Operator
from .overlap import Region, repeats_entries


class WithOut:
    """The public `function` of an operator whose operands and result are matrices of one shape."""

    def __init__(self, function: str, operator: Operator, *, takes_real: bool = False) -> None:
        self._function, self._operator = function, operator
        dtypes = [x for x in checks.NATIVE_DTYPES if takes_real or x.is_complex]
        self._itemsizes = {x: x.itemsize for x in dtypes}

    def if_usual(self, given: tuple[Any, ...], out: Any) -> Tensor | None:
        """The result, if plain eager arguments need no conversion, warning or closer look.

        It only saves time: small calls spend most of theirs in Python.
        """
        tensors = given if out is None else (*given, out)
        if is_dynamo_compiling() or not internals.can_skip_dispatcher(tensors):
            return None
        first = given[0]
        shape, dtype, requires_grad = first.shape, first.dtype, False
        itemsize = self._itemsizes.get(dtype)
        if not (itemsize and len(shape) > 1 and shape[-1] == shape[-2] > 1):
            return None
        for x in tensors:
            if x is not first and (
                x.shape != shape or x.dtype is not dtype or x.device != first.device
            ):
                return None
            if x.data_ptr() % itemsize:
                return None
            requires_grad |= x.requires_grad
        if requires_grad and is_grad_enabled():
            records = out is None and not internals.is_below_autograd()
            return self._operator.recorded(*given) if records else None
        if out is None:
            return self._operator.kernel(*given, into=first.new_empty(*shape))
        if out.is_conj() or out.is_neg() or _is_locked(out):
            return None
        start, is_contiguous = out.data_ptr(), out.is_contiguous()
        for x in given:
            distance = x.data_ptr() - start
            if is_contiguous and x.is_contiguous():
                if 0 < abs(distance) < out.nbytes:
                    return None
            elif not _is_safe(shape, itemsize, out.stride(), x.stride(), distance):
                return None
        internals.increment_versions((out,))
        return self._operator.kernel(*given, into=out)

    def __call__(
        self, given: tuple[Tensor, ...], operands: tuple[Tensor, ...], dtype: torch.dtype, out: Any
    ) -> Tensor:
        """`operands` are the `given` arguments, checked, broadcast and in the working precision.
        `dtype` is that of the result."""
        operator, first = self._operator, operands[0]
        if out is None:
            return checks.narrowed(operator(*operands), dtype)
        self._check(given, first, dtype, out)
        self._check_memory(given, first.shape, out)
        if out.shape != first.shape:
            self._resize(out, first.shape)
        is_plain = not is_dynamo_compiling() and internals.are_plain((*operands, out))
        if not (is_plain and out.dtype == dtype == first.dtype and _suits_kernels(out)):
            _copy(checks.narrowed(operator(*operands), dtype), out)
            return out
        internals.increment_versions((out,))
        name = f"torch_chexp::{operator.name}"
        with torch.profiler.record_function(name) if internals.is_profiling() else nullcontext():
            return operator.kernel(*operands, into=out)

    def _error(self, text: str) -> RuntimeError:
        return RuntimeError(f"{self._function}: {text}")

    def _check(self, given: tuple[Tensor, ...], like: Tensor, dtype: torch.dtype, out: Any) -> None:
        if not isinstance(out, Tensor):
            raise TypeError(f"{self._function}: out is a {type(out).__name__}; pass a torch.Tensor")
        checks.dense(self._function, out)
        for name, x in zip((*self._operator.declaration.parameters, "out"), (*given, out)):
            if x.requires_grad and is_grad_enabled():
                raise self._error(
                    f"out= does not support automatic differentiation, but {name} requires grad; "
                    "call it without out=, or under torch.no_grad()"
                )
            if internals.carries_tangent(x):
                raise NotImplementedError(
                    f"{self._function}: out= does not support forward-mode differentiation, but "
                    f"{name} has a tangent; call it without out=, or detach {name}"
                )
        if out.device != like.device:
            raise self._error(
                f"the result is on {like.device} and out is on {out.device}; move them to one "
                "device"
            )
        if not (out.is_complex() or (out.is_floating_point() and not dtype.is_complex)):
            raise self._error(
                f"the result of type {dtype} can't be cast to {out.dtype}, the type of out; pass "
                f"an out of {dtype}"
            )
        is_spread = hasattr(out, "placements")
        if is_spread != hasattr(like, "placements") or (is_spread and out.shape != like.shape):
            raise self._error(
                "a DTensor cannot be resized, or mixed with a plain tensor; pass an out of the "
                f"same type as the input, and of shape {tuple(like.shape)}"
            )

    def _check_memory(self, given: tuple[Tensor, ...], shape: torch.Size, out: Tensor) -> None:
        """Without addresses, as under the compiler, the result is computed first and then copied,
        which no overlap with an input can spoil."""
        fits = out.shape == shape
        if not _has_addresses(out):
            if fits and 0 not in shape:
                self._refuse_repeats(any(n > 1 and s == 0 for n, s in zip(shape, out.stride())))
            return
        if _is_locked(out):
            raise self._error(
                "out is an inference tensor, which cannot be updated outside inference mode; "
                "pass a clone of it, or call this under torch.inference_mode()"
            )
        written = [Region.of(out)] if out.numel() else []
        self._refuse_repeats(any(repeats_entries(x.axes) for x in written))
        if not fits:
            written += self._once_resized(out, shape)
        for name, x in zip(self._operator.declaration.parameters, given):
            if not (_has_addresses(x) and x.numel()):
                continue
            read = Region.of(x)
            if not (fits and [read] == written) and any(map(read.meets, written)):
                raise self._error(
                    f"out shares memory with {name}, which it may only if both have the layout "
                    f"and the shape {tuple(shape)} of the result; pass {name}.clone(), or another "
                    "out"
                )

    def _refuse_repeats(self, has_repeats: bool) -> None:
        if has_repeats:
            raise self._error(
                "more than one element of out refers to a single memory location, as in an "
                "expanded tensor; pass out.clone()"
            )

    def _once_resized(self, out: Tensor, shape: torch.Size) -> list[Region]:
        """What it will cover of its present storage."""
        storage, offset = out.untyped_storage(), int(out.storage_offset()) * out.itemsize
        needed, available = prod(shape) * out.itemsize, storage.nbytes() - offset
        if needed > available and not storage.resizable():
            raise self._error(
                f"out has shape {tuple(out.shape)}, and its storage is not resizable; pass one of "
                f"shape {tuple(shape)}"
            )
        size = min(needed, available)
        return [Region(storage.data_ptr() + offset, size, ())] if size > 0 else []

    def _resize(self, out: Tensor, shape: torch.Size) -> None:
        if out.numel():
            warnings.warn(
                f"{self._function}: out was resized, since it had shape {tuple(out.shape)} and the "
                f"result has {tuple(shape)}; pass one of that shape, or an empty one",
                stacklevel=5,
            )
        if out.requires_grad:  # resize_ refuses it even under no_grad, but torch's out= does not
            out.data = out.data.resize_(shape)
        else:
            out.resize_(shape)


def _has_addresses(x: Tensor) -> bool:
    return not is_dynamo_compiling() and internals.has_own_memory(x)


def _is_locked(out: Tensor) -> bool:
    return out.is_inference() and not torch.is_inference_mode_enabled()


@functools.lru_cache(maxsize=256)
def _is_safe(
    shape: torch.Size, itemsize: int, of_out: Sequence[int], of_input: Sequence[int], distance: int
) -> bool:
    """Whether a kernel may write with these strides, while it reads `distance` bytes further on."""
    if 0 in shape or of_out[-2:] != (shape[-1], 1):
        return False
    written = Region.at(0, itemsize, shape, of_out)
    read = Region.at(distance, itemsize, shape, of_input)
    return not repeats_entries(written.axes) and (read == written or not read.meets(written))


def _suits_kernels(out: Tensor) -> bool:
    """They take any strides between matrices, but store each as one aligned block."""
    n = out.shape[-1]
    is_block = n == 1 or out.stride()[-2:] == (n, 1)
    return is_block and not (out.is_conj() or out.is_neg() or out.data_ptr() % out.itemsize)


def _copy(result: Tensor, out: Any) -> None:
    if hasattr(out, "placements"):
        result = result.redistribute(out.device_mesh, out.placements)  # type: ignore[attr-defined]
    elif out.dtype is torch.complex128 and _has_addresses(out) and out.data_ptr() % 16:
        # Torch's loops would crash; see checks.aligned.
        result = result.to(out.dtype)
        if out.is_conj():
            result, out = result.conj_physical(), out.conj()
        result, out = torch.view_as_real(result), torch.view_as_real(out)
    out.copy_(result)
