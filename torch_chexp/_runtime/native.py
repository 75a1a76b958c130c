"""The one module that hands memory to the kernels."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import _C
from .._version import __version__
from . import cuda, threads

_DTYPES = {torch.float32: 0, torch.float64: 1, torch.complex64: 2, torch.complex128: 3}

# A batch that would need more takes several launches.
_MAX_WORKSPACE_BYTES = 256 << 20

MAX_CPU_SIZE = _C.max_cpu_size
MAX_CUDA_SIZE = _C.max_cuda_size
MAX_CAYLEY_HAMILTON_SIZE = _C.max_cayley_hamilton_size


def _choose_cpu_target() -> str:
    available = _C.cpu_targets()
    target = os.environ.get("TORCH_CHEXP_CPU_TARGET") or available[-1]
    if target not in available:
        raise ImportError(
            f"torch_chexp: TORCH_CHEXP_CPU_TARGET={target} is not a target that this machine can "
            f"run; unset it or choose from {', '.join(available)}"
        )
    return target


cpu_target = _choose_cpu_target()
_portable = False
threads.borrow()
_C.use_dlpack(getattr(Tensor, "__dlpack_c_exchange_api__", None))  # from torch 2.10


def build_info() -> dict[str, Any]:
    """Describes the native module.

    Returns:
        A dict of `version`, `cpu_targets` (those that run on this machine), `cpu_target` (the one
        in use) and `cuda_architectures` (empty in a build without CUDA).
    """
    return {
        "version": __version__,
        "cpu_targets": _C.cpu_targets(),
        "cpu_target": cpu_target,
        "cuda_architectures": _C.cuda_architectures.split(),
    }


@contextlib.contextmanager
def forced(target: str) -> Iterator[None]:
    """Runs everything on a CPU target, or "portable". For checks: it affects all threads."""
    global cpu_target, _portable
    previous = cpu_target, _portable
    cpu_target, _portable = (cpu_target, True) if target == "portable" else (target, False)
    try:
        yield
    finally:
        cpu_target, _portable = previous


def _is_for_cpu(x: Tensor) -> bool:
    return x.is_cpu


def supports(x: Tensor) -> bool:
    """Whether there are kernels for the device of `x` and the size of its last axis."""
    if _portable:
        return False
    if _is_for_cpu(x):
        return 0 < x.shape[-1] <= MAX_CPU_SIZE
    return 0 < x.shape[-1] <= MAX_CUDA_SIZE and cuda.has_kernels(x.device)


def resolved(x: Tensor) -> Tensor:
    """For operands that a kernel reads number by number, which ignores the lazy view bits."""
    return x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x


def run(
    kernel: str,
    inputs: tuple[Tensor, ...],
    outputs: tuple[Tensor | None, ...],
    *,
    option: int = 0,
    own_axes: int = 2,
    lattice_axes: int = 0,
) -> None:
    """Fills `outputs`, where None or an empty tensor is one that is not wanted.

    The first input sets the dtype and N, and all but its last `own_axes` axes are the batch.
    """
    first = inputs[0]
    if first.ndim - own_axes > _C.max_axes:
        layout = {"own_axes": own_axes, "lattice_axes": lattice_axes}
        for k in range(len(first)):
            parts = tuple(None if x is None else x[k] for x in outputs)
            run(kernel, tuple(x[k] for x in inputs), parts, option=option, **layout)
        return
    dtype = _DTYPES[first.dtype]
    if _is_for_cpu(first):
        _C.run(cpu_target, kernel, dtype, inputs, outputs, option, own_axes, lattice_axes, ())
        return
    with cuda.current_stream(first.device) as stream:
        each = _C.cuda_workspace_bytes(kernel, dtype, first.shape[-1])
        address, size = 0, each * first.shape[:-own_axes].numel()
        if size:
            # The allocator reuses this only for later work on the same stream.
            workspace = first.new_empty(min(size, _MAX_WORKSPACE_BYTES), dtype=torch.uint8)
            address, size = workspace.data_ptr(), len(workspace)
        try:
            place = *stream, address, size
            _C.run("cuda", kernel, dtype, inputs, outputs, option, own_axes, lattice_axes, place)
        except _C.OutOfDeviceMemory as error:
            raise torch.OutOfMemoryError(str(error)) from None
