"""The rule that ends a callable series, for numbers and tensors, in eager and compiled code."""

import functools
import math

import pytest
import torch
from catalogue import close
from torch.func import grad, jvp, vmap

import torch_chexp as ch


def at(x, coefficient, **options):
    """The series at x times the identity."""
    return ch.power_series(x * torch.eye(2, dtype=torch.float64), coefficient, **options)[0, 0]


def double(x):
    return torch.tensor(x, dtype=torch.float64)


def poisson(mean, n):
    return math.exp(n * math.log(mean) - mean - math.lgamma(n + 1))


SUMS = {
    "slow": (0.998, lambda n: 1.0, 500),
    "late peak": (1, lambda n: poisson(500, n), 1),
    "after underflow": (1, lambda n: poisson(2000, n), 1),
    "second peak": (1, lambda n: poisson(2, n) + poisson(400, n), 2),
    "gap": (1, lambda n: float(n in (0, 200)), 2),
    "long gap": (1, lambda n: float(n in (0, 2500)), 2),
    "polynomial": (50, lambda n: (n < 3) / math.gamma(n + 1), 1301),
    "fading": (40, lambda n: 1 / math.factorial(n), math.exp(40)),
    "zero": (3, lambda n: 0.0, 0),
}


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize("one", [1.0, torch.ones(()), torch.ones(()).double()], ids=str)
def test_numbers_and_tensors_alike(name, one):
    x, coefficient, expected = SUMS[name]
    assert at(x, lambda n: one * coefficient(n)) == pytest.approx(expected, rel=1e-11)


# x, s, the coefficients, the sum and its derivative in s
PARAMETRISED = {
    "overflowing": (0.5, 2, lambda s, n: s**n / math.gamma(n + 1), math.e, math.e / 2),
    "far overflow": (2**-26, 2**26, lambda s, n: s**n / math.gamma(n + 1), math.e, math.e / 2**26),
    "large powers": (128, 2**-7, lambda s, n: s**n / math.gamma(n + 1), math.e, 128 * math.e),
    "huge integers": (
        10,
        2,
        lambda s, n: s**n / math.factorial(n),
        math.exp(20),
        10 * math.exp(20),
    ),
    "zero scale": (20, 0, lambda s, n: s / math.gamma(n + 1), 0, math.exp(20)),
    "zero tail": (0.9, 0, lambda s, n: s + (n == 0), 1, 10),
    "tiny tail": (0.9, 2**-100, lambda s, n: s + (n == 0), 1, 10),
    "hidden tail": (0.9, 0, lambda s, n: 0.1**n + s, 1 / 0.91, 10),
    "cancelling": (1.8, 0, lambda s, n: (s.exp() - 1) * 0.5**n, 0, 10),
}


@pytest.mark.parametrize("name", PARAMETRISED)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_derivatives_in_parameters(name, dtype):
    x, s, coefficient, value, slope = PARAMETRISED[name]
    s = torch.tensor(s, dtype=dtype)

    def function(s):
        return at(x, functools.partial(coefficient, s))

    result = function(s.requires_grad_())
    assert result.item() == pytest.approx(value, rel=1e-12)
    slopes = [
        torch.autograd.grad(result, s)[0],
        jvp(function, (s,), (torch.ones_like(s),))[1],
        grad(lambda s: vmap(function)(s[None]).sum())(s),
    ]
    for found in slopes:
        assert found.item() == pytest.approx(slope, rel=1e-11 + 8 * torch.finfo(dtype).eps)


def test_a_derivative_that_needs_thousands_of_terms():
    s = double(0).requires_grad_()
    close(torch.autograd.grad(at(0.99, lambda n: s + (n == 0)), s)[0], double(100))


def test_parameters_that_are_stored_or_cancel():
    p = torch.zeros(12, dtype=torch.float64, requires_grad=True)
    stored = p.unbind()
    close(
        torch.autograd.grad(at(2, lambda n: stored[n] if n < 12 else 0), p)[0],
        2 ** torch.arange(12).double(),
    )
    (gradient,) = torch.autograd.grad(at(0.9, lambda n: p[0] - p[1]), p)
    close(gradient[:2], double([10, -10]))

    s = torch.tensor(2.0, requires_grad=True)
    term = functools.cache(lambda n: term(n - 1) * s / n if n else 1)
    assert torch.autograd.grad(at(1.5, term), s)[0] == pytest.approx(1.5 * math.exp(3))


def test_a_nan_spoils_only_its_function():
    s = double([1, math.nan, 100])
    result = ch.power_series(torch.eye(1).double() / 100, lambda n: s**n / math.gamma(n + 1))
    torch.testing.assert_close(result.flatten(), (s / 100).exp(), equal_nan=True)


@pytest.mark.parametrize(
    "x, coefficient, message",
    [
        (1, lambda n: torch.tensor(2.0) ** n, "diverges"),
        (1, lambda n: 1e-30 + (n == 0), "diverges"),
        (40, lambda n: torch.tensor(1 / math.factorial(n)), "underflow"),
        (40, lambda n: torch.tensor(1 / math.factorial(n)) * double(1), "underflow"),
        (-9, lambda n: torch.tensor(1 / math.factorial(n)), "cancellation"),
        (2, lambda n: double(100) ** n / math.gamma(n + 1), "overflow"),
    ],
)
def test_refusals(x, coefficient, message):
    with pytest.raises(ch.DomainError, match=f"power_series: .*{message}"):
        at(x, coefficient, max_terms=3000)


def test_max_terms_is_the_only_limit():
    with pytest.raises(ch.DomainError, match=r"within 3000 terms.*max_terms"):
        at(0.99, lambda n: 1, max_terms=3000)
    assert at(0.99, lambda n: 1, max_terms=4500) == pytest.approx(100, rel=1e-13)


def test_tensors_in_a_list_keep_their_gradients():
    a = double(0.5).requires_grad_()
    assert torch.autograd.grad(at(2, [1, a, a * a, 1j]).real, a)[0] == 2 + 4
    rows = ch.power_series(double([[2]]), [[a, 1], torch.stack([a, a])])
    assert torch.autograd.grad(rows.sum(), a)[0] == 1 + 3
    with pytest.raises(ch.DomainError, match=r"power_series: .*one length"):
        at(1, [[a, 1], [a]])


def compiled(function):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend="aot_eager")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, terms", [("far overflow", 48), ("huge integers", 96), ("zero scale", 96)]
)
@pytest.mark.thorough
def test_compiled_derivatives(name, terms):
    x, s, coefficient, value, slope = PARAMETRISED[name]
    s = torch.tensor(float(s), requires_grad=True)
    result = compiled(lambda s: at(x, lambda n: coefficient(s, n), max_terms=terms))(s)
    assert (result.item(), torch.autograd.grad(result, s)[0]) == pytest.approx((value, slope))


@pytest.mark.slow
@pytest.mark.thorough
def test_compiled_code_does_not_guess_silently():
    assert compiled(lambda x: at(x, lambda n: x if n in (0, 200) else 0))(double(1)) == 2
    with pytest.raises(ch.DomainError, match="max_terms"):
        compiled(lambda s: at(0.99, lambda n: s + (n == 0), max_terms=16))(
            double(0).requires_grad_()
        )
    with pytest.warns(UserWarning, match="max_terms"):
        assert compiled(lambda s: at(2, lambda n: s * (n < 3)))(double(1)) == 7
