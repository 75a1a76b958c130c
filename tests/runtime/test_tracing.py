"""torch.fx.symbolic_trace, torch.jit.trace and torch.jit.script."""

import math

import pytest
import torch
from catalogue import DIFFERENTIATING, FUNCTIONS, close, fields, links, positive

import torch_chexp as ch

pytestmark = [
    pytest.mark.filterwarnings("error::torch.jit.TracerWarning"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.* is deprecated"),
]

# A graph of FX cannot hold a lambda, and the classes compute as they are built.
NOT_FOR_FX = "series", "spectral_map", "CayleyHamilton", "clover_dirac", "dirac_solve"
NOT_FOR_FX += "grad", "odeint", "hermitian_map", "loop_potential"
FOR_TRACES = [f for f in FUNCTIONS if f not in DIFFERENTIATING and f.name != "CayleyHamilton"]
FOR_FX = [f for f in FUNCTIONS if f.name not in NOT_FOR_FX]


def assert_same(traced, function, x):
    x.requires_grad_()
    result, expected = traced(x), function(x)
    close(result, expected)
    close(*(torch.autograd.grad(y, x, expected)[0] for y in (result, expected)))


@pytest.mark.parametrize("f", FOR_FX, ids=lambda f: f.name)
def test_fx(f):
    assert_same(torch.fx.symbolic_trace(lambda x: f.call(x)), f.call, f.sample(3))


@pytest.mark.parametrize("f", DIFFERENTIATING, ids=lambda f: f.name)
def test_a_trace_of_a_derivative_is_refused(f):
    with pytest.raises(NotImplementedError, match=rf"{f.name}: .*torch\.compile"):
        torch.jit.trace(lambda x: f.call(x), f.sample(3))


@pytest.mark.parametrize("f", FOR_TRACES, ids=lambda f: f.name)
def test_a_trace_serves_other_values_and_batch_sizes(f):
    assert_same(torch.jit.trace(lambda x: f.call(x), f.sample(3)), f.call, f.sample(5))


@pytest.mark.parametrize("f", [f for f in FOR_TRACES if f.sample is fields], ids=lambda f: f.name)
def test_a_trace_serves_other_extents(f):
    assert_same(
        torch.jit.trace(lambda x: f.call(x), fields(3)), f.call, fields(3).repeat(1, 3, 2, 1, 1, 1)
    )


def test_a_traced_series_follows_its_parameter_or_refuses():
    def series(A, s):
        return ch.power_series(A, lambda n: s**n / math.gamma(n + 1))

    A, s = positive(3), torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    traced = torch.jit.trace(series, (A, s))
    assert_same(lambda s: traced(A, 8 * s), lambda s: ch.expm(8 * s * A), s)
    with pytest.raises(RuntimeError, match="within 160 terms"):
        traced(A, 80 * s)


class Rho(torch.nn.Module):
    def forward(self, U):
        return U.real.sum((-3, -2, -1)).tanh() / 4


@pytest.mark.parametrize(
    "make", [ch.nn.StoutSmear, ch.nn.StoutCoupling, lambda: ch.nn.StoutCoupling(Rho())]
)
def test_modules(make):
    module = make()
    for traced in torch.fx.symbolic_trace(module), torch.jit.trace(module, fields(3)):
        assert_same(lambda U, m=traced: m(U)[0], lambda U: module(U)[0], fields(5))


@pytest.mark.parametrize("make", [ch.nn.Expm, ch.nn.ExpmSU, ch.nn.LogmSU])
def test_script(make):
    assert_same(torch.jit.script(make()), make(), links(3))
