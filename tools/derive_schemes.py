"""Derives the polynomials that stand in for the exponential, with the ranges in which they hold,
and writes csrc/core/functions/scheme_coefficients.h. It takes under a minute.

The nested schemes have the form of Sastre, Ibáñez and Defez, "Boosting the computation of the
matrix exponential" (2019). Their coefficients solve polynomial equations, which have many real
solutions. This looks for them from random starts, and keeps the one in which least cancels.
"""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mpmath  # type: ignore[import-untyped]
import numpy as np

HEADER = Path(__file__).resolve().parent.parent / "csrc/core/functions/scheme_coefficients.h"
EPSILON = {"single": 2.0**-23, "double": 2.0**-52}
MAX_NORM = 2  # max_scaled_norm in scaling.h
LEAST_SIZE = 7  # of a matrix whose value, and not only a derivative, comes from a scheme
STARTS, STEPS = 300, 400
DEGREE = 24
mpmath.mp.dps = 60


def times(a: Any, b: Any) -> Any:
    """Polynomials have their coefficients along the first axis."""
    product = 0 * a
    for k in range(DEGREE + 1):
        if np.any(a[k] != 0):
            product[k:] += a[k] * b[: DEGREE + 1 - k]
    return product


def rows_of(unknowns: Sequence[Any], top: int) -> tuple[list[list[Any]], Any]:
    """The coefficients of x, x^2, x^3 and y in the six sums of nested.h, and the constant."""
    rest, zero = iter(unknowns), 0 * unknowns[0]

    def row(first: int, of_y: Any = None) -> list[Any]:
        powers = [next(rest) if first <= k <= top else zero for k in (1, 2, 3)]
        return [*powers, next(rest) if of_y is None else zero + of_y]

    return [row(1, 0), row(1, 1), row(2, 1), row(1), row(1), row(1)], next(rest)


def expand(rows: Sequence[Sequence[Any]], constant: Any, top: int) -> Any:
    """The polynomial that a scheme evaluates, in which y is a multiple of x^top."""
    zero = np.array([0 * constant] * (DEGREE + 1))

    def total(row: Sequence[Any], y: Any) -> Any:
        result = y * row[3]
        result[1:4] += np.array(row[:3])
        return result

    y = np.roll(total(rows[0], zero), top, 0)
    left, right, addend, gap, last = (total(row, y) for row in rows[1:])
    w = times(left, right) + addend
    gap[0] += constant
    last[0] += 1
    return times(w + gap, w) + last


def order_of(top: int) -> int:
    return 6 * top + 3


def misfit(unknowns: Any, top: int, unit: float = 1) -> Any:
    """The relative errors of the Taylor coefficients of exp(unit x) that the scheme is to match."""
    found, factorial, errors = expand(*rows_of(unknowns, top), top), 1, []
    for k in range(1, order_of(top) + 1):
        factorial *= k
        errors.append(found[k] * (factorial if unit == 1 else factorial / unit**k) - 1)
    return np.array(errors)


def search(top: int) -> list[Any]:
    """By the method of Levenberg and Marquardt, in a unit that makes the unknowns alike in size."""
    count, unit = order_of(top), 3.0 * top
    x, damping = np.random.default_rng(0).normal(0, 5, (count, STARTS)), np.ones(STARTS)
    for _ in range(STEPS):
        # A complex step gives the Jacobian beside the value.
        both = misfit(x[..., None] + 1e-30j * np.eye(count)[:, None], top, unit).swapaxes(0, 1)
        error, J = both.real[..., :1], both.imag * 1e30
        normal = J.swapaxes(1, 2) @ J
        normal += damping[:, None, None] * normal * np.eye(count) + 1e-18 * np.eye(count)
        trial = x - np.linalg.solve(normal, J.swapaxes(1, 2) @ error)[..., 0].T
        better = (misfit(trial, top, unit) ** 2).sum(0) < (error**2).sum((1, 2))
        x = np.where(better, trial, x)
        damping = (damping * np.where(better, 0.25, 3)).clip(1e-15, 1e9)
    solved = x[:, abs(misfit(x, top, unit)).max(0) < 1e-9]
    # The power of x that each unknown stands beside. That of y is in its first row.
    places, _ = rows_of(range(2, count + 2), top)
    powers = np.zeros(count + 2)
    for index, row in enumerate(places):
        powers[row[:3]] = np.arange(1, 4) + (index == 0) * top
    return list(solved.T / unit ** powers[2:])


def cancellation(unknowns: Any, top: int) -> float:
    """How far the terms in absolute value exceed the exponential, at the end of the range."""
    x = 0.75 if top == 2 else 1.5
    return np.polyval(expand(*rows_of(abs(unknowns), top), top)[::-1], x) / np.exp(x)


def nested_scheme(top: int) -> tuple[list[list[Any]], Any]:
    best = min(search(top), key=lambda unknowns: cancellation(unknowns, top))
    exact = mpmath.findroot(lambda *x: list(misfit(x, top)), list(best))
    return rows_of(list(exact), top)


def remainder(scheme: tuple[list[list[Any]], Any], top: int) -> dict[int, Any]:
    found = [*expand(*scheme, top), *[0] * 40]
    return {k: abs(x - 1 / mpmath.factorial(k)) for k, x in enumerate(found) if k > order_of(top)}


