import math

import mpmath
import pytest
import references
import samples
import scipy.special
import torch
from catalogue import close

import torch_chexp as ch


def bessel_formula(S):
    """log Z from the singular values, by the ratio of determinants of Brower, Rossi and Tan."""
    n = S.rows
    z = [mpmath.sqrt(x) for x in mpmath.eighe(S.H * S, eigvals_only=True)]
    last = int(2 * max(z)) + 30 + n
    bessel = [[0] * last + [mpmath.besseli(last + k, 2 * x) for k in (0, 1)] for x in z]
    for row, x in zip(bessel, z):
        for order in range(last, 0, -1):
            row[order - 1] = row[order + 1] + order / x * row[order]
    angle, total = mpmath.arg(mpmath.det(S)), 0
    for order in range(last - n):
        rows = [[x**j * row[j + order] / row[order] for j in range(n)] for row, x in zip(bessel, z)]
        size = mpmath.det(mpmath.matrix(rows)) * mpmath.fprod(row[order] for row in bessel)
        total += (2 if order else 1) * mpmath.cos(order * angle) * size
    vandermonde = mpmath.fprod(z[j] ** 2 - z[i] ** 2 for j in range(n) for i in range(j))
    return mpmath.log(total / vandermonde * math.prod(map(math.factorial, range(n))))


def exact(S, E):
    """log Z, and its derivative along E."""
    with mpmath.workdps(90):
        S, step = mpmath.matrix(S.tolist()), mpmath.matrix(E.tolist()) * mpmath.mpf(10) ** -18
        value = bessel_formula(S)
        return float(value), float((bessel_formula(S + step) - value) * 10**18)


def staple_sums(count, n, beta, spread):
    X = spread * samples.algebra(count, 6, n=n) / math.sqrt(n)
    return beta / (2 * n) * torch.linalg.matrix_exp(X).sum(1) @ samples.group(count, n=n)


@pytest.mark.parametrize(
    "case", references.cases("one_link"), ids=lambda c: f"{c['N']}-{c['beta']}-{c['kind']}"
)
def test_stored_cases(case, kernels):
    assert abs(ch.log_one_link(references.case_matrix(case["S"])) - case["log_Z"]) < 1e-9


COUPLINGS = [(2, 2.4), (3, 6), (3, 12), (4, 11), (5, 17), (8, 44), (10, 69)]


@pytest.mark.parametrize("n, beta", COUPLINGS)
@pytest.mark.parametrize("spread, phase", [(0.5, 0), (5, 0), (0.2, math.pi)])
def test_value_and_mean_against_mpmath(n, beta, spread, phase):
    S = staple_sums(1, n, beta, spread)[0] * complex(math.cos(phase / n), math.sin(phase / n))
    E = samples.of_norm(samples.gaussian(n, n), 1)
    value, slope = exact(S, E)
    assert abs(ch.log_one_link(S) - value) < 1e-9
    assert abs(2 * (ch.one_link_mean(S) @ E).trace().real - slope) < 1e-8


@pytest.mark.parametrize("n, beta", COUPLINGS)
@pytest.mark.large
def test_invariance_for_any_sum_of_six_staples(n, beta):
    S = torch.cat([staple_sums(24, n, beta, spread) for spread in (0, 0.01, 0.3, 1, 2, 10)])
    S = (
        S
        * torch.exp(1j * math.pi / n * torch.linspace(0, 1, 4).double().repeat(len(S) // 4))[
            :, None, None
        ]
    )
    V, W = samples.group(2, len(S), n=n)
    assert (ch.log_one_link(V @ S @ W) - ch.log_one_link(S)).abs().max() < 1e-9
    assert (W @ ch.one_link_mean(V @ S @ W) @ V - ch.one_link_mean(S)).abs().max() < 1e-8


def test_the_closed_form_for_su2(backend):
    S = samples.gaussian(40, 2, 2) * torch.logspace(-3, 0.5, 40)[:, None, None]
    S[::4, :, 0] = 0
    z = (S.abs().square().sum((-2, -1)) + 2 * S.det().real).sqrt().cpu().numpy()
    expected = torch.tensor(scipy.special.iv(1, 2 * z) / z).log()
    assert (ch.log_one_link(S) - expected).abs().max() < 1e-9


@pytest.mark.parametrize("n", [2, 3, 4, 10])
def test_near_zero(n, kernels):
    zero, E = torch.zeros(n, n, dtype=torch.complex128), samples.gaussian(n, n)
    assert abs(ch.log_one_link(zero)) < 1e-12 and ch.one_link_mean(zero).abs().max() == 0
    if n > 2:
        close(torch.func.jvp(ch.one_link_mean, (zero,), (E,))[1], E.mH / n)


@pytest.mark.parametrize("values", [[1, 0, 0], [0.7, 0.7, 0], [0.5, 0.5, 0.5j], [0.6, 0.6, 0, 0]])
def test_degenerate_sources_against_monte_carlo(values):
    n = len(values)
    S = samples.group(n=n) * torch.tensor(values) @ samples.group(n=n)
    U = samples.group(50_000, n=n)
    weights = (2 * (U * S.mT).sum((-2, -1)).real).exp()
    noise = weights.square().mean().sqrt() / weights.mean() / math.sqrt(len(U))
    assert abs(ch.log_one_link(S) - weights.mean().log()) < 4 * noise
    assert (
        ch.one_link_mean(S) - (weights[:, None, None] * U).sum(0) / weights.sum()
    ).abs().max() < 4 * noise


@pytest.mark.parametrize("n, beta", [(2, 60), (3, 25), (3, 50), (3, 100), (5, 60)])
def test_large_couplings_are_right_or_refused(n, beta):
    for spread, phase in [(0.1, 0), (5, 0), (0.1, 1.5), (0.1, math.pi)]:
        S = staple_sums(1, n, beta, spread)[0] * complex(math.cos(phase / n), math.sin(phase / n))
        result = ch.log_one_link(S, check=False)
        if result.isnan():
            with pytest.raises(ValueError, match=r"log_one_link.*too large"):
                ch.log_one_link(S)
        else:
            with mpmath.workdps(150):
                assert abs(result - float(bessel_formula(mpmath.matrix(S.tolist())))) < 1e-9


@pytest.mark.parametrize(
    "S, message",
    [
        (torch.eye(11), "at most 10"),
        (torch.eye(1), "at least 2"),
        (1e30 * torch.eye(3), "too large"),
    ],
)
def test_limits(S, message):
    with pytest.raises(ValueError, match=message):
        ch.one_link_mean(S)


def test_the_third_derivative_at_a_singular_source(kernels):
    """The term in det(S)^3 vanishes there, but not its third derivative."""
    start = torch.diag(torch.tensor([1, 1, 0], dtype=torch.complex128))
    corner = torch.eye(3) - start

    def log_z(t):
        return ch.log_one_link(start + t * corner)

    t = torch.zeros((), dtype=torch.float64)
    found = torch.func.grad(torch.func.grad(torch.func.grad(log_z)))(t)
    with mpmath.workdps(90):
        apart, step = 1 + mpmath.mpf(10) ** -30, mpmath.mpf(10) ** -10
        values = [bessel_formula(mpmath.diag([1, apart, k * step])) for k in (-2, -1, 1, 2)]
        expected = (values[3] - 2 * values[2] + 2 * values[1] - values[0]) / (2 * step**3)
    assert abs(found - float(expected.real)) < 1e-9
