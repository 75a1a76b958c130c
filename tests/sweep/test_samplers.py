"""The functions that draw random numbers. Each result must keep the identities of the group, and be
what plain torch makes of the same numbers. Their distributions are tested with each function."""

import math
import random

import families
import plain_boundaries
import plain_lattice
import pytest
import samples
import torch
from lattice_cases import Lattices
from problem import Setting

import torch_chexp as ch
from torch_chexp import lattice
from torch_chexp._runtime import native

pytestmark = pytest.mark.large
sizes = pytest.mark.parametrize("n", [2, 3, 4, 7])
precisions = pytest.mark.parametrize("single", [True, False])


def seeded(function, *args, **options):
    generator = torch.Generator(torch.get_default_device()).manual_seed(5)
    return function(*args, generator=generator, **options)


def errors(result, expected):
    return (result - expected).abs().amax((-2, -1)).flatten()


@sizes
@precisions
def test_random_matrices(n, single, kernels):
    dtype = torch.complex64 if single else torch.complex128
    A, U = (seeded(f, 4000, n=n, dtype=dtype) for f in (ch.su.random_algebra, ch.su.random_group))
    eps = torch.finfo(dtype).eps
    assert errors(A, samples.traceless_antihermitian(A)).max() < 8 * eps
    samples.assert_special_unitary(U, 8)
    with native.forced("portable"):
        assert errors(A, seeded(ch.su.random_algebra, 4000, n=n, dtype=dtype)).max() < 1000 * eps
        # Gaussian rows may be nearly dependent.
        assert errors(U, seeded(ch.su.random_group, 4000, n=n, dtype=dtype)).max() < 1e4 * eps


@pytest.mark.parametrize("n", [1, 2, 3, 7])
@precisions
def test_random_unitary_matrices(n, single, kernels):
    options = {"n": n, "dtype": torch.complex64 if single else torch.complex128, "group": "u"}
    eps = torch.finfo(options["dtype"]).eps
    for f in ch.su.random_algebra, ch.su.random_group:
        found = seeded(f, 1000, **options)
        with native.forced("portable"):
            assert errors(found, seeded(f, 1000, **options)).max() < 1e4 * eps
    assert errors(found @ found.mH, torch.eye(n)).max() < 8 * eps


@pytest.mark.parametrize("n", [2, 3, 4])
def test_random_heat_kernel(n, kernels):
    t = families.decades(200, 1e-3, 100).to(torch.get_default_device())
    t[:100], t[-3:] = t[:100].sort().values, torch.tensor([0, math.inf, 1e-300])
    options = {"n": n, "dtype": torch.complex128}
    U = seeded(ch.su.random_heat_kernel, 200, 20, t=t, **options)
    samples.assert_special_unitary(U, 16)
    found = seeded(ch.su.random_heat_kernel, 200, t=t, **options)
    with native.forced("portable"):
        assert errors(found, seeded(ch.su.random_heat_kernel, 200, t=t, **options)).max() < 1e-11


def with_boundaries(n, single):
    """Fields whose links have phases of every size, with a last field that also has zeros."""
    random.seed(n + single)
    setting = Setting(n, 2000, single)
    with torch.device("cpu"):
        x = Lattices(setting, even=True, unitary=True)
        angles = families.decades(
            x.U[..., 0, 0].numel(), setting.by_precision(1e-4, 1e-12), math.pi
        )
        angles = angles.view(x.U.shape[:-2]) * (torch.rand(x.U.shape[:-2]) < 0.3)
        U = x.U * torch.exp(1j * angles)[..., None, None]
        U[-1, 0] = 0
    return x, setting.narrowed(U).to(torch.get_default_device())


def assert_same_determinants(V, U):
    V, U, n, eps = V.cdouble(), U.cdouble(), U.shape[-1], torch.finfo(U.dtype).eps
    assert (torch.linalg.det(V) - torch.linalg.det(U)).abs().max() < 16 * n * eps
    assert errors(V @ V.mH, U @ U.mH).max() < 16 * n * eps