def error_bound(terms: dict[int, Any], order: int, power_norms: Sequence[Any]) -> Any:
    """Of the derivative of that order along directions of norm one. power_norms[m] bounds x^m.

    That derivative of x^k sums over the orders of the directions, and the powers between them.
    """
    sums = power_norms
    for _ in range(order):
        sums = [mpmath.fdot(sums[: m + 1], power_norms[m::-1]) for m in range(len(sums))]
    return mpmath.factorial(order) * sum(x * sums[k - order] for k, x in terms.items())


def tolerance(precision: str, order: int) -> float:
    """For traceless x the norm of the value is at least the root of the size."""
    return EPSILON[precision] * (1 if order else LEAST_SIZE**0.5)


def largest(holds: Any) -> float:
    """The largest number up to MAX_NORM, to three decimals, for which `holds` does."""
    low, high = 0, 1000 * MAX_NORM + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if holds(middle / 1000) else (low, middle)
    return low / 1000


def short_limit(terms: dict[int, Any], order: int) -> float:
    """Of |x^2|^(16 - 2 order) |x|^(2 order), which is how the first missing term grows, squared."""

    def reach(norm: float) -> float:
        def holds(rate: float) -> bool:
            norms = [rate ** (m - m % 2) * norm ** (m % 2) for m in range(max(terms) + 1)]
            return error_bound(terms, order, norms) <= tolerance("double", order)

        return largest(holds) ** (32 - 4 * order) * norm ** (2 * order)

    return min(reach(MAX_NORM * k / 8) for k in range(2, 9))


def long_limit(terms: dict[int, Any], order: int) -> float:
    """Of |x^3|^2."""

    def holds(rate: float) -> bool:
        norms = [rate ** (m - m % 3) * MAX_NORM ** (m % 3) for m in range(max(terms) + 1)]
        return error_bound(terms, order, norms) <= tolerance("double", order)

    return largest(holds) ** 6


def holds_everywhere(terms: dict[int, Any], norm: float, precision: str) -> bool:
    norms = [norm**m for m in range(max(terms) + 1)]
    return all(error_bound(terms, k, norms) <= tolerance(precision, k) for k in range(3))


def wave(degree: int, reach: float, first: int) -> tuple[list[Any], Any]:
    """For `first` = 0 cos h, and for 1 sin(h) / h, as 1 + z p(z) with z = h^2 and |h| <= reach.

    p interpolates at Chebyshev's nodes. Returns its coefficients, and the error of cos or sin.
    """

    def rest(z: Any) -> Any:
        return -mpmath.fsum((-z) ** k / mpmath.factorial(2 * k + 2 + first) for k in range(30))

    p = mpmath.chebyfit(rest, [0, reach**2], degree)
    grid = mpmath.linspace(0, reach, 200)
    return p[::-1], max(
        abs(mpmath.polyval(p, h * h) - rest(h * h)) * h ** (2 + first) for h in grid
    )


def waves(blocks: int, precision: str) -> str:
    def holds(reach: float) -> bool:
        errors = (wave(3 * blocks, reach, first)[1] for first in (0, 1))
        return mpmath.hypot(*errors) <= EPSILON[precision] / 2

    reach = largest(holds)
    assert reach == MAX_NORM or blocks == (1 if precision == "single" else 2)
    return braces([reach**12, [wave(3 * blocks, reach, first)[0] for first in (0, 1)]])


def braces(x: Any) -> str:
    if isinstance(x, list | tuple):
        return "{" + ", ".join(map(braces, x)) + "}"
    return repr(float(x)).removesuffix(".0")


def header() -> str:
    short, long = nested_scheme(2), nested_scheme(3)
    short_terms, long_terms = remainder(short, 2), remainder(long, 3)
    assert holds_everywhere(short_terms, MAX_NORM, "single")
    assert holds_everywhere(long_terms, MAX_NORM / 2, "double")
    short_limits = [float(f"{0.99 * short_limit(short_terms, k):.2e}") for k in range(3)]
    long_limits = [float(f"{0.99 * long_limit(long_terms, k):.2e}") for k in range(3)]
    return f"""// Written by tools/derive_schemes.py.
#pragma once

namespace chexp {{

// See nested.h. Each sum has the coefficients of X, X^2, X^3 and Y.
struct NestedScheme {{
  double sums[6][4], constant;
}};

constexpr NestedScheme short_scheme = {braces(short)};
constexpr NestedScheme long_scheme = {braces(long)};

// By the order k of the derivative, and in double precision: the most that
// |X^2|^(16 - 2 k) |X|^(2 k) may be for the short scheme, and |X^3|^2 for the long one.
constexpr double short_scheme_limits[] = {braces(short_limits)};
constexpr double long_scheme_limits[] = {braces(long_limits)};

// See waves.h. The coefficients of Z, Z^2, ... in cos H and in sin(H) / H, for |Z^3|^2 <= limit.
struct WaveScheme {{
  double limit, coefficients[2][9];
}};

constexpr WaveScheme single_waves[] = {{{waves(1, "single")}, {waves(2, "single")}}};
constexpr WaveScheme double_waves[] = {{{waves(2, "double")}, {waves(3, "double")}}};

}}  // namespace chexp
"""


if __name__ == "__main__":
    HEADER.write_text(header())
    subprocess.run([Path(sys.executable).with_name("clang-format"), "-i", HEADER], check=True)
