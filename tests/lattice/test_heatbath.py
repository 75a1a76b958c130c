import math

import numpy as np
import plain_lattice
import pytest
import samples
import scipy.integrate
import scipy.special
import scipy.stats
import torch
from catalogue import close
from references import eps

import torch_chexp as ch
from torch_chexp import lattice
from torch_chexp._runtime import native


def sweep(U, beta, seed=0, **options):
    generator = torch.Generator(U.device).manual_seed(seed)
    return lattice.heatbath(U, beta, generator=generator, **options)


def cylinders(*batch, n, dtype=torch.complex128):
    """Cold 4 x 4 fields, cut open by zero links. Their other 12 plaquettes are independent."""
    U = torch.eye(n, dtype=dtype).repeat(*batch, 4, 4, 2, 1, 1)
    U[..., -1, 1, :, :] = 0
    return U


def exact_plaquette(n, beta):
    """From the one-plaquette integral, sum_m det I_{m + i - j}(beta / n)."""
    orders = np.arange(-60, 61)[:, None, None] + np.arange(n)[:, None] - np.arange(n)
    bessel = scipy.special.ive(orders, beta / n)
    slope = (scipy.special.ive(orders - 1, beta / n) + scipy.special.ive(orders + 1, beta / n)) / 2
    rows = np.arange(n)[:, None]
    change = sum(np.linalg.det(np.where(rows == k, slope, bessel)).sum() for k in range(n))
    return change / np.linalg.det(bessel).sum() / n


def assert_mean(chains, expected, further_variance=0.0):
    assert (
        abs(chains.mean() - expected) < 4 * (chains.var() / len(chains) + further_variance) ** 0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n, overrelaxation", [(2, 0), (3, 0), (3, 2), (4, 1), (5, 0)])
def test_two_dimensions_give_the_exact_plaquette(n, overrelaxation, dtype):
    betas = n * n * torch.tensor([0, 0.02, 0.4, 1, 4, 20, -0.3], dtype=torch.float64)
    U, total = cylinders(48, len(betas), n=n, dtype=dtype), 0
    for k in range(100):
        U = lattice.heatbath(U, betas, overrelaxation=overrelaxation)
        total += (k >= 30) * lattice.plaquette(U).double() * 16 / 12 / 70
    for chains, beta in zip(total.T, betas.tolist()):
        assert_mean(chains, exact_plaquette(n, beta))


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0.3, 1.5, 2.5, 30, 1e6, -2])
def test_su2_plaquettes_have_the_exact_distribution(beta):
    U = cylinders(2000, n=2)
    for _ in range(25):
        U = lattice.heatbath(U, beta)
    first, second = U.unbind(-3)
    loops = first @ second.roll(-1, 1) @ (second @ first.roll(-1, 2)).mH
    cosines = math.copysign(0.5, beta) * loops[:, :, :-1].diagonal(0, -2, -1).sum(-1).real
    angles = np.linspace(0, min(math.pi, 10 / abs(beta) ** 0.5), 20001)
    density = np.sin(angles) ** 2 * np.exp(abs(beta) * (np.cos(angles) - 1))
    cdf = scipy.integrate.cumulative_trapezoid(density, initial=0)
    uniform = np.interp(cosines.acos().flatten(), angles, cdf / cdf[-1])
    assert scipy.stats.kstest(uniform, "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("n, beta", [(2, 2.3), (3, 6.5)])
def test_four_dimensions_agree_with_hmc(n, beta):
    def history(step):
        U, values = torch.eye(n, dtype=torch.complex128).repeat(32, 4, 2, 2, 4, 4, 1, 1), []
        for _ in range(20):
            U = lattice.heatbath(U, beta)  # HMC accepts nothing from a cold start
        for _ in range(60):
            U = step(U)
            values.append(torch.stack([lattice.plaquette(U), lattice.energy_density(U)]))
        return torch.stack(values[20:]).mean(0)

    def trajectory(U):
        V, accepted, _ = lattice.hmc_step(U, lambda U: lattice.wilson_action(U, beta), steps=5)
        assert accepted.sum() > 16
        return V

    ours = history(lambda U: lattice.heatbath(U, beta, overrelaxation=1))
    for chains, others in zip(ours, history(trajectory)):
        assert_mean(chains, others.mean(), others.var() / len(others))


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize(
    "extents, n", [((2, 6), 2), ((10, 6), 3), ((2, 4, 2), 4), ((2, 2, 2, 2), 3), ((2, 2), 7)]
)
def test_kernels_agree_with_the_portable_path(extents, n, dtype, kernels):
    U = torch.linalg.matrix_exp(samples.algebra(2, *extents, len(extents), n=n) / (2 * n)).to(dtype)
    # On a disordered field, overrelaxation would magnify the rounding errors many thousand times.
    for beta, overrelaxation in ([0.5 * n, -2 * n], 0), ([2 * n * n, 9 * n * n], 1):
        with native.forced("portable"):
            expected = sweep(U, beta, overrelaxation=overrelaxation)
        close(sweep(U, beta, overrelaxation=overrelaxation), expected, 2e3 * eps(dtype))


@pytest.mark.parametrize("n", [2, 3, 4])
def test_overrelaxation_keeps_the_action(n, path):
    U = samples.group(2, 4, 2, 4, 3, n=n)
    plain, relaxed = sweep(U, 5.0), sweep(U, 5.0, overrelaxation=3)
    close(*(plain_lattice.wilson_action(V, 1.0) for V in (relaxed, plain)), 1e-14)
    assert torch.linalg.matrix_norm(relaxed - plain).mean() > 0.5


@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_links_stay_unitary_and_keep_their_determinants(dtype, path):
    start = samples.group(2, 4, 4, 2, n=3)
    start[:, -1, :, 0] *= -1
    start[:, :, -1, 1] *= torch.tensor([0, 0.6 + 0.8j], dtype=start.dtype)[:, None, None, None]
    U = (start * (1 + 1e-4)).to(dtype)
    given = U.clone()
    V = sweep(U, 6.0, overrelaxation=2).to(start.dtype)
    assert torch.equal(U, given) and torch.equal(V == 0, start == 0)
    assert (V.mH @ V - start.mH @ start).abs().max() < 30 * eps(dtype)
    assert (V.det() - start.det()).abs().max() < 50 * eps(dtype)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1.2])
