import math

import flint
import pytest
import references
import samples
import torch
from catalogue import close
from references import eps, error
from torch.autograd import gradcheck, gradgradcheck

import torch_chexp as ch


def arb_polynomial(coefficients):
    def evaluate(X):
        total = 0 * X
        for r in reversed(coefficients.tolist()):
            total = total * X + X**0 * flint.acb(complex(r))
        return total

    return evaluate


def horner(A, coefficients):
    total = torch.zeros_like(A)
    for r in coefficients.flip(0):
        total = total @ A + r * torch.eye(A.shape[-1], dtype=A.dtype)
    return total


def spectra(n):
    yield samples.of_norm(samples.gaussian(4, n, n), 1)
    yield samples.group(4, n=n)
    yield samples.with_spectrum(torch.rand(4, n).double())
    yield samples.with_spectrum(1 + 1e-3 * samples.gaussian(4, n))
    yield samples.with_spectrum((-1) ** torch.arange(n) + 1e-3 * samples.gaussian(4, n))
    yield samples.gaussian(4, n, n).triu() * 0.6
    yield 1e-6 * samples.gaussian(4, n, n)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 6, 9])
@pytest.mark.parametrize("terms", [3, 21, 60])
def test_polynomials_against_arb(n, terms, dtype, backend):
    for A in spectra(n):
        A, E, r = (
            A.to(dtype),
            torch.randn_like(A, dtype=dtype),
            samples.gaussian(terms, dtype=dtype),
        )
        expected = references.with_derivative(arb_polynomial(r), A, E)
        results, plain = (
            torch.func.jvp(lambda A, f=f, r=r: f(A, r), (A,), (E,))
            for f in (ch.power_series, horner)
        )
        for result, baseline, wanted in zip(results, plain, expected):
            assert error(result, wanted) < 10 * max(error(baseline, wanted), 2 * eps(dtype))


@pytest.mark.parametrize("n", [3, 8])
def test_many_functions_at_once(n, backend):
    A, r = samples.of_norm(samples.gaussian(5, 2, n, n), 1), samples.gaussian(3, 7, 9)
    result = ch.power_series(A, r)
    assert result.is_contiguous()
    close(result, torch.stack([horner(A, row) for row in r.flatten(0, 1)]).unflatten(0, (3, 7)))
    close(ch.power_series(A, r.conj()), ch.power_series(A, r.conj().resolve_conj()), 0)


@pytest.mark.parametrize("lowest", [-7, -2, 0, 3])
def test_shifts_and_negative_powers(lowest, backend):
    A, r, center = samples.gaussian(6, 3, 3), samples.gaussian(5), 3 + 1j
    expected = sum(
        c * torch.linalg.matrix_power(A - center * torch.eye(3), lowest + k)
        for k, c in enumerate(r)
    )
    close(ch.power_series(A, r, center=center, lowest_power=lowest), expected)


def test_dtypes():
    A = torch.randn(2, 2)
    assert ch.power_series(A, torch.ones(3).double()).dtype == torch.float32
    assert ch.power_series(A.half(), [1, 2]).dtype == torch.float16
    close(ch.power_series(A, [0, 1j]), 1j * A, 1e-7)
    close(ch.power_series(A, torch.ones(0)), 0 * A)


def exponential(n):
    return 1 / math.factorial(n)


def inverse(X):
    return (X**0 - X).inv()


