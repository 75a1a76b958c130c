"""logm against Arb, SciPy and exact values."""

import math
import warnings

import logarithm_inputs as inputs
import numpy as np
import pytest
import references
import samples
import scipy.linalg
import torch
from references import eps, error, errors

import torch_chexp as ch

WIDE = [torch.float64, torch.complex128]


def scipy_logm(A):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.tensor(np.stack([scipy.linalg.logm(a) + 0j for a in A.cpu().numpy()]))


def on_each(backends, function, *tensors):
    for name, context in backends.items():
        with context:
            yield name, function(*(x.to(torch.get_default_device()) for x in tensors))


def tangent(A, E):
    return torch.func.jvp(ch.logm, (A,), (E,))[1]


@pytest.mark.parametrize("kind", inputs.KINDS)
@pytest.mark.parametrize("n, count", [(2, 30), (3, 20), (4, 12), (7, 8)])
@pytest.mark.parametrize("dtype", WIDE)
def test_as_accurate_as_scipy(kind, n, count, dtype, backends):
    A = inputs.family(kind, count, n, dtype)
    exact = references.log(A)
    # Where both errors are magnified roundings, either may be far smaller by chance.
    theirs = max(errors(scipy_logm(A), exact).max(), 2 * eps(dtype))
    for name, X in on_each(backends, ch.logm, A):
        assert X.dtype == dtype and error(X, exact) <= 8 * theirs, name


@pytest.mark.parametrize("kind", ["general", "near_identity", "half_turn", "defective", "markov"])
@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("dtype", WIDE)
def test_derivatives(kind, n, dtype, backends):
    """Rounding moves them as much as it moves the value, relative to their own size."""
    A = inputs.family(kind, 6, n, dtype)
    E, size = torch.randn_like(A), torch.linalg.matrix_norm
    exact = references.log_frechet(A, E)[1]
    condition = (size(exact) / size(E) * size(A)).clamp(min=1)
    for name, L in on_each(backends, tangent, A, E):
        assert (errors(L, exact) < 100 * eps(dtype) * condition).all(), name


@pytest.mark.parametrize("kind", ["general", "half_turn", "rigid_motion", "covariance", "markov"])
@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("dtype", WIDE)
def test_single_precision_is_rounded_once(kind, n, dtype, backend):
    with torch.device("cpu"):
        A = samples.in_precision(inputs.family(kind, 12, n, dtype), torch.float32)
        exact = references.log(A)
    assert error(ch.logm(A.to(torch.get_default_device())), exact) < eps(torch.float32)


def test_the_derivative_at_a_cluster_beside_the_cut(backends):
    heights = torch.tensor([0.1, 0.01, 0.001]).repeat(3)[:, None]
    A = samples.with_spectrum(-1 + heights * (1j + 0.2 * samples.gaussian(9, 3)))
    E = torch.randn_like(A)
    exact = references.log_frechet(A, E)[1]
    for name, L in on_each(backends, tangent, A, E):
        assert error(L, exact) < 50 * eps(A.dtype), name


