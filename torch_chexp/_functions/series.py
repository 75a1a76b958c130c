"""General power series."""

import math
from collections.abc import Callable, Sequence
from numbers import Complex
from typing import Any

import torch
from torch import Tensor

from .._runtime import beside, checks, constant_for, to_device, traceable
from .._runtime.lists import LISTS, from_list, without_numpy
from ..linalg._inverse import inverse
from ..linalg._products import identity_like
from .polynomial import polynomials
from .tabulation import MAX_TERMS, tabulate

Coefficients = Tensor | Sequence[Any] | Callable[[int], Any]


def as_tensor(function: str, coefficients: Any, A: Tensor) -> Tensor:
    """Given coefficients, in the precision and on the device of A; complex only if they were."""
    if isinstance(coefficients, LISTS):
        coefficients = from_list(function, coefficients, A.device)
    checks.dense(function, coefficients)
    if coefficients.ndim == 0:
        raise checks.DomainError(
            f"{function}: the coefficients have no axes; pass a tensor (..., K)"
        )
    coefficients = checks.aligned(coefficients)
    single = A.dtype in (torch.float32, torch.complex64)
    if coefficients.is_complex():
        dtype = torch.complex64 if single else torch.complex128
    else:
        dtype = torch.float32 if single else torch.float64
    return to_device(coefficients, A.device, dtype)


def _sum(A: Tensor, table: Tensor, lowest_power: int, series: bool) -> Tensor:
    """sum_k table[..., k] A^(lowest_power + k) for a complex A."""
    functions = table.shape[:-1]
    table = checks.as_complex(table).reshape(math.prod(functions), table.shape[-1])

    def polynomial(X: Tensor, zeros: int, r: Tensor, series: bool) -> Tensor:
        # A last quarter of zeros tells the operator that a series has ended.
        end = (zeros + r.shape[-1]) // 3 + 1 if series else 0
        if zeros or end:
            r = torch.nn.functional.pad(r, (zeros, end))
        result = polynomials(X, constant_for(X, r).expand(*X.shape[:-2], *r.shape), series)
        return result.movedim(-3, 0).reshape(*functions, *X.shape)

    negative = max(-lowest_power, 0)
    result = polynomial(A, max(lowest_power, 0), table[:, negative:] if negative else table, series)
    if negative:
        below = table[:, :negative].flip(-1)
        zeros = 1 + negative - below.shape[-1]
        result = result + polynomial(inverse(A, check=True), zeros, below, series=False)
    return result


def result_dtype(A: Tensor, *others: Any) -> torch.dtype:
    """That of A, made complex if one of the others is."""
    if A.is_complex() or not any(checks.is_complex(x) for x in others):
        return A.dtype
    return torch.complex128 if A.dtype == torch.float64 else torch.complex64


@traceable
def power_series(
    A: Tensor,
    coefficients: Coefficients,
    *,
    center: complex | Tensor = 0,
    lowest_power: int = 0,
    max_terms: int | None = None,
) -> Tensor:
    """sum_n r_n (A - center)^n over n = lowest_power, lowest_power + 1, ...

    Args:
        A: Real or complex matrices, of shape (*batch, N, N).
        coefficients: A tensor or list (*F, K) of K terms for several functions. Or a callable
            n -> r_n, which is summed to convergence in double precision. It may return numbers or
            tensors (*F), and may be called more than once for each n.
        center: One number, or a tensor without axes.
        lowest_power: The power that the first coefficient belongs to. It may be negative.
        max_terms: The most terms to take from a callable: by default 40960, or 160 when compiled.

    Returns:
        The sums, of shape (*F, *batch, N, N), in the precision of `A`. They are complex if `A`,
        the coefficients or the center are.

    Raises:
        DomainError: For a series that diverges or loses over half its digits, and for a negative
            power of a singular matrix.
    """
    X = checks.as_complex(checks.matrices("power_series", A))
    if not torch.compiler.is_dynamo_compiling():
        center, lowest_power, max_terms = without_numpy((center, lowest_power, max_terms))
    checks.count("power_series", "lowest_power", lowest_power, least=-MAX_TERMS, most=MAX_TERMS)
    if isinstance(center, LISTS):  # the compiler makes an array of a NumPy scalar
        center = from_list("power_series", center, X.device)
    if not (center.ndim == 0 if isinstance(center, Tensor) else isinstance(center, Complex)):
        raise TypeError(
            "power_series: center must be one number; pass a float, complex or 0-d tensor"
        )
    series = callable(coefficients)
    X = X.to(torch.complex128) if series else X
    if isinstance(center, Tensor):
        X = X - identity_like(X) * constant_for(X, beside(center, X))
    elif center != 0:
        X = X - identity_like(X) * center
    if callable(coefficients):
        coefficients = tabulate(
            "power_series", coefficients, X, lowest_power=lowest_power, max_terms=max_terms
        )
    table = as_tensor("power_series", coefficients, X)
    return checks.narrowed(_sum(X, table, lowest_power, series), result_dtype(A, table, center))