SERIES = {
    "exp": (exponential, flint.acb_mat.exp, 6),
    "exp, overflowing": (lambda n: 1.0 / math.factorial(n), flint.acb_mat.exp, 6),
    "cos": (
        lambda n: (n % 2 == 0) * (-1) ** (n // 2) * exponential(n),
        lambda X: ((X * 1j).exp() + (X * -1j).exp()) / 2,
        4,
    ),
    "geometric": (lambda n: 1, inverse, 0.97),
    "in x^5": (lambda n: n % 5 == 0, lambda X: inverse(X**5), 0.9),
    "in x^300": (lambda n: n in (0, 300), lambda X: X**0 + X**300, 1),
}


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.parametrize("n", [2, 3, 7])
def test_callables_are_summed_to_convergence(name, n, path):
    coefficient, function, radius = SERIES[name]
    nilpotent = 3 * samples.gaussian(n, n).triu(1)
    normal = samples.with_spectrum(radius * samples.gaussian(n).sgn())
    for A in (0 * normal, nilpotent, normal, torch.stack([normal, nilpotent, 1e-9 * normal])):
        E = torch.randn_like(A)
        results = torch.func.jvp(lambda A: ch.power_series(A, coefficient), (A,), (E,))
        for result, expected in zip(results, references.with_derivative(function, A, E)):
            assert error(result, expected) < 1e-12


def test_a_logarithm_about_one():
    A = samples.of_norm(samples.gaussian(4, 3, 3), 0.5)
    logarithm = ch.power_series(
        references.exp(A), lambda n: (-1) ** (n + 1) / n, center=1, lowest_power=1
    )
    assert error(logarithm, A) < 1e-14


@pytest.mark.parametrize(
    "diagonal, coefficient, message",
    [
        ([0.5, 1.01], lambda n: 1, "diverges"),
        ([0.5, -1], lambda n: 1, "diverges"),
        ([1, 0.5], lambda n: 1 / (n + 1), "diverges"),
        ([0.1, 0.1], math.factorial, "diverges"),
        ([1, 1], lambda n: math.nan, "not finite"),
        ([300, 1], exponential, "underflow"),
        ([-30, -29], exponential, "cancellation"),
        ([25j, -25j], exponential, "cancellation"),
    ],
)
def test_series_that_cannot_be_summed(diagonal, coefficient, message):
    A = samples.with_spectrum(torch.tensor([[0.001, 0], diagonal], dtype=torch.complex128))
    with pytest.raises(ValueError, match=f"power_series: .*{message}"):
        ch.power_series(A, coefficient)


def test_negative_powers_of_a_singular_matrix(backend):
    for A in (
        torch.zeros(3, 3),
        torch.arange(9.0).reshape(3, 3),
        samples.with_spectrum(torch.arange(3.0)),
    ):
        with pytest.raises(ValueError, match="singular"):
            ch.power_series(A, [1.0], lowest_power=-1)
        with pytest.raises(ValueError, match="singular"):
            ch.CayleyHamilton(A).power(-1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_derivatives_in_matrix_coefficients_and_center(dtype, path):
    def function(A, r, center):
        return ch.power_series(A, r, center=center, lowest_power=-1)

    inputs = (
        torch.randn(2, 3, 3, dtype=dtype) / 3,
        torch.randn(2, 6, dtype=dtype),
        torch.tensor(2, dtype=dtype),
    )
    inputs = [x.requires_grad_() for x in inputs]
    assert gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_a_callable_may_return_tensors():
    A, s = samples.algebra(2, n=3), torch.tensor([0.5, -1], dtype=torch.float64, requires_grad=True)
    result = ch.power_series(A, lambda n: s**n * exponential(n))
    expected = ch.expm(s[:, None, None, None] * A)
    close(result, expected)
    close(*(torch.autograd.grad(y.real.sum(), s)[0] for y in (result, expected)))


@pytest.mark.parametrize("n", [1, 2, 3, 6, 12])
def test_the_decomposition(n, backend):
    A, E = samples.group(2, 2, n=n) + 0.3 * samples.of_norm(samples.gaussian(2, 2, n, n), 1)
    basis, terms = ch.CayleyHamilton(A), samples.gaussian(3, 2 * n + 1)
    expected = [[complex(c) for c in references.to_arb(a).charpoly().coeffs()] for a in A]
    close(basis.characteristic_polynomial, torch.tensor(expected, dtype=A.dtype), 1e-13)

    powers = torch.stack([torch.linalg.matrix_power(A, k) for k in range(n)], 1)
    value, derivative = references.exp_frechet(A, E)
    assert error(basis.matrix(basis.reduce(exponential)), value) < 1e-13
    slope = torch.einsum(
        "bij,bikl,blm,bjmn->bkn", basis.differential(exponential), powers, E, powers
    )
    assert error(slope, derivative) < 1e-13

    r = basis.reduce(terms)
    assert r.shape == (3, 2, n) and basis.differential(terms).shape == (3, 2, n, n)
    assert (
        error(
            basis.matrix(basis.multiply(r, r[0])),
            torch.stack([horner(A, t) for t in terms]) @ horner(A, terms[0]),
        )
        < 1e-11
    )
    for k in (-13, -1, 0, 1, n, 37):
        assert error(basis.matrix(basis.power(k)), torch.linalg.matrix_power(A, k)) < 1e-10


def test_a_small_determinant_keeps_its_digits(kernels):
    A = torch.diag(torch.tensor([1, 1e-4, 1e-8], dtype=torch.float64))
    assert ch.CayleyHamilton(A).characteristic_polynomial[0] == pytest.approx(
        -1e-12, rel=1e-14, abs=0
    )
