"""Open boundaries, and weights of plaquettes."""

import math
from pathlib import Path

import plain_boundaries as plain
import pytest
import samples
import torch
from catalogue import close, real_view
from scipy.special import iv

import torch_chexp as ch
from torch_chexp import lattice

OPEN = {"boundary": "open"}
large = pytest.mark.large


def with_leaving(U, value):
    V = U.clone()
    V[..., -1, -1, :, :] = value
    return V


def gradients(function, *inputs):
    """The value, and the gradients of a function of it."""
    inputs = [x.detach().requires_grad_() for x in inputs]
    value = function(*inputs)
    return value.detach(), *torch.autograd.grad(real_view(value).sin().sum(), inputs)


def agree(function, reference, *inputs, tolerance=1e-11):
    with torch.no_grad():
        alone = function(*inputs)
    expected = gradients(reference, *inputs)
    for x, y in zip((alone, *gradients(function, *inputs)), (expected[0], *expected), strict=True):
        close(x, y, tolerance)


def test_the_values_that_openqcd_logs(backend):
    path = Path(__file__).resolve().parents[3] / "shared" / "data" / "files" / "open.openqcd"
    if not path.exists() or backend == "executor":
        pytest.skip("../shared/data is absent, or the field too large")
    U = ch.io.load(path, **OPEN)
    energy = lattice.energy_density(U, per_site=True, **OPEN).sum()
    assert float(energy) == pytest.approx(3667.4332869487, abs=1e-9)
    assert float(lattice.energy_density(U, **OPEN)) == pytest.approx(energy.item() / (8**3 * 6))
    assert abs(float(lattice.topological_charge(U, **OPEN))) == pytest.approx(
        0.3206654992653, 1e-11
    )


