"""The comparison that a GPU must pass before its kernels are used."""

import itertools

import torch
from torch import Tensor

from .._runtime import cuda, native
from ..linalg._projection import portable_projection
from .exponential import cache_shape
from .portable_exponential import exponential

_TOLERANCE = 1000  # in units of epsilon; rounding stays below 30
# N and a count, for each way in which kernels run: a whole warp and one more thread in registers,
# teams with the Cayley-Hamilton basis, and teams without.
_BATCHES = (3, 33), (5, 4), (8, 3)
_ADJOINT = 1  # the option of the derivative's kernels


def _by_kernels(name: str, A: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    value, gradient, cache = torch.empty_like(A), torch.empty_like(A), A.new_empty(cache_shape(A))
    native.run(name, (A,), (value, cache))
    native.run(f"{name}_derivative", (A, cache, G), (gradient,), option=_ADJOINT)
    return value.cpu(), gradient.cpu()


def exponentials(device: torch.device) -> str | None:
    """Compares values and gradients with the portable path, which runs on the CPU."""
    generator = torch.Generator().manual_seed(0)
    for (n, count), name in itertools.product(_BATCHES, ("expm", "expm_su")):
        A, G = torch.randn(2, count, n, n, dtype=torch.complex128, generator=generator)
        A = portable_projection(A) if name == "expm_su" else A
        # From no squaring to several.
        norms = torch.logspace(-0.5, 1.3, count, dtype=torch.float64)[:, None, None]
        A = (A * norms / torch.linalg.matrix_norm(A, keepdim=True)).contiguous()
        gradient = exponential(A.mH, G)
        expected = exponential(A), portable_projection(gradient) if name == "expm_su" else gradient
        for dtype in (torch.complex128, torch.complex64):
            results = _by_kernels(name, A.to(device, dtype), G.to(device, dtype))
            for what, result, wanted in zip(("value", "gradient"), results, expected):
                errors = torch.linalg.matrix_norm(result - wanted) / torch.linalg.matrix_norm(
                    wanted
                )
                if not errors.max() <= _TOLERANCE * torch.finfo(dtype).eps:
                    return f"the {what} of {name} is off by {errors.max():.1e} at N = {n}, {dtype}"
    return None


cuda.SELF_TESTS.append(exponentials)
