import cmath
import functools
import math

import pytest
import references
import samples
import torch
from references import eps, error

import torch_chexp as ch


def value_and_gradient(function, A, G):
    A = A.detach().requires_grad_()
    value = function(A)
    return value, torch.autograd.grad(value, A, G)[0]


@pytest.mark.parametrize("case", references.cases("expm"), ids=lambda case: case["name"])
def test_hard_cases(case, backend):
    A, E, value, derivative = (
        references.case_matrix(case[k]) for k in ("A", "E", "expm", "frechet")
    )
    variants = [(A, E)] + ([] if A.imag.any() or E.imag.any() else [(A.real, E.real)])
    for A, E in variants:
        forward = ch.expm_frechet(A, E)
        backward = value_and_gradient(ch.expm, A.mH, E)
        assert error(ch.expm(A), value) <= case["tolerance"]
        assert error(forward[0], value) <= case["tolerance"]
        assert error(forward[1], derivative) <= case["tolerance"]
        assert error(backward[1], derivative) <= case["tolerance"]


@functools.cache
def problem(kind, n, norm, dtype):
    """Inputs, the answers from Arb, and the errors allowed: twice torch's, or 4 eps."""
    with torch.device("cpu"):
        count = 24 if n <= 4 else 8 if n <= 10 else 3
        A = samples.of_norm(samples.family(kind, count, n), norm)
        # Keep the result within range by moving the spectrum to the left.
        growth = torch.linalg.eigvals(A).real.amax(-1)[:, None, None]
        A = A - torch.where(growth > 40, growth, 0) * torch.eye(n)
        A = samples.in_precision(A, dtype)
        G = torch.randn_like(A)
        value, gradient = references.exp_frechet(A.mH, G)
        expected = value.mH, gradient
        theirs = value_and_gradient(torch.linalg.matrix_exp, A, G)
        return (
            A,
            G,
            expected,
            [max(2 * error(*pair), 4 * eps(dtype)) for pair in zip(theirs, expected)],
        )


def check(function, *description):
    A, G, expected, allowed = problem(*description)
    device = torch.get_default_device()
    results = value_and_gradient(function, A.to(device), G.to(device))
    assert error(results[0], expected[0]) <= allowed[0]
    assert error(results[1], expected[1]) <= allowed[1]


@pytest.mark.parametrize("dtype", samples.REAL)
@pytest.mark.parametrize("n", [*range(2, 11), 15, 20])
def test_papers_matrices(n, dtype, backend):
    for multiple in (1, 3, 4):
        check(ch.expm, "su", n, multiple * math.pi, dtype)


@pytest.mark.parametrize("dtype", samples.REAL)
@pytest.mark.parametrize("n", [2, 3, 4, 6, 9])
@pytest.mark.parametrize("kind", ["su", "complex", "real", "hermitian", "triangular", "clustered"])
def test_never_much_worse_than_torch(kind, n, dtype, backend):
    for norm in (1e-8, 1e-2, 0.4, 1, 1.99, 7.9, 100, 1e4):
        check(ch.expm, kind, n, norm, dtype)


def single_precision_cases():
    yield 2 * torch.arange(1.0, 17).reshape(1, 4, 4)
    yield 3 + torch.randn(200, 3, 3) / 2
    for n, eigenvalue in (3, 9), (4, 7), (4, 9), (4, 36):
        spectrum = samples.gaussian(50, n) / 10
        spectrum[:, 1:] = eigenvalue
        yield samples.with_spectrum(spectrum).to(torch.complex64)


@pytest.mark.parametrize("degrees", [100, 120, 150, 180])
@pytest.mark.parametrize("n", [3, 4])
def test_a_leading_mode_that_decays_at_an_angle(n, degrees, kernels):
    spectrum = torch.tensor([n - 1.0] + [-1.0] * (n - 1)) + samples.gaussian(100, n) / 100
    A = samples.with_spectrum(spectrum * cmath.rect(1, math.radians(degrees)))
    A = samples.of_norm(A, 7.9).to(torch.complex64)
    exact = references.exp(A)
    ours, theirs = (references.errors(f(A), exact) for f in (ch.expm, torch.linalg.matrix_exp))
    assert ours.mean() < 1.1 * theirs.mean()


def test_one_leading_eigenvalue_in_single_precision(backend):
    for A in single_precision_cases():
        G = torch.randn_like(A)
        value, gradient = references.exp_frechet(A.mH, G)
        ours, theirs = (value_and_gradient(f, A, G) for f in (ch.expm, torch.linalg.matrix_exp))
        for result, baseline, wanted in zip(ours, theirs, (value.mH, gradient)):
            assert error(result, wanted) <= max(2 * error(baseline, wanted), 4 * eps(A.dtype))