# Blocks of lanes that divide the lattice, overlap, or share a vector with other lattices.
@pytest.mark.parametrize(
    "batch, extents, n",
    [
        ((), (3, 2, 1, 3), 3),
        ((2,), (2, 5), 2),
        ((), (3, 2), 5),
        pytest.param((), (16, 9), 1, marks=large),
        pytest.param((3,), (7, 8, 5), 2, marks=large),
    ],
)
def test_weighted_staples_and_action(batch, extents, n, backend):
    d = len(extents)
    U = samples.gaussian(*batch, *extents, d, n, n) / n
    w = torch.randn(*batch, *extents, d * (d - 1) // 2, dtype=torch.float64)
    close(lattice.staples(U, weights=w), plain.staples(U, w))
    agree(
        lambda U: lattice.wilson_action(U, 0.7, weights=w), lambda U: plain.action(U, 0.7, 0, w), U
    )


@large
@pytest.mark.parametrize(
    "shape", [(), (3,), (4, 1), (3, 1, 1, 3), (2, 1, 1, 1, 1), (2, 3, 2, 4, 3)]
)
@pytest.mark.parametrize("link_dim", [-3, 1])
def test_weights_broadcast_as_loop_traces_do(shape, link_dim, path):
    U, w = samples.group(2, 3, 2, 4, 3, n=2), torch.randn(shape, dtype=torch.float64)

    def moved(function):
        def call(U, w):
            if link_dim == 1:
                U, w = U.movedim(-3, 1), w.reshape((1,) * (5 - w.ndim) + shape).movedim(-1, 1)
            found = function(U, w)
            return found.movedim(1, -3) if link_dim == 1 and found.ndim > 1 else found

        return call

    agree(
        moved(lambda U, w: lattice.wilson_action(U, 0.7, link_dim, weights=w, **OPEN)),
        lambda U, w: plain.action(U, 0.7, 0, w, is_open=True),
        *(U, w),
    )
    agree(
        moved(lambda U, w: lattice.staples(U, link_dim, weights=w)),
        lambda U, w: plain.staples(U, w.expand(2, 3, 2, 4, 3)),
        *(U, w),
    )


@large
def test_parts_of_weighted_staples(path):
    U, w = samples.group(3, 2, 4, 3, n=2), torch.randn(3, 2, 4, 3, dtype=torch.float64)
    apart = lattice.staples(U, weights=w, summed=False)
    close(apart.sum(-3), plain.staples(U, w))
    close(lattice.staples(U, weights=w, direction=1), plain.staples(U, w)[..., 1, :, :])
    below = lattice.staples(U, summed=False)[..., 0, 3, :, :] * w[..., 1, None, None].roll(1, 2)
    close(apart[..., 0, 3, :, :], below)


@large
@pytest.mark.parametrize("extents", [(2, 3, 1, 4), (3, 2, 2), (3, 5)])
@pytest.mark.parametrize("c1", [0, -0.2])
def test_open_actions(extents, c1, path):
    U, beta = samples.group(2, *extents, len(extents), n=3), torch.tensor([0.5, 2.0]).double()
    agree(
        lambda U, beta: lattice.gauge_action(U, beta, c1, **OPEN),
        lambda U, beta: plain.action(U, beta, c1, is_open=True),
        *(U, beta),
    )
    cold = torch.eye(3, dtype=U.dtype).expand_as(U)
    share = plain.action(U, 1, is_open=True) / plain.action(0 * U, 1, is_open=True)
    close(lattice.plaquette(U, **OPEN), 1 - share)
    assert lattice.plaquette(with_leaving(cold, 0), **OPEN).tolist() == [1, 1]


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_densities(boundary, backend):
    U, is_open = samples.group(2, 1, 3, 4, 4, n=2), boundary == "open"
    for k, function in enumerate([lattice.energy_density, lattice.topological_charge]):
        expected = plain.densities(U, is_open)[k]
        close(function(U, boundary=boundary, per_site=True), expected)
        close(function(U.movedim(-3, 0), 0, boundary=boundary, per_site=True), expected)
        close(function(U, boundary=boundary), expected.sum() / (1 if k else 6 * (4 - 2 * is_open)))


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("extents, n", [((3, 4), 3), pytest.param((2, 3, 1, 3), 2, marks=large)])
def test_a_step_of_the_flow(extents, n, is_open, backend):
    d, boundary = len(extents), "open" if is_open else "periodic"
    U = samples.group(*extents, d, n=n)
    w, size = torch.rand(*extents, d * (d - 1) // 2).double(), torch.tensor(0.1).double()
    agree(
        lambda U, w, size: lattice.wilson_flow(U, size, 2, weights=w, boundary=boundary),
        lambda U, w, size: plain.flow(U, [size] * 2, 0, w, is_open),
        *(U, w, size),
    )


@large
@pytest.mark.parametrize("c1", [0, -0.2])
@pytest.mark.parametrize("extents", [(3, 4), (2, 3, 3)])
def test_the_adaptive_flow(extents, c1, path):
    d = len(extents)
    U, w = samples.group(*extents, d, n=2), torch.rand(*extents, d * (d - 1) // 2).double()
    time = torch.tensor(2**-7).double()  # which takes one step

    def flow(U, w, time):
        return lattice.gradient_flow(U, time, c1=c1, tolerance=1, weights=w, **OPEN)

    def reference(U, w, time):
        return plain.flow(U, [time], c1, w, is_open=True)

    agree(flow, reference, U, w, time)
    tangents = torch.randn_like(U), torch.randn_like(w), torch.ones_like(time)
    close(*(torch.func.jvp(f, (U, w, time), tangents)[1] for f in (flow, reference)))
    found = lattice.gradient_flow(U, 0.016, c1=c1, tolerance=1e-7, weights=4 * w, **OPEN)
    close(found, plain.flow(U, [0.002] * 8, c1, 4 * w, is_open=True), 1e-5)


@large
def test_an_open_lattice_flows_like_its_mirrored_double():
    """The doubled force is what makes the boundary a mirror."""
    U = with_leaving(samples.group(2, 3, 4, 3, n=3), 0)
    back = U.flip(2)[:, :, :-1].clone()
    back[..., -1, :, :] = U[:, :, :-1, -1].flip(2).mH
    double = torch.cat([U[:, :, :-1], back], 2)
    flowed = lattice.wilson_flow(double, 0.1, 5)[:, :, :4]
    close(lattice.wilson_flow(U, 0.1, 5, **OPEN), with_leaving(flowed, 0))
    close(2 * lattice.wilson_action(U, 1, **OPEN), lattice.wilson_action(double, 1))


def seeded():
    return torch.Generator().manual_seed(1)


def trajectory(U):
    def action(V):
        return lattice.wilson_action(V, 2.0, **OPEN)

    return lattice.hmc_step(U, action, length=0.1, steps=4, generator=seeded(), **OPEN)[0]


OPEN_CALLS = {
    "plaquette": lambda U: lattice.plaquette(U, **OPEN),
    "wilson_action": lambda U: lattice.wilson_action(U, 2, **OPEN),
    "gauge_action": lambda U: lattice.gauge_action(U, 2, -0.1, **OPEN),
    "energy_density": lambda U: lattice.energy_density(U, **OPEN),
    "topological_charge": lambda U: lattice.topological_charge(U, **OPEN),
    "flow_history": lambda U: torch.stack(lattice.flow_history(U, [0, 0.02], **OPEN)),
    "wilson_flow": lambda U: lattice.wilson_flow(U, 0.1, 1, **OPEN),
    "gradient_flow": lambda U: lattice.gradient_flow(U, 0.02, c1=-0.1, tolerance=1, **OPEN),
    "heatbath": lambda U: lattice.heatbath(U, 2, overrelaxation=1, generator=seeded(), **OPEN),
    "hmc_step": trajectory,
}


@large
@pytest.mark.parametrize("name", OPEN_CALLS)
def test_leaving_links_play_no_part(name):
    U, call = samples.group(2, 2, 2, 4, 4, n=2), OPEN_CALLS[name]

    def results(value):
        given = with_leaving(U, value).requires_grad_()
        found = call(given)
        if found.shape == U.shape:
            torch.testing.assert_close(
                found[..., -1, -1, :, :], given[..., -1, -1, :, :], rtol=0, atol=0, equal_nan=True
            )
            found = with_leaving(found, 0)
            assert not torch.allclose(found, with_leaving(U, 0))
        if not found.requires_grad:
            return [found]
        (gradient,) = torch.autograd.grad(real_view(found).sin().sum(), given)
        assert not gradient[..., -1, -1, :, :].any()
        return found.detach(), gradient

    for value in U[..., 0, 0, :, :], math.nan:
        for x, y in zip(results(value), results(0), strict=True):
            close(x, y, 1e-13)


@large
@pytest.mark.parametrize("method", ["heatbath", "hmc"])
def test_open_plaquettes_in_two_dimensions_are_independent(method, path):
    """Each has the mean I_2(b) / I_1(b), for b = beta times its weight."""
    chains, w = (
        1500,
        torch.tensor([[0.0, 0.5, 1.0, 7.0], [2.0, -1.0, 1.5, 7.0]]).double()[..., None],
    )
    U = with_leaving(samples.group(chains, 2, 4, 2, n=2), 0)
    if method == "hmc" and path == "portable":
        pytest.skip("the trajectory is the same code")
    for _ in range(12):
        if method == "heatbath":
            U = lattice.heatbath(U, 1.5, overrelaxation=1, weights=w, **OPEN)
        else:
            U = lattice.hmc_step(
                U, lambda U: lattice.wilson_action(U, 1.5, weights=w, **OPEN), length=2.5, steps=5
            )[0]
    found = lattice.loop_traces(U, [[(0, 1), (1, 1), (0, -1), (1, -1)]]).real.mean(0)[:, :3].cpu()
    b = 1.5 * w[:, :3].cpu().numpy() + 1e-9
    assert (found - torch.tensor(iv(2, b) / iv(1, b)).cpu()).abs().max() < 4 * 0.5 / chains**0.5


def test_overrelaxation_keeps_the_weighted_action(backend):
    U, w = samples.group(2, 2, 4, 3, n=2), torch.randn(2, 2, 4, 3).double()
    first, more = (
        lattice.heatbath(
            U,
            2,
            overrelaxation=k,
            weights=w,
            generator=torch.Generator(U.device).manual_seed(1),
            **OPEN,
        )
        for k in (0, 1)
    )
    assert not torch.allclose(first, more)
    close(*(plain.action(x, 1, 0, w, is_open=True) for x in (first, more)))


def test_misuse():
    U = samples.group(2, 2, 2, n=2)
    for boundary in "Open", None, True, "schroedinger":
        with pytest.raises(
            ch.DomainError, match=r'wilson_action: boundary is .*"periodic" or "open"'
        ):
            lattice.wilson_action(U, 1, boundary=boundary)
    with pytest.raises(ch.DomainError, match=r"energy_density: .* must be at least 3"):
        lattice.energy_density(U, **OPEN)
    with pytest.raises(ch.DomainError, match=r"plaquette: .* must be at least 2"):
        lattice.plaquette(U[:, :1], **OPEN)
    with pytest.raises(ch.DomainError, match=r"weights has shape \(2, 2\).* to \(2, 2, 1\)"):
        lattice.staples(U, weights=torch.ones(2, 2))
    with pytest.raises(TypeError, match="heatbath: weights must be real"):
        lattice.heatbath(U, 1, weights=torch.ones(1, dtype=torch.complex64))
    with pytest.warns(UserWarning, match="times the largest weight exceeds 0.314"):
        lattice.wilson_flow(U, 0.1, 1, weights=4.0)
