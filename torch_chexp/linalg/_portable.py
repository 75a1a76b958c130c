"""Torch's linear algebra as the portable path needs it: in full precision, and on every device."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_SINGLE = {double: single for single, double in _DOUBLE.items()}
# Others, such as MPS, lack decompositions, or lack them for complex matrices.
_DEVICES_THAT_DECOMPOSE = ("cpu", "cuda")
# Once set_num_threads has been called, torch's batched LU on the CPU is wrong above 150 rows.
_MAX_BATCHED_SIZE = 128
_HAS_PRECISION_BY_BACKEND = hasattr(torch.backends, "fp32_precision")  # from torch 2.9


def _must_widen(x: Tensor) -> bool:
    """Whether torch is allowed to round the factors of a product to TF32 or bfloat16.

    Its own guard against that is not open to Python, and the switches are global to all threads.
    """
    if x.dtype not in _DOUBLE or x.device.type == "mps":
        return False
    backends: Any = torch.backends
    if not _HAS_PRECISION_BY_BACKEND:
        return backends.cuda.matmul.allow_tf32 or torch.get_float32_matmul_precision() != "highest"
    settings = backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision
    return any(setting not in ("ieee", "none") for setting in settings)


def matmul(*factors: Tensor) -> Tensor:
    """The product of all `factors`, from the left."""
    dtype = factors[0].dtype
    if not _must_widen(factors[0]):
        return functools.reduce(torch.matmul, factors)
    return functools.reduce(torch.matmul, (x.to(_DOUBLE[dtype]) for x in factors)).to(dtype)


def write_product(out: Tensor, A: Tensor, B: Tensor) -> Tensor:
    """Autocast leaves this alone."""
    if _must_widen(A):
        return out.copy_(matmul(A, B))
    return torch.matmul(A.detach(), B.detach(), out=out)


def batch_product(A: Tensor, B: Tensor) -> Tensor:
    """For matrices in one batch axis, with less overhead."""
    return matmul(A, B) if _must_widen(A) else torch.bmm(A, B)


def add_product(total: Tensor, A: Tensor, B: Tensor, factor: float = 1) -> Tensor:
    """total += factor A B, for matrices in one batch axis."""
    if _must_widen(A):
        return total.add_(matmul(A, B), alpha=factor)
    return total.baddbmm_(A, B, alpha=factor)


def argument(z: Tensor) -> Tensor:
    """The angle in (-pi, pi], whatever the sign of a zero. MPS lacks angle() in older releases."""
    return torch.atan2(z.imag + 0, z.real)


def _one_by_one(function: Callable[..., Any], *matrices: Tensor) -> Any:
    batch = matrices[0].shape[:-2]
    results = [function(*each) for each in zip(*(x.flatten(0, -3) for x in matrices))]
    if isinstance(results[0], Tensor):
        return torch.stack(results).unflatten(0, batch)
    return tuple(torch.stack(parts).unflatten(0, batch) for parts in zip(*results))


def decompose(function: Callable[..., Any], *matrices: Tensor) -> Any:
    """function(*matrices), for a function of torch.linalg. Several results come as a tuple."""
    device = matrices[0].device
    if device.type not in _DEVICES_THAT_DECOMPOSE:
        matrices = tuple(x.cpu() for x in matrices)
    first = matrices[0]
    if first.is_cpu and first.shape[-1] > _MAX_BATCHED_SIZE and first.ndim > 2 and first.numel():
        function = functools.partial(_one_by_one, function)
    widen = _must_widen(first)
    results = function(*(x.to(_DOUBLE[x.dtype]) if widen else x for x in matrices))

    def restored(x: Tensor) -> Tensor:
        return (x.to(_SINGLE.get(x.dtype, x.dtype)) if widen else x).to(device)

    return restored(results) if isinstance(results, Tensor) else tuple(map(restored, results))
