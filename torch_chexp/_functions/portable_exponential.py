"""The exponential in plain torch operations, for sizes and devices that have no kernel.

A Taylor series with scaling and squaring. A jet is [value] or [value, derivative].
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from .._runtime import checks, launch_on_cpu, native
from ..linalg._portable import add_product, batch_product, matmul
from .portable_scaling import Plan, norms, plan

Jet = list[Tensor]
_MAX_SINGLE_NORM = 16


def cache_shape(A: Any, *_: object) -> tuple[int, ...]:
    """That of the r_ij, at the sizes at which the kernels use them."""
    *batch, _rows, n = A.shape
    return *batch, n * (n + 1) // 2 if 2 <= n <= native.MAX_CAYLEY_HAMILTON_SIZE else 0


def _product(a: Jet, b: Jet) -> Jet:
    value = batch_product(a[0], b[0])
    return [value, add_product(batch_product(a[0], b[1]), a[1], b[0])] if len(a) > 1 else [value]


@functools.lru_cache(maxsize=64)
def _weights(degree: int, dtype: torch.dtype) -> tuple[Tensor, list[float]]:
    """Of 1, x, x^2 and x^3 in each block of the series, and of x^4 times the next block. They are
    nested so that none underflows."""
    rows = [[1 / math.prod(range(b + 1, b + k + 1)) for k in range(5)] for b in range(0, degree, 4)]
    with torch.inference_mode(False):
        return torch.tensor(rows, dtype=dtype, device="cpu")[:, :4], [row[4] for row in rows]


def _series(x: Jet, degree: int) -> Jet:
    """Horner's rule in x^4."""
    square = _product(x, x)
    fourth, shape = _product(square, square), x[0].shape
    ones = torch.eye(shape[-1], dtype=x[0].dtype, device=x[0].device).expand(shape)
    lower = zip((ones, x[0].new_zeros(()).expand(shape)), x, square, _product(square, x))
    powers = [torch.stack(each).flatten(1) for each in lower]
    weights, factors = _weights(degree, x[0].dtype)
    rest: Jet = []
    for row, factor in zip(weights.to(x[0].device).unbind()[::-1], factors[::-1]):
        block = [matmul(row, each).view(shape) for each in powers]
        for order, total in enumerate(block):
            if not rest:
                total.add_(fourth[order], alpha=factor)
            for k in range(order + 1 if rest else 0):
                add_product(total, fourth[k], rest[order - k], factor)
        rest = block
    return rest


def _known_diagonal(A: Tensor) -> Tensor | None:
    """Where a diagonal entry is an eigenvalue, because of the zeros around it."""
    if not bool(A.tril(-1).any()) or not bool(A.triu(1).any()):
        return A.new_ones(A.shape[:2], dtype=torch.bool)
    filled = A != 0
    filled.diagonal(0, 1, 2).fill_(False)
    triangular = ~(filled.triu().flatten(1).any(1) & filled.tril().flatten(1).any(1))
    known = triangular[:, None] | ~(filled.any(1) & filled.any(2))
    return known if bool(known.any()) else None


def _square(jet: Jet, A: Tensor, squarings: Tensor) -> Jet:
    """Squares each jet as often as it needs."""
    counts = squarings.flatten()
    least, most = (int(count) for count in counts.aminmax())
    known = _known_diagonal(A) if most > 2 and not bool(A.all()) else None
    if known is not None:
        known &= counts[:, None] > 2
        shares = torch.exp2(-torch.arange(most, dtype=counts.dtype, device=A.device))
        exact = torch.exp(A.diagonal(0, 1, 2) * shares[:, None, None])
    for left in range(most - 1, -1, -1):
        active = slice(None) if left < least else (counts > left).nonzero()[:, 0]
        parts = jet if left < least else [part[active] for part in jet]
        squares = _product(parts, parts)
        if len(jet) > 1:
            squares[1].mul_(0.5)
        if left < least:
            jet = squares
        else:
            for part, square in zip(jet, squares):
                part[active] = square
        if known is not None:
            entries = jet[0].diagonal(0, 1, 2)
            restored = known if left < least else known & (counts[:, None] > left)
            torch.where(restored, exact[left], entries, out=entries)
    return jet


def _by_cpu_kernel(A: Tensor, *direction: Tensor) -> Tensor:
    """Torch cannot compute with twice the digits; see csrc/core/functions/stiff.h."""
    A = A.cpu()
    result, cache = A.new_empty(A.shape), A.new_empty(cache_shape(A))
    launch_on_cpu("expm", a=A, out_value=result, out_cache=cache)
    if direction:
        E = direction[0].cpu()
        launch_on_cpu("expm_derivative", a=A, cache=cache, direction=E, out_derivative=result)
    return result


def _traceless(A: Tensor) -> tuple[Tensor, Tensor]:
    X = A.clone(memory_format=torch.contiguous_format)
    diagonal = X.diagonal(0, 1, 2)
    shift = (diagonal * (1 / A.shape[-1])).sum(1, keepdim=True)
    diagonal.sub_(shift)
    return X, shift[..., None]


def _gains_from_double(X: Tensor, largest: float) -> bool:
    """Each squaring doubles the error, and at these sizes the products cost little."""
    single = X.dtype in (torch.float32, torch.complex64) and X.device.type in ("cpu", "cuda")
    return single and X.shape[-1] <= native.MAX_CPU_SIZE and largest > _MAX_SINGLE_NORM


def _scale_and_square(A: Tensor, X: Tensor, shift: Tensor, direction: Jet, steps: Plan) -> Tensor:
    squarings = steps.squarings
    # Enough squarings keep the factor exp(shift / 2^m) far from over- and underflow.
    headroom = 4 if X.real.dtype == torch.float32 else 7
    if float(shift.abs().max()) >= 2**headroom:
        squarings = torch.maximum(squarings, shift.real.abs().log2().floor() - headroom)
    share = torch.exp2(-squarings)
    factor = torch.exp(shift * share)
    jet = [part.mul_(factor) for part in _series([X.mul_(share), *direction], steps.degree)]
    result = _square(jet, A, squarings)[-1]
    if steps.stiff is not None:
        stiff = (x[steps.stiff] for x in (A, *direction))
        result[steps.stiff] = _by_cpu_kernel(*stiff).to(A.device)
    return result


def exponential(A: Tensor, E: Tensor | None = None) -> Tensor:
    """exp(A), or with E its derivative along E."""
    shape, n = A.shape, A.shape[-1]
    if A.numel() == 0:
        return A.new_empty(shape)
    A, *direction = (x.reshape(-1, n, n) for x in (A, E) if x is not None)
    X, shift = _traceless(A)
    norm, finite = norms(X), None
    largest = float(norm.max())
    if not math.isfinite(largest + sum(float(norms(x).max()) for x in direction)):
        finite = checks.finite(X) & checks.finite([X, *direction][-1])
        A, X, shift, *direction = (torch.where(finite, x, 0) for x in (A, X, shift, *direction))
        norm = norms(X)
        largest = float(norm.max())

    if _gains_from_double(X, largest):
        wide = torch.promote_types(A.dtype, torch.float64)
        result = exponential(*(x.to(wide) for x in (A, *direction))).to(A.dtype)
    else:
        result = _scale_and_square(A, X, shift, direction, plan(A, X, norm, largest))
    if finite is not None:
        result = checks.nan_unless(finite, result)
    return result.reshape(shape).contiguous()
