"""Each entry of the exponential by itself, for matrices that are not negative off the diagonal."""

import functools
import math

import flint
import pytest
import samples
import torch

import torch_chexp as ch

TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-11}


def generator(kind, n):
    rates = torch.rand(n, n, dtype=torch.float64)
    rates = {
        "chain": rates.triu(-1).tril(1),
        "births": rates.triu(1).tril(1),
        "sparse": rates * (torch.rand(n, n) < 2 / n),
        "graded": 1e-8**rates,
        "dense": rates,
        "leaking": rates / 100,
    }[kind].fill_diagonal_(0)
    return rates - (rates.sum(1) + torch.rand(n) * (kind == "leaking")).diag()


def exact(A, E):
    """The value and the gradient. Arb's errors are relative to the norm, so it takes many bits."""
    n, before = len(A), flint.ctx.prec
    block = torch.cat([torch.cat([A.T, E], 1), torch.cat([0 * A, A.T], 1)])
    flint.ctx.prec = 1200
    try:
        rows = flint.arb_mat(block.tolist()).exp().tolist()
    finally:
        flint.ctx.prec = before
    result = torch.tensor([[float(x.mid()) for x in row] for row in rows], dtype=torch.float64)
    return result[:n, :n].T, result[:n, n:]


@functools.cache
def problem(kind, n, dtype):
    with torch.device("cpu"):
        times = (1e-5, 0.03, 1, 5, 14, 300, 1e6) if n < 10 else (0.01, 500)
        A = torch.stack([t * generator(kind, n) for t in times]).to(dtype)
        E = torch.zeros_like(A)
        E[:, 0, -1] = 1
        return A, E, *map(torch.stack, zip(*map(exact, A, E)))


def assert_entries(result, expected, dtype):
    result, tiny = result.detach().cpu(), torch.finfo(dtype).tiny
    assert ((result - expected).abs() <= TOLERANCE[dtype] * expected.abs().clamp(min=tiny)).all()


def check(kind, n, dtype, convert=torch.clone):
    A, E, value, gradient = problem(kind, n, dtype)
    A, E = (convert(x.to(torch.get_default_device())) for x in (A, E))
    result = ch.expm(A.requires_grad_())
    assert_entries(result, value, dtype)
    assert_entries(torch.autograd.grad(result, A, E)[0], gradient, dtype)


@pytest.mark.parametrize("dtype", samples.REAL)
@pytest.mark.parametrize("n", [2, 3, 4, 6, 7])
@pytest.mark.parametrize("kind", ["chain", "births", "sparse", "graded", "dense", "leaking"])
def test_markov_generators(kind, n, dtype, backend):
    check(kind, n, dtype)


@pytest.mark.parametrize("dtype", samples.REAL)
@pytest.mark.parametrize("n", [3, 4, 5, 10])
def test_generators_of_a_complex_dtype(n, dtype, backend):
    check("chain", n, dtype, lambda x: x.to(dtype.to_complex()))


@pytest.mark.parametrize("dtype", samples.REAL)
@pytest.mark.parametrize("n", [16, pytest.param(32, marks=pytest.mark.large)])
def test_the_longest_chain(n, dtype, backend):
    check("chain", n, dtype)


@pytest.mark.parametrize("n", [3, 4, 7])
def test_bits_do_not_depend_on_the_neighbours(n, kernels):
    A = torch.cat([problem(kind, n, torch.float32)[0] for kind in ("chain", "dense")])
    A = torch.cat([A.to(torch.get_default_device()), 4 * torch.randn(5, n, n)])[torch.randperm(19)]
    E = torch.randn_like(A)
    for together, alone in zip(ch.expm_frechet(A, E), zip(*map(ch.expm_frechet, A, E))):
        assert torch.equal(together, torch.stack(alone))


@pytest.mark.parametrize(
    "dtype, time, expected",
    [
        (torch.float64, 0.01, (-54.261854597, 898.650911)),
        (torch.float32, 0.1, (-33.65964, 88.6591)),
    ],
)
def test_a_log_likelihood(dtype, time, expected, backend):
    rates, t = torch.ones(9, dtype=dtype), torch.tensor(time, dtype=dtype, requires_grad=True)
    Q = rates.diag(1) + (rates / 2).diag(-1)
    y = ch.expm(t * (Q - Q.sum(1).diag()))[0, -1].log()
    assert (y.item(), torch.autograd.grad(y, t)[0].item()) == pytest.approx(expected, rel=1e-6)


def test_far_amplitudes_of_a_hopping_matrix(backend):
    n, t = 14, 1e-6
    hops = torch.ones(n - 1, dtype=torch.complex128)
    amplitude = ch.expm(-1j * t * (hops.diag(1) + hops.diag(-1)))[0, -1].item()
    assert amplitude == pytest.approx((-1j * t) ** (n - 1) / math.factorial(n - 1), 1e-12, 0)


def test_far_entries_of_a_series(path):
    A, _, value, _ = problem("chain", 10, torch.float64)
    result = ch.power_series(A[0].to(torch.get_default_device()), lambda n: 1 / math.factorial(n))
    assert_entries(result, value[0], torch.float64)