def hard_matrices():
    """The first is Experiment 1 of Al-Mohy and Higham (2012)."""
    steps = torch.arange(1.0, 7, dtype=torch.float64)
    diagonal = torch.tensor([3.2346e-1, 3.0089e-1, 3.2210e-1, 3.0744e-1], dtype=torch.float64)
    first = torch.diag(diagonal) + 3e4 * torch.ones(4, 4).triu(1)
    angle = math.pi - 1e-7
    up, down = complex(math.cos(angle), math.sin(angle)), complex(math.cos(angle), -math.sin(angle))
    rows = [
        [[1, 1e16], [0, 1]],
        [[1, 1e200, 0], [0, 2, 0], [0, 0, 3]],
        [[up, 1000], [0, down]],
        [[up, 1000], [0, 1.0000001 * up]],
        [[1, 1, 1], [0, 1 + 1e-15, 1], [0, 0, 1 + 2e-15]],
        [[1e-100, 1], [0, 1e100]],
        [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
    ]
    yield from (first, first.T, first[[2, 0, 3, 1]][:, [2, 0, 3, 1]])
    yield from (torch.tensor(x, dtype=torch.complex128) for x in rows)
    yield torch.eye(5, dtype=torch.float64).roll(1, 0)
    yield 0.5 * torch.eye(6, dtype=torch.float64) + torch.ones(5).diag(1)
    yield torch.minimum(steps[:, None], steps)


@pytest.mark.parametrize("A", list(hard_matrices()), ids=lambda A: f"{len(A)}-{A[0, 1].real:.2g}")
def test_hard_matrices(A, backends):
    E = torch.randn_like(A).triu() * A.abs() if A.tril(-1).eq(0).all() else torch.randn_like(A) * A
    value, slope = references.log_frechet(A, E)
    for name, (X, L) in on_each(backends, lambda A, E: (ch.logm(A), tangent(A, E)), A, E):
        assert error(X, value) < 16 * eps(A.dtype), name
        assert error(L, slope) < 1e-8 if A[0, 0].real < 0 else error(L, slope) < 1e-13, name


@pytest.mark.parametrize("power", [-1060, -1000, 1000, 1020])
@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_the_ends_of_the_range(power, n, backend):
    B = (torch.randint(-1, 2, (20, n, n)) / 8 + 1.5 * torch.eye(n)).double()
    shift = power * math.log(2) * torch.eye(n, dtype=torch.float64)
    assert error(ch.logm(B * 2.0**power), references.log(B) + shift.cpu()) < 4 * eps(B.dtype)


def outside(n, dtype):
    """Exactly or to rounding: singular, negative, defective on the cut, and half turns."""
    count, wide = 60, torch.complex128 if dtype.is_complex else torch.float64
    identity = torch.eye(n, dtype=wide)
    factors = torch.randint(-3, 4, (2, count, n, n - 1)).to(wide)
    shear = identity + torch.randint(-1, 2, (count, n, n)).tril(-1)
    for value in 0, -1, -3:
        for size in {1, 2, n}:
            T = torch.randint(-1, 2, (count, n, n)).triu(1) + 2 * identity
            T[:, range(size), range(size)] = value
            # Turning a defective matrix can move it off the cut by more than its entries' rounding.
            yield from (T, T.mT, *[inputs.turned(T)] * (size == 1))
            yield (shear @ T @ torch.linalg.inv(shear)).real.round().to(wide)
    yield factors[0] @ factors[1].mT
    yield inputs.turned(
        torch.diag(torch.tensor([-1, -1] + [1] * (n - 2))).to(wide).expand(count, n, n)
    )


@pytest.mark.parametrize("dtype", samples.REAL + samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 4, 6])
def test_no_number_comes_from_outside_the_domain(n, dtype, backends):
    A = torch.cat(list(outside(n, dtype))).to(dtype)[:: 1 if "executor" not in backends else 40]
    for name, X in on_each(backends, lambda A: ch.logm(A, check=False), A):
        assert X.isnan().all(), name


def test_matrices_on_which_torch_finds_poor_eigenvectors(backend):
    singular = [[6, -13, -3, -11], [-2, 2, 1, 1], [8, -24, -4, -22], [2, 1, -1, 2]]
    nilpotent = [[0, 8192j, -96j], [0, 2, -1 / 32], [0, 128, -2]]
    for rows in singular, nilpotent:
        assert ch.logm(torch.tensor(rows, dtype=torch.complex128), check=False).isnan().all()


def test_the_error_names_the_matrix_and_its_eigenvalue(backend):
    A = torch.eye(3).repeat(2, 2, 1, 1).double()
    A[0, 0, 0, 0], A[1, 0, 1, 1] = math.nan, -2
    with pytest.raises(ch.DomainError, match=r"logm: .* \(1, 0\) .* is -2\+0j.*check=False"):
        ch.logm(A)
    X = ch.logm(A.requires_grad_(), check=False)
    (gradient,) = torch.autograd.grad(X, A, torch.ones_like(X))
    assert X[:, 0].isnan().all() and gradient[:, 0].isnan().all()
    assert X[:, 1].eq(0).all() and gradient[:, 1].eq(1).all()


def test_exact_eigenvalues_may_be_as_near_the_cut_as_they_like(backend):
    values = torch.tensor([-1 + 1e-200j, -1 - 1e-200j, 1e-300], dtype=torch.complex128)
    assert error(ch.logm(values.diag()), values.log().diag()) < eps(torch.float64)


def test_logm_su_points_here():
    with pytest.raises(RuntimeError, match=r"logm_su: .*real logarithm.*use logm$"):
        ch.logm_su(torch.eye(3))


@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_series_at_the_identity(n, path):
    """Derivative k along E is (-1)^(k-1) (k-1)! E^k."""
    t, (E, G) = (
        torch.zeros((), dtype=torch.float64, requires_grad=True),
        samples.gaussian(2, n, n).real,
    )
    y = (ch.logm(torch.eye(n) + t * E) * G).sum()
    for k in range(1, 5 if n == 2 else 3):
        (y,) = torch.autograd.grad(y, t, create_graph=True)
        exact = (
            (torch.linalg.matrix_power(E, k) * G).sum() * (-1) ** (k - 1) * math.factorial(k - 1)
        )
        assert abs(y - exact) < 1e-13 * E.norm() ** k * G.norm()


@pytest.mark.parametrize("n", [20, 32, 40])
def test_large_sizes(n):
    X = samples.gaussian(2, n, n) * (1.5 / math.sqrt(n))
    assert error(ch.logm(references.exp(X)), X) < 100 * eps(X.dtype)