def test_a_bad_link_spoils_only_its_chain(bad, path):
    U = samples.group(3, 2, 4, 2, n=3)
    expected = sweep(U, 6.0)
    U[1, 0, 2, 1] *= bad
    V = sweep(U, 6.0, check=False)
    assert V[1, 0, 2, 1].isnan().all() and torch.equal(V[::2], expected[::2])


@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_extreme_couplings(dtype, path):
    U = samples.group(5, 4, 4, 2, n=2).to(dtype)
    V = sweep(U, [math.nan, math.inf, 1e30, 1e-40, 0])
    assert V[0].isnan().all() and V[1:].isfinite().all()
    assert (lattice.plaquette(V[1:3]) > 0.7).all()


def test_the_generator_decides_in_every_layout(path):
    U, state = samples.group(4, 4, 4, 2, n=3).contiguous(), torch.get_rng_state()
    expected = sweep(U, 4.0)
    assert torch.equal(state, torch.get_rng_state())
    assert (sweep(U, 4.0, seed=1) != expected).all()
    moved = sweep(U.movedim(3, 1).contiguous(), 4.0, link_dim=1)
    assert moved.is_contiguous()
    views = U.mT.contiguous().mT, U.conj().resolve_conj().conj(), U.clone().requires_grad_()
    for V in (moved.movedim(1, 3), *(sweep(view, torch.tensor(4)) for view in views)):
        close(V, expected, 1e-13)
        assert not V.requires_grad
    close(sweep(U[0], 4.0), expected[0], 1e-13)
    close(sweep(U.view(2, *[1] * 11, 2, *U.shape[1:]), 4.0).view_as(U), expected, 1e-13)
    assert sweep(U[:0], 4.0).shape == U[:0].shape


def test_equal_chains_get_different_numbers(path):
    V = sweep(samples.group(2, 2, 2, n=2).expand(2, -1, -1, -1, -1, -1), 1.0)
    assert (V[0] != V[1]).all()


@pytest.mark.large
@pytest.mark.parametrize("shape", [(37, 4, 4, 2), (46, 34, 2), (6, 10, 6, 4, 4)])
def test_the_same_bits_for_any_threads(shape):
    U, before, results = samples.group(*shape, n=3), torch.get_num_threads(), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(sweep(U, 5.0, overrelaxation=1))
    torch.set_num_threads(before)
    assert torch.equal(*results)


@pytest.mark.slow
def test_under_compile_and_vmap():
    U = samples.group(2, 4, 2, n=3).repeat(3, 1, 1, 1, 1, 1)
    betas = torch.tensor([0.0, 300, 300], dtype=torch.float64)
    torch.compiler.reset()
    for function, repeats in [
        (torch.compile(lattice.heatbath, fullgraph=True), False),
        (torch.vmap(lattice.heatbath, randomness="different"), False),
        (torch.vmap(lattice.heatbath, randomness="same"), True),
    ]:
        V = function(U, betas)
        assert (lattice.plaquette(V) > 0.5).tolist() == [False, True, True]
        assert torch.equal(V[1], V[2]) == repeats and not torch.equal(V, function(U, betas))
    with pytest.raises(RuntimeError, match="randomness"):
        torch.vmap(lattice.heatbath)(U, betas)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda U: lattice.heatbath(U[:, :3], 1.0), "odd extent"),
        (lambda U: lattice.heatbath(U[:, :, :1], 1.0), "odd extent"),
        (lambda U: lattice.heatbath(U, torch.ones(4, 4)), "beta has shape"),
        (lambda U: lattice.heatbath(U, 1j), "beta must be real"),
        (lambda U: lattice.heatbath(U, 1.0, overrelaxation=-1), "overrelaxation is -1"),
        (lambda U: lattice.heatbath(U, 1.0, overrelaxation=0.5), "overrelaxation is 0.5"),
        (lambda U: lattice.heatbath(U[..., :1, :1], 1.0, group="su"), "N = 1"),
        (lambda U: lattice.heatbath(U, 1.0, generator=5), "generator is 5"),
        (lambda U: lattice.heatbath(1.1 * U, 1.0), "neither unitary nor zero"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ch.DomainError), match=f"lattice.heatbath: .*{message}"):
        call(samples.group(4, 4, 4, 2, n=2))