@sizes
@precisions
def test_heatbath(n, single, kernels):
    x, U = with_boundaries(n, single)
    beta = x.numbers(0.01, 100).to(U.device)

    def sweep(U, **options):
        return seeded(x.field_of, lattice.heatbath, beta, check=False, **options)(U)

    V, relaxed = sweep(U), sweep(U, overrelaxation=1)
    assert_same_determinants(V, U), assert_same_determinants(relaxed, U)
    actions = [plain_lattice.wilson_action(W.cdouble(), 1 / U[0].numel()) for W in (V, relaxed)]
    eps = torch.finfo(U.dtype).eps
    assert (actions[0] - actions[1]).abs().max() < 4 * eps
    with native.forced("portable"):
        # Rounding may turn a rejection, and a flat subgroup magnifies it.
        assert errors(V, sweep(U)).quantile(0.75) < 1000 * eps
    U[0, 0] *= 2
    spoilt = sweep(U)
    assert spoilt[0].isnan().any() and torch.equal(spoilt[1:], V[1:])


@pytest.mark.parametrize("n", [1, 2, 3])
@precisions
def test_unitary_heatbath(n, single, kernels):
    x, U = with_boundaries(n, single)
    beta, eps = x.numbers(0.01, 100).to(U.device), torch.finfo(U.dtype).eps

    def sweep(**options):
        return seeded(x.field_of, lattice.heatbath, beta, group="u", **options)(U)

    V, relaxed = sweep(), sweep(overrelaxation=1)
    assert errors(V @ V.mH, U @ U.mH).max() < 16 * n * eps and errors(V, relaxed).mean() > 0.1
    actions = [plain_lattice.wilson_action(W.cdouble(), 1 / U[0].numel()) for W in (V, relaxed)]
    assert (actions[0] - actions[1]).abs().max() < 4 * eps
    with native.forced("portable"):
        assert errors(V, sweep()).quantile(0.75) < 1000 * eps


@sizes
@precisions
def test_weighted_heatbath(n, single, kernels):
    x, U = with_boundaries(n, single)
    w = torch.randn(x.count, *x.extents, x.d * (x.d - 1) // 2).to(U.real)
    given = {"weights": x.to_layout(w, -1), "boundary": "open", "check": False}

    def sweep(**options):
        return seeded(x.field_of, lattice.heatbath, 3.0, **given, **options)(U)

    V, relaxed = sweep(), sweep(overrelaxation=1)
    assert_same_determinants(V, U)
    before, after = (
        plain_boundaries.action(W.cdouble(), 1 / U[0].numel(), 0, w, is_open=True)
        for W in (V, relaxed)
    )
    eps = torch.finfo(U.dtype).eps
    assert (before - after).abs().max() < 4 * eps and errors(V, relaxed).mean() > 0.1
    with native.forced("portable"):
        assert errors(V, sweep()).quantile(0.75) < 1000 * eps


@sizes
@precisions
def test_hmc(n, single, kernels):
    x, U = with_boundaries(n, single)

    def trajectory(action):
        def of_layout(V):
            return action(x.from_layout(V), 2.0)

        options = {"length": 0.1, "steps": 2, "link_dim": x.link_dim}
        V, _, delta_h = seeded(lattice.hmc_step, x.to_layout(U), of_layout, **options)
        return x.from_layout(V), delta_h

    V, delta_h = trajectory(lattice.wilson_action)
    assert_same_determinants(V, U)
    assert (V != U).flatten(1).any(1).double().mean() > 0.5
    assert delta_h.abs().max() < 2e-5 * U[0].numel()
    with native.forced("portable"):
        expected, _ = trajectory(plain_lattice.wilson_action)
    assert errors(V, expected).max() < 100 * torch.finfo(U.dtype).eps
