"""The one module that hands memory to the kernels."""

import contextlib
import enum
import os
from collections.abc import Iterator
from operator import index
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _C
from .._version import __version__
from . import threads
from .gpu import kernels as gpu
from .gpu.variants import DTYPES

_DTYPES = {dtype: number for number, dtype in enumerate(DTYPES)}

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
        in use) and `cuda_architectures` (those for which the NVRTC that was found can compile the
        GPU's kernels; empty if there is none, or with TORCH_CHEXP_CUDA=0).
    """
    return {
        "version": __version__,
        "cpu_targets": _C.cpu_targets(),
        "cpu_target": cpu_target,
        "cuda_architectures": gpu.possible_targets(),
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


def is_for_cpu(x: Tensor) -> bool:
    return x.is_cpu


def supports(x: Tensor, *kernels: str) -> bool:
    """Whether these kernels take the device and dtype of `x`, and the size of its last axis.

    On a GPU the first such question compiles and checks them, and any one may fail by itself. So
    name all that will run, and also the one that has filled a cache which they read.
    """
    if _portable:
        return False
    if is_for_cpu(x):
        return 0 < x.shape[-1] <= MAX_CPU_SIZE
    return x.shape[-1] <= MAX_CUDA_SIZE and gpu.are_usable(
        x.device, kernels, x.dtype, index(x.shape[-1])
    )


def resolved(x: Tensor) -> Tensor:
    """For operands that a kernel reads number by number, which ignores the lazy view bits."""
    return x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x


def prepare_to_write(x: Tensor) -> Tensor:
    """Spares torch most page faults in filling a large new tensor, as kernels do for theirs."""
    if x.is_cpu and x.numel():
        _C.prepare_pages(x.data_ptr(), x.numel() * x.element_size())
    return x


def run(
    kernel: str,
    inputs: tuple[Tensor | None, ...],
    outputs: tuple[Tensor | None, ...],
    *,
    option: int = 0,
    own_axes: int = 2,
    lattice: tuple[Any, ...] = (),
    slots: int = 1,
) -> None:
    """Fills `outputs`. An operand that is None or empty is left out.

    The first input sets the dtype and N, and all but its last `own_axes` axes are the batch. A
    programmed kernel needs its workspace once for each of its `slots`.
    """
    first: Any = inputs[0]
    if first.ndim - own_axes > _C.max_axes:
        for k in range(len(first)):
            parts = [tuple(None if x is None else x[k] for x in xs) for xs in (inputs, outputs)]
            run(kernel, *parts, option=option, own_axes=own_axes, lattice=lattice, slots=slots)
        return
    if is_for_cpu(first):
        _C.run(cpu_target, kernel, _DTYPES[first.dtype], inputs, outputs, option, own_axes, lattice)
    elif loaded := gpu.find(first.device, kernel, first.dtype, first.shape[-1]):
        loaded.run(inputs, outputs, option, own_axes, lattice, slots)
    else:
        raise AssertionError(f"torch_chexp: {kernel} was run without asking `supports`")


def run_on_cpu(
    kernel: str,
    inputs: tuple[Tensor | None, ...],
    outputs: tuple[Tensor | None, ...],
    option: int = 0,
    own_axes: int = 2,
    lattice: tuple[Any, ...] = (),
) -> None:
    """As `run`, for operands that have been moved there."""
    first: Any = inputs[0]
    _C.run(cpu_target, kernel, _DTYPES[first.dtype], inputs, outputs, option, own_axes, lattice)


class Sites(enum.IntEnum):
    """As in csrc/launch.h."""

    ALL, PAIRED, EVEN, ODD = range(4)


class InLanes(NamedTuple):
    """A field in the layout of csrc/cpu/lane_layout.h, which only kernels can read."""

    memory: Tensor  # has the field's shape, but not its order, and goes on beyond that


def scratch_field(
    links: Tensor,
    d: int,
    dtype: torch.dtype,
    sites: Sites = Sites.ALL,
    reusing: Tensor | None = None,
) -> Tensor | InLanes:
    """An uninitialised field like `links`, in lanes on the CPU. `reusing` is taken if it fits."""
    shape = links.shape
    in_lanes = is_for_cpu(links) and links.ndim - 3 <= _C.max_axes and links.numel() > 0
    size = links.numel()
    if in_lanes:
        lattices, extents = shape[: -3 - d].numel(), shape[-3 - d : -3]
        size = _C.sites_in_lanes(cpu_target, links.element_size() // 2, lattices, extents, sites)
        size *= shape[-3:].numel()
    if reusing is None or reusing.numel() != size:
        reusing = links.new_empty(size, dtype=dtype)
    memory = reusing.view(-1)[: links.numel()].view(shape)
    return InLanes(memory) if in_lanes else memory


def _with_whole_matrices(x: Any) -> Any:
    """The GPU's lattice kernels take any strides between matrices, but no view of each."""
    if x is None or not x.is_complex():
        return x
    is_whole = x.stride()[-2:] == (x.shape[-1], 1) or x.shape[-1] == 1
    if is_whole and not (x.is_conj() or x.is_neg() or x.data_ptr() % x.element_size()):
        return x
    return x.new_empty(x.shape).copy_(x)


def run_on_lattice(
    kernel: str,
    inputs: tuple[Tensor | InLanes | None, ...],
    outputs: tuple[Tensor | InLanes | None, ...],
    d: int,
    *,
    option: int = 0,
    sites: Sites = Sites.ALL,
    program: bytes | None = None,
    slots: int = 1,
    margins: tuple[int, ...] = (),
) -> None:
    """As `run`, for a first input [*batch, *sites, mu, N, N].

    `margins` say for each direction how many sites at its start and at its end need no results.
    """
    operands: list[Any] = [*inputs, *outputs]
    in_lanes = 0
    for k, x in enumerate(operands):
        if type(x) is InLanes:
            operands[k], in_lanes = x.memory, in_lanes | 1 << k
    lattice, count = (d, sites, in_lanes, program, margins), len(inputs)
    given, wanted = tuple(operands[:count]), tuple(operands[count:])
    if not is_for_cpu(operands[0]):
        given = tuple(map(_with_whole_matrices, given))
    run(kernel, given, wanted, option=option, own_axes=3, lattice=lattice, slots=slots)
