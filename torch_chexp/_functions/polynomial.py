"""Operators for matrix polynomials. With `series`, the coefficients are the start of an endless
series: the kernel then takes as many as its own argument needs, or raises an error."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._runtime import Call, Kind, Launches, Operator, Rules, checks, launch, like_first, native
from ..linalg._portable import matmul
from ..linalg._products import adjoint, identity_like, times
from .convergence import DOUBLE_EPSILON, check_cancellation, terms_needed
from .higher_order import second_derivative


def _allocate(A: Tensor, coefficients: Tensor, *_: bool) -> Tensor:
    """(*batch, F, N, N), stored with F outermost, which is how power_series returns it."""
    outermost = A.new_empty((coefficients.shape[-2], *A.shape), device="meta").movedim(0, -3)
    # A view could not be changed in place.
    return A.new_empty_strided(outermost.shape, outermost.stride())


def _horner(A: Tensor, coefficients: Tensor, E: Tensor | None = None) -> Tensor:
    """The portable path: the polynomial, or with E its derivative."""
    value, slope = like_first(A).zero_(), like_first(A).zero_()
    for r in coefficients.unbind(-1)[::-1]:
        if E is not None:
            slope = matmul(slope, A) + matmul(value, E)
        value = matmul(value, A)
        value.diagonal(0, -2, -1).add_(r[..., None])
    if E is None:
        return checks.nan_unless(checks.finite(A), value)
    return checks.nan_unless(checks.finite(A) & checks.finite(E), slope)


def _fill_values(A: Tensor, coefficients: Tensor, values: Tensor) -> None:
    launch("polynomials", a=A, coefficients=native.resolved(coefficients), out_values=values)


def _fill_slope(A: Tensor, coefficients: Tensor, E: Tensor, series: bool, slope: Tensor) -> None:
    r = native.resolved(_needed(A, coefficients, series))
    launch("polynomial_derivative", a=A, coefficients=r, direction=E, out_derivative=slope)


def _needed(A: Tensor, coefficients: Tensor, series: bool) -> Tensor:
    if not series:
        return coefficients
    return coefficients[..., : int(terms_needed(A, coefficients.unsqueeze(-2)).counts.max())]


# It takes all the coefficients that it gets.
_sums = Operator(
    "sums(Matrix A, Tensor coefficients) -> Tensor values",
    Launches(_fill_values, "polynomials"),
    portable=lambda A, coefficients: _horner(_for_each_function(A, coefficients), coefficients),
    allocate=_allocate,
    eager_only=True,
)


def _polynomials(A: Tensor, coefficients: Tensor, series: bool) -> Tensor:
    if not (A.numel() and coefficients.shape[-2]):
        return _allocate(A, coefficients)
    if not series:
        return _sums.kernel(A, coefficients)
    terms = terms_needed(A, coefficients)
    coefficients = coefficients[..., : int(terms.counts.max())]
    values = _sums.kernel(A, coefficients)
    check_cancellation(A, coefficients, values, terms.log_bound, DOUBLE_EPSILON)
    return values


def _powers(A: Tensor, count: int) -> Iterator[Tensor]:
    power = identity_like(A).expand(A.shape)
    for n in range(count):
        power = times(power, A) if n else power
        yield power


def _overlaps(terms: Iterator[Tensor], G: Tensor, coefficients: Tensor) -> Tensor:
    """The gradient in the coefficients of sum_n r_n terms[n]."""
    overlaps = [(term.conj() * G).sum((-2, -1)) for term in terms]
    return torch.stack(overlaps, -1) if overlaps else torch.zeros_like(coefficients)


def _for_each_function(x: Tensor, coefficients: Tensor) -> Tensor:
    return x.unsqueeze(-3).expand(*coefficients.shape[:-1], *x.shape[-2:])


def _polynomials_jvp(call: Call, dA: Tensor, dr: Tensor) -> Tensor:
    A, r, series = call.A, call.coefficients, call.series
    through_A = derivative(_for_each_function(A, r), r, _for_each_function(dA, r), series)
    return polynomials(A, dr, series=False) + through_A


# As the r_ij are symmetric, the adjoint of E -> L(A, E) is G -> L(A, G^H)^H, at second order too.
def _polynomials_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    A, r, series = call.A, call.coefficients, call.series
    grad_A = grad_r = None
    if call.needs_grad("A"):
        grad_A = adjoint(derivative(_for_each_function(A, r), r, adjoint(G), series).sum(-3))
    if call.needs_grad("coefficients"):
        grad_r = _overlaps((power.unsqueeze(-3) for power in _powers(A, r.shape[-1])), G, r)
    return grad_A, grad_r


def _second(call: Call, F: Tensor) -> Tensor:
    A, r, E, series = call.A, call.coefficients, call.E, call.series
    return second_derivative(lambda X, Y: derivative(X, r, Y, series), A, E, F)


def _derivative_jvp(call: Call, dA: Tensor, dr: Tensor, dE: Tensor) -> Tensor:
    A, r, E, series = call.A, call.coefficients, call.E, call.series
    return _second(call, dA) + derivative(A, dr, E, series=False) + derivative(A, r, dE, series)


def _derivative_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, ...]:
    A, r, E, series = call.A, call.coefficients, call.E, call.series

    def slopes() -> Iterator[Tensor]:
        slope = torch.zeros_like(A)
        for power in _powers(A, r.shape[-1]):
            yield slope
            slope = times(slope, A) + times(power, E)

    grad_A = adjoint(_second(call, adjoint(G))) if call.needs_grad("A") else None
    grad_E = adjoint(derivative(A, r, adjoint(G), series)) if call.needs_grad("E") else None
    return grad_A, _overlaps(slopes(), G, r) if call.needs_grad("coefficients") else None, grad_E


polynomials: Operator = Operator(
    "polynomials(Matrix A, Table coefficients, bool series) -> Tensor values",
    _polynomials,
    derivative=Rules(_polynomials_vjp, _polynomials_jvp),
    synchronises="series",
    kinds={"Table": Kind(lambda A, r, _: (*A.shape[:-2], *r.shape[-2:]))},
    allocate=_allocate,
)
derivative: Operator = Operator(
    "polynomial_derivative(Matrix A, Row coefficients, Matrix E, bool series) -> Matrix slope",
    Launches(_fill_slope, "polynomial_derivative"),
    portable=lambda A, r, E, series: _horner(A, _needed(A, r, series), E),
    derivative=Rules(_derivative_vjp, _derivative_jvp),
    synchronises="series",
    kinds={"Row": Kind(lambda A, r, *_: (*A.shape[:-2], r.shape[-1]))},
)