@pytest.mark.parametrize("kind", ["triangular", "nilpotent", "banded", "similar"])
def test_structured_matrices_above_the_kernels_sizes(kind):
    B, scales = torch.randn(40, 40).double(), torch.ones(40).double()
    if kind == "similar":
        scales = 2.0 ** torch.linspace(-40, 40, 40).round().double()
    else:
        B = {"triangular": B.triu(), "nilpotent": B.triu(1), "banded": 5 * B.triu(-1).tril(1)}[kind]
    result = ch.expm(B * scales[:, None] / scales) * scales / scales[:, None]
    assert error(result, references.exp(B)) < 50 * eps(B.dtype)


@pytest.mark.parametrize("n", [1, 31, 32, 33])
def test_sizes_around_the_limits(n, path):
    A = samples.of_norm(samples.gaussian(2, n, n), 5)
    assert error(ch.expm(A), references.exp(A)) < 10 * eps(A.dtype)


@pytest.mark.parametrize("dtype", samples.REAL + samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 7, 33])
def test_zero_is_exact(n, dtype, backend):
    E = samples.gaussian(3, n, n, dtype=dtype)
    value, derivative = ch.expm_frechet(torch.zeros_like(E), E)
    assert torch.equal(value, torch.eye(n, dtype=dtype).expand_as(E))
    assert torch.equal(derivative, E)


@pytest.mark.parametrize("n", [3, 8])
@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_size_of_the_gradient_does_not_matter(n, size, backend):
    A, G = 3 * samples.gaussian(2, 4, n, n)
    gradient = value_and_gradient(ch.expm, A, G * size)[1]
    assert error(gradient / size, references.exp_frechet(A.mH, G)[1]) < 50 * eps(A.dtype)


@pytest.mark.parametrize("dtype", samples.REAL)
@pytest.mark.parametrize("n", [3, 6, 10, 20])
def test_large_nilpotent_matrices_keep_all_their_terms(n, dtype, backend):
    A = torch.diag(torch.full((n - 1,), 50, dtype=dtype), 1)
    E = torch.randn_like(A)
    for result, expected in zip(ch.expm_frechet(A, E), references.exp_frechet(A, E)):
        assert error(result, expected) < 20 * eps(dtype)


@pytest.mark.parametrize("n", [2, 4, 8])
def test_diagonal_similarity_costs_no_accuracy(n, backend):
    B, scales = samples.gaussian(6, n, n), 2.0 ** torch.linspace(-40, 40, n).round().double()
    result = ch.expm(B * scales[:, None] / scales)
    assert error(result * scales / scales[:, None], references.exp(B)) < 50 * eps(B.dtype)


def test_a_slow_mode_survives_beside_a_fast_one(backend):
    A = torch.tensor([[1, 0], [1e20, -1e20]], dtype=torch.float64)
    assert error(ch.expm(A), torch.tensor([[1, 0], [1, 0]]).double() * math.e) < 1e-14


def test_extreme_entries_with_a_finite_answer(backend):
    A = torch.tensor([[[0, 1e308], [0, 0]], [[-800, 1e300], [0, -800]]], dtype=torch.float64)
    corner = math.exp(-400) * 1e300 * math.exp(-400)
    expected = torch.tensor([[[1, 1e308], [0, 1]], [[0, corner], [0, 0]]], dtype=A.dtype)
    assert error(ch.expm(A), expected) < 1e-14


@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_scalars_over_the_whole_range(dtype, backend):
    real = torch.linspace(-80, 80, 400)
    imaginary = torch.logspace(-3, 9, 400)[torch.randperm(400)] * torch.randn(400).sign()
    z = torch.complex(real, imaginary).to(dtype)[:, None, None]
    assert error(ch.expm(z), references.exp(z)) < 8 * eps(dtype)


def test_stout_exponents_of_a_real_gauge_field(milc, backend):
    import plain_lattice

    U = milc("l4448")
    Q = samples.traceless_antihermitian(0.15 * plain_lattice.staples(U) @ U.mH)
    G = torch.randn_like(Q)
    value, gradient = value_and_gradient(ch.expm, Q, G)
    assert error(value @ value.mH, torch.eye(3).expand_as(Q)) < 4 * eps(Q.dtype)
    expected = references.exp_frechet(Q[0, 0].mH, G[0, 0])
    assert error(value[0, 0], expected[0].mH) < 2 * eps(Q.dtype)
    assert error(gradient[0, 0], expected[1]) < 4 * eps(Q.dtype)
