"""The one module that hands memory to the kernels."""

import contextlib
import enum
import os
import re
from collections.abc import Iterator, Sequence
from functools import partial
from operator import index
from typing import Any, cast

from torch import Tensor

from .. import _C
from .._version import __version__
from . import threads
from .gpu import kernels as gpu
from .gpu import variants
from .gpu.variants import DTYPES, Formula

_DTYPES = {dtype: number for number, dtype in enumerate(DTYPES)}

MAX_CPU_SIZE, MAX_CUDA_SIZE, _MAX_AXES = _C.max_cpu_size, _C.max_cuda_size, _C.max_axes
MAX_CAYLEY_HAMILTON_SIZE = _C.max_cayley_hamilton_size
_MOST_BYTES_IN_FORMULA = 3 * 3 * 16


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


def is_for_cpu(x: Any) -> bool:
    return x.is_cpu


def supports(x: Tensor, *kernels: str) -> bool:
    """Whether these kernels take the device and dtype of `x`, and the size of its last axis.

    On a GPU the first such question compiles and checks them, and any one may fail by itself. So
    name all that will run, and also the one that has filled a cache which they read.
    """
    n = x.shape[-1]
    if _portable or is_for_cpu(x):
        return not _portable and 0 < n <= MAX_CPU_SIZE
    return n <= MAX_CUDA_SIZE and gpu.are_usable(x.device, kernels, x.dtype, index(n))


def wants_sites_fastest(x: Tensor, kernel: str = "smearing_step") -> bool:
    """Whether this kernel has such matrices in a GPU's registers, and `copy_field` takes them."""
    version = not is_for_cpu(x) and variants.VERSIONS.get((kernel, x.dtype))
    if not (version and 2 <= x.shape[-1] <= version.max_size_in_registers):
        return False
    return bool(gpu.find(x.device, "copy_field", x.dtype, x.shape[-1]))


def compiles_formulas(x: Tensor) -> bool:
    """Whether a thread's registers hold enough of such matrices."""
    fits = x.shape[-1] ** 2 * x.element_size() <= _MOST_BYTES_IN_FORMULA
    return fits and wants_sites_fastest(x, "copy_field")


def supports_formulas(x: Tensor, formulas: Sequence[Formula]) -> bool:
    """Compiles and checks those that are new."""
    return gpu.find_all(x.device, formulas, x.dtype, x.shape[-1])


def resolved(x: Tensor) -> Tensor:
    """For operands that a kernel reads number by number, which ignores the lazy view bits."""
    return x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x


def prepare_to_write(x: Tensor) -> Tensor:
    """Spares torch most page faults in filling a large new tensor, as kernels do for theirs."""
    if x.is_cpu and x.numel():
        _C.prepare_pages(x.data_ptr(), x.numel() * x.element_size())
    return x


# The names that each kernel gives its inputs, without their prefix, its outputs and its options.
PARAMETERS = {
    kernel: (re.findall(r"\bin_(\w+)", x), re.findall(r"\bout_\w+", x), re.findall(r"\w+", options))
    for kernel, (x, options) in _C.kernel_parameters().items()
}


# (kernel, {name: value}) -> the inputs, outputs and options of `run`, without what is not named.
in_order = partial(_C.in_order, PARAMETERS)


def run(
    kernel: str | Formula,
    inputs: tuple[Any, ...],
    outputs: tuple[Tensor | None, ...],
    options: int = 0,
    own_axes: int = 2,
    lattice: tuple[Any, ...] = (),
    slots: int = 1,
) -> None:
    """Fills `outputs`. An operand that is None or empty is left out.

    The first input sets the dtype and N, and all but its last `own_axes` axes are the batch. A
    programmed kernel needs its workspace once for each of its `slots`.
    """
    first: Any = inputs[0]
    if first.ndim - own_axes > _MAX_AXES:
        for k in range(len(first)):
            parts = [
                tuple(x[k] if isinstance(x, Tensor) else x for x in xs) for xs in (inputs, outputs)
            ]
            run(kernel, parts[0], parts[1], options, own_axes, lattice, slots)
        return
    if is_for_cpu(first):
        dtype, name = _DTYPES[first.dtype], cast(str, kernel)
        _C.run(cpu_target, name, dtype, inputs, outputs, options, own_axes, lattice)
    elif loaded := gpu.find(first.device, kernel, first.dtype, first.shape[-1]):
        loaded.run(inputs, outputs, options, own_axes, lattice, slots)
    else:
        raise AssertionError(f"torch_chexp: {kernel} was run without asking `supports`")


def run_on_cpu(kernel: str, inputs: Any, outputs: Any, options: int, *where: Any) -> None:
    """As `run`, for operands that have been moved there. `where` is own_axes and lattice."""
    _C.run(cpu_target, kernel, _DTYPES[inputs[0].dtype], inputs, outputs, options, *where)


class Sites(enum.IntEnum):
    """Those at which a lattice kernel runs; see csrc/launch.h."""

    ALL, PAIRED, EVEN, ODD = map(_C.sites.__getitem__, ("all", "paired", "even", "odd"))


def sites_in_lanes(
    like: Tensor, lattices: int, extents: tuple[int, ...], sites: Sites, for_program: bool
) -> int | None:
    """How many a field like this holds in lanes, unless it cannot lie in lanes."""
    if not (is_for_cpu(like) and like.ndim - 3 <= _MAX_AXES and like.numel()):
        return None
    return _C.sites_in_lanes(
        cpu_target, like.element_size() // 2, lattices, extents, sites, for_program
    )


def evenly_spaced(x: Any) -> Any:
    """The GPU's lattice kernels take any strides between matrices, but only one within them."""
    if not (isinstance(x, Tensor) and x.is_complex()):
        return x
    (rows, columns), (down, across) = x.shape[-2:], x.stride()[-2:]
    is_even = (rows == 1 or down > 0) and (columns == 1 or across > 0)
    is_even &= rows == 1 or columns == 1 or down == columns * across
    if is_even and not (x.is_conj() or x.is_neg() or x.data_ptr() % x.element_size()):
        return x
    return x.new_empty(x.shape).copy_(x)


def run_on_lattice(
    kernel: str | Formula,
    inputs: Any,
    outputs: Any,
    options: int,
    lattice: tuple[Any, ...],
    slots: int = 1,
) -> None:
    """As `run`, for a first input [*batch, *sites, mu, N, N]. A real input may be a float.

    `lattice` is (d, sites, in_lanes, program, margins). `in_lanes` has a bit for each operand in
    the order of csrc/cpu/lattice/lane_layout.h or csrc/cuda/site.cuh. `margins` say for each
    direction how many sites at its start and at its end get no results.
    """
    if not is_for_cpu(inputs[0]):
        inputs = tuple(map(evenly_spaced, inputs))
    run(kernel, inputs, outputs, options, 3, lattice, slots)
