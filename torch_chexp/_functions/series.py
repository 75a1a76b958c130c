"""General power series."""

import math
from collections.abc import Callable, Sequence
from numbers import Complex
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.operators import constant_for
from ..linalg._inverse import inverse
from ..linalg._products import identity_like
from .convergence import UNDERFLOW, NeedsMoreTerms
from .polynomial import polynomials

Coefficients = Tensor | Sequence[Any] | Callable[[int], Any]
_Result = TypeVar("_Result")

# The first table stops short of 171!, which overflows in many a callable.
_FIRST_TERMS = 160
# How far to look for the next coefficient after a run of zeros.
_LOOK_AHEAD = 2560
_MAX_TERMS = 40960


def as_tensor(function: str, coefficients: Any, A: Tensor) -> Tensor:
    """Given coefficients, in the precision and on the device of A; complex only if they were."""
    if isinstance(coefficients, (list, tuple)):
        coefficients = torch.tensor(coefficients, dtype=torch.complex128, device="cpu")
        coefficients = coefficients if coefficients.imag.any() else coefficients.real
    checks.dense(function, coefficients)
    if coefficients.ndim == 0:
        raise checks.DomainError(
            f"{function}: the coefficients have no axes; pass a tensor (..., K)"
        )
    single = A.dtype in (torch.float32, torch.complex64)
    if coefficients.is_complex():
        dtype = torch.complex64 if single else torch.complex128
    else:
        dtype = torch.float32 if single else torch.float64
    return coefficients.to(A.device, dtype)


def _tabulate(function: str, coefficient: Callable[[int], Any], powers: range) -> list[Any]:
    """The coefficients, as far as they can be represented."""
    values = []
    for n in powers:
        try:
            value = coefficient(n)
            if not isinstance(value, (Tensor, complex)):
                value = (
                    float(value) if isinstance(value, int) or value.imag == 0 else complex(value)
                )
        except OverflowError:
            break
        except AttributeError as error:
            raise TypeError(
                f"{function}: coefficient {n} is not a number; return one, or a tensor"
            ) from error
        if not isinstance(value, Tensor) and not (
            math.isfinite(value.real) and math.isfinite(value.imag)
        ):
            break
        values.append(value)
    return values


def _table(values: list[Any]) -> Tensor:
    if any(isinstance(value, Tensor) for value in values):
        device = next(value.device for value in values if isinstance(value, Tensor))
        parts = [v if isinstance(v, Tensor) else _table([v])[0].to(device) for v in values]
        return torch.stack(torch.broadcast_tensors(*parts), -1)
    is_complex = any(isinstance(value, complex) for value in values)
    return torch.tensor(
        values, dtype=torch.complex128 if is_complex else torch.float64, device="cpu"
    )


def _ends_in_a_gap(values: list[Any]) -> bool:
    if any(isinstance(value, Tensor) for value in values):
        return False
    filled = [k for k, value in enumerate(values) if value != 0]
    return not filled or (filled[-1] < 0.75 * len(values) and abs(values[filled[-1]]) >= UNDERFLOW)


def with_enough_terms(
    function: str,
    coefficient: Callable[[int], Any],
    attempt: Callable[[Tensor], _Result],
    *,
    lowest_power: int = 0,
    max_terms: int | None = None,
) -> _Result:
    """attempt(table) for ever longer tables of coefficients, until it finds one long enough."""
    if max_terms is not None:
        checks.count(function, "max_terms", max_terms, least=8)
    # A compiled graph cannot try again, so it takes all the terms at once.
    compiling = torch.compiler.is_compiling()
    limit = max_terms or (_FIRST_TERMS if compiling else _MAX_TERMS)
    count = limit if compiling else min(limit, _FIRST_TERMS)
    values: list[Any] = []
    while True:
        powers = range(lowest_power + len(values), max(lowest_power, 0) + count)
        more = _tabulate(function, coefficient, powers)
        values += more
        final = len(more) < len(powers) or count == limit
        if len(values) + min(lowest_power, 0) < 8:
            raise checks.DomainError(
                f"{function}: coefficient {lowest_power + len(values)} is not finite, so the "
                "series diverges; rescale it"
            )
        if final:
            return attempt(_table(values))
        if count >= _LOOK_AHEAD or not _ends_in_a_gap(values):
            try:
                return attempt(_table(values))
            except NeedsMoreTerms as error:
                # Terms may grow at first, but by now their decay can be trusted.
                if count > _FIRST_TERMS and error.estimate > 2 * limit:
                    raise
        count = min(4 * count, limit)


def _sum(A: Tensor, table: Tensor, lowest_power: int, series: bool) -> Tensor:
    """sum_k table[..., k] A^(lowest_power + k) for a complex A."""
    functions = table.shape[:-1]
    table = checks.as_complex(table).reshape(math.prod(functions), table.shape[-1])

    def polynomial(X: Tensor, zeros: int, r: Tensor, series: bool) -> Tensor:
        if zeros:
            r = torch.cat(
                [constant_for(r, torch.zeros(len(r), zeros, dtype=r.dtype, device=r.device)), r], -1
            )
        result = polynomials(X, constant_for(X, r).expand(*X.shape[:-2], *r.shape), series)
        return result.movedim(-3, 0).reshape(*functions, *X.shape)

    negative = max(-lowest_power, 0)
    result = polynomial(A, max(lowest_power, 0), table[:, negative:], series)
    if negative:
        below = table[:, :negative].flip(-1)
        zeros = 1 + negative - below.shape[-1]
        result = result + polynomial(inverse(A, check=True), zeros, below, series=False)
    return result


def result_dtype(A: Tensor, *others: Any) -> torch.dtype:
    """That of A, made complex if one of the others is."""
    complex_others = [
        x.is_complex() if isinstance(x, Tensor) else isinstance(x, complex) for x in others
    ]
    if A.is_complex() or not any(complex_others):
        return A.dtype
    return torch.complex128 if A.dtype == torch.float64 else torch.complex64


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
            n -> r_n, which is summed to convergence in double precision.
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
    checks.count("power_series", "lowest_power", lowest_power, least=-_MAX_TERMS, most=_MAX_TERMS)
    if not (center.ndim == 0 if isinstance(center, Tensor) else isinstance(center, Complex)):
        raise TypeError(
            "power_series: center must be one number; pass a float, complex or 0-d tensor"
        )
    series = callable(coefficients)
    X = X.to(torch.complex128) if series else X
    if isinstance(center, Tensor):
        X = X - identity_like(X) * constant_for(X, center.to(X.device))
    elif center != 0:
        X = X - identity_like(X) * center

    def evaluate(given: Any) -> Tensor:
        table = as_tensor("power_series", given, X)
        return checks.narrowed(_sum(X, table, lowest_power, series), result_dtype(A, table, center))

    if callable(coefficients):
        return with_enough_terms(
            "power_series", coefficients, evaluate, lowest_power=lowest_power, max_terms=max_terms
        )
    return evaluate(coefficients)
