"""The heat kernel, against its sums in mpmath and its exact moments."""

import functools
import math
import warnings

import pytest
import samples
import torch
from catalogue import close
from plain_generative import basis, heat_kernel

import torch_chexp as ch
from torch_chexp import su

DOUBLE = {"dtype": torch.complex128}


def spectra(n, t):
    """At and near the identity and the centre, with equal angles, and on the logarithm's cut."""
    noise = torch.linspace(-1, 1, n, dtype=torch.float64, device="cpu") ** 3
    centre = 2 * math.pi * ((torch.arange(n, device="cpu") >= n // 2).double() - (n - n // 2) / n)
    rows = [0 * noise, 1e-7 * noise, noise.sign().clamp(min=0), 2 * noise, math.pi * noise]
    rows += [centre, centre + min(t, 4) / 50 * noise.flip(0)]
    return torch.stack([x - x.mean() for x in rows])


@functools.cache
def expected_at(n, t):
    found = [heat_kernel(x.tolist(), t) for x in spectra(n, t)]
    return [torch.tensor(x, dtype=torch.float64, device="cpu") for x in zip(*found)]


@pytest.mark.parametrize(
    "n, t",
    [(n, t) for n in (2, 3) for t in (1e-4, 0.3, 3.9, 4.0, 100)] + [(4, 1e-4), (4, 0.9), (4, 30)],
)
def test_density_score_and_rate(n, t, backend):
    angles, V = spectra(n, t).to(torch.get_default_device()), samples.group(7, n=n)
    value, slopes, rate = (x.to(angles) for x in expected_at(n, t))
    U = V * torch.exp(1j * angles)[:, None] @ V.mH
    times = torch.full((7,), t, dtype=torch.float64, requires_grad=True)
    found = su.heat_kernel_log_density(U, times)
    close(found, value, 1e-12), close(torch.autograd.grad(found.sum(), times)[0], rate, 1e-11)
    # On the cut, the rounding of U alone changes the score by eps (4 pi / t)^2.
    close(su.heat_kernel_score(U, t), V * (0.5j * slopes)[:, None] @ V.mH, 1e-11 + 1e-14 / t)


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("t", [1e-3, 0.7, 3.9, 9.0])
def test_the_heat_equation_holds_at_repeated_eigenvalues(n, t, path):
    V, T = samples.group(7, n=n), basis(n)
    U = V * torch.exp(1j * spectra(n, t).to(V.device))[:, None] @ V.mH
    times = torch.full((7,), t, dtype=torch.float64, requires_grad=True)
    x = torch.zeros(7, len(T), dtype=torch.float64, requires_grad=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        value = su.heat_kernel_log_density(su.update(U, (x[..., None, None] * T).sum(1)), times)
        slopes, rate = torch.autograd.grad(value.sum(), (x, times), create_graph=True)
        rows = [torch.autograd.grad(y, x, retain_graph=True)[0] for y in slopes.sum(0)]
    laplacian = torch.stack(rows, 1).diagonal(0, 1, 2).sum(1)
    size = laplacian.abs() + slopes.square().sum(1) + rate.abs().max() * 1e-3
    assert ((laplacian + slopes.square().sum(1) - 2 * rate).abs() < 1e-8 * size).all()
    close((slopes[..., None, None] * T).sum(1), su.heat_kernel_score(U, t), 1e-9)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_the_two_sums_meet(n):
    U = samples.group(200, n=n)
    for function in su.heat_kernel_log_density, su.heat_kernel_score:
        close(function(U, 4.0), function(U, 4 - 1e-15), 1e-12)


def test_a_third_derivative_warns_at_a_tie():
    def along(s):
        return su.heat_kernel_log_density(ch.expm_su(s * X) @ U, 0.5)

    X, U = samples.algebra(n=3), ch.expm_su(1e-9 * samples.algebra(n=3))
    with pytest.warns(UserWarning, match="heat_kernel_score: .*repeated"):
        torch.func.grad(torch.func.grad(torch.func.grad(along)))(torch.zeros(()).double())


@pytest.mark.large
@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("t", [1e-4, 0.5, 2.2, 3.1, 4.5, 100])
def test_samples_have_the_exact_moments(n, t):
    """Those of the characters of the fundamental, adjoint and symmetric representations."""
    count = 20000
    U = su.random_heat_kernel(count, n=n, t=t, **DOUBLE)
    samples.assert_special_unitary(U, 16)
    trace, of_square = (x.diagonal(0, 1, 2).sum(1) for x in (U, U @ U))
    for values, dimension, casimir in [
        (trace.real, n, (n * n - 1) / (2 * n)),
        (trace.abs() ** 2 - 1, n * n - 1, n),
        ((trace**2 + of_square).real / 2, n * (n + 1) / 2, (n - 1) * (n + 2) / n),
    ]:
        mean = dimension * math.exp(-t * casimir / 2)
        assert abs(values.mean() - mean) < 4.5 * values.std() / count**0.5
    # The eigenvectors are uniform, so the mean is a multiple of the identity.
    off = U.mean(0) - trace.mean() / n * torch.eye(n)
    assert (off.abs() < 4.5 * U.std(0) / count**0.5).all()


def test_each_sample_may_have_its_time():
    t = torch.tensor([0.0, 0.01, 50.0, -1.0, math.nan])
    U = su.random_heat_kernel(5, 400, 2, n=3, t=t)
    assert torch.equal(U[0], torch.eye(3).expand(400, 2, 3, 3).to(U)) and U[3:].isnan().all()
    means = U[1:3].diagonal(0, -2, -1).real.mean((1, 2, 3))
    torch.testing.assert_close(means, torch.exp(-t[1:3] * 2 / 3), atol=0.03, rtol=0)
    each = torch.stack([su.heat_kernel_score(x, y) for x, y in zip(U[1:3, :3, 0], t[1:3])])
    for shape in (2,), (2, 1), (2, 1, 1, 1):
        close(su.heat_kernel_score(U[1:3, :3, 0], t[1:3].view(shape)), each, 0)
    with pytest.raises(ch.DomainError, match="both the first and the last"):
        su.heat_kernel_score(U[1:3], t[1:3])


@pytest.mark.parametrize("f", [su.heat_kernel_log_density, su.heat_kernel_score])
def test_outside_the_domain(f, path):
    U = samples.group(3, n=2)
    for matrices, t, message in [
        (U, 0.0, "t is 0.0"),
        (U, torch.tensor([math.nan, 1, -1]), r"t is -1 at index \(2,\)"),
        (U, torch.ones(2), "t has shape"),
        (U * 2, 1.0, "not in SU"),
        (samples.group(n=5), 1.0, "limited to N = 2 to 4"),
    ]:
        with pytest.raises(ch.DomainError, match=rf"su\.{f.__name__}: .*{message}"):
            f(matrices, t)
    found = f(U, torch.tensor([0.0, math.inf, math.nan]), check=False)
    assert found[::2].isnan().all() and not found[1].any()
