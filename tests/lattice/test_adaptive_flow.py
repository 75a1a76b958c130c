"""The gradient flow with step-size control."""

import math

import plain_paths
import pytest
import samples
import torch
from catalogue import close, real_view
from recording import allocations

import torch_chexp as ch
from torch_chexp import lattice
from torch_chexp.lattice._fields import Field, Kind, Layout
from torch_chexp.lattice._smearing import integration
from torch_chexp.lattice._smearing.checkpoints import Checkpoints

large = pytest.mark.large


@large
@pytest.mark.parametrize("c1", [0.0, -1 / 12, -1.4088])
def test_the_error_follows_the_tolerance(c1):
    U, time = samples.group(3, 2, 4, 3, n=3), 0.3 / (1 - 8 * c1)
    expected = plain_paths.gradient_flow(U, time, c1, steps=150)
    for tolerance in 1e-3, 1e-5, 1e-7:
        error = (lattice.gradient_flow(U, time, c1=c1, tolerance=tolerance) - expected).abs().max()
        assert tolerance / 100 < error < 3 * tolerance


@pytest.mark.parametrize("c1", [0.0, -0.2])
def test_gradients_in_links_time_and_c1(c1, path):
    point = samples.group(2, 3, 2, n=2), *torch.tensor([0.04, c1], dtype=torch.float64)
    G = torch.randn_like(point[0])

    def results(function):
        inputs = [x.clone().requires_grad_() for x in point]
        value = function(*inputs)
        return value, *torch.autograd.grad(value, inputs, G)

    found = results(lambda U, time, c1: lattice.gradient_flow(U, time, c1=c1))
    for result, wanted in zip(found, results(lambda *x: plain_paths.gradient_flow(*x, steps=8))):
        close(result, wanted, 2e-5)


@large
def test_gradients_are_those_of_the_steps_taken():
    point = samples.group(2, 2, 2, 2, n=2), *torch.tensor([[0.3, 0.1], [-0.1, 0]]).double()
    assert torch.autograd.gradcheck(
        lambda U, time, c1: lattice.gradient_flow(U, time, c1=c1, tolerance=1e-2),
        [x.clone().requires_grad_() for x in point],
        atol=1e-8,
        rtol=1e-6,
        check_forward_ad=True,
        fast_mode=True,
    )


@large
@pytest.mark.parametrize("count", [1, 2, 3, 10, 144, 1000])
def test_checkpoints_give_every_state_and_hold_few(count):
    fields = [Field(torch.tensor([k]), Kind.SCALARS, Layout(2)) for k in range(count)]
    remade = []

    def advance(V, k):
        remade.append(k)
        return V.like(V.tensor + 1)

    checkpoints = Checkpoints(advance)
    for V in fields:
        checkpoints.append(V)
    found = [(k, int(V.tensor), V) for k, V in checkpoints.backwards()][::-1]
    assert [x[:2] for x in found] == [(k, int(V.tensor)) for k, V in enumerate(fields)]
    assert len({x[2] for x in found}) < 2 * math.sqrt(count) and len(set(remade)) == len(remade)


@large
@pytest.mark.parametrize("c1", [0.0, -0.125])
def test_the_gradient_holds_few_fields(c1, monkeypatch):
    U, (G, H) = samples.group(16, 16, 2, n=2), samples.gaussian(2, 16, 16, 2, 2, 2)
    flow = lambda U: lattice.gradient_flow(U, 9 / (1 - 8 * c1), c1=c1, tolerance=1)  # noqa: E731
    # The forward mode records all steps, and so shares nothing with the checkpoints.
    tangent = torch.func.jvp(flow, (U,), (H,))[1]
    V, steps, append = flow(U.requires_grad_()), [], Checkpoints.append
    monkeypatch.setattr(Checkpoints, "append", lambda *x: steps.append(append(*x)))
    peak = allocations(lambda: V.backward(G)).cumsum(0).max() / U.nbytes
    assert len(steps) > 30 and peak < 2 * math.sqrt(len(steps)) + (10 if c1 else 6)
    close((U.grad.conj() * H).real.sum(), (G.conj() * tangent).real.sum())


@large
def test_without_rectangles_it_is_the_wilson_flow():
    U = samples.group(3, 4, 2, 3, 4, n=3)
    expected = lattice.wilson_flow(U, 0.002, 250)
    close(lattice.gradient_flow(U, 0.5), expected, 1e-6)
    close(lattice.gradient_flow(U.movedim(-3, 0), 0.5, link_dim=0), expected.movedim(-3, 0), 1e-6)


@large
def test_each_chain_takes_its_own_steps():
    U = torch.stack([ch.expm_su(size * samples.algebra(4, 3, 2, n=3)) for size in (2, 0.01, 1, 1)])
    times, c1 = torch.tensor([0.5, 2, 0, 0.1]), torch.tensor([0, -0.3, 0.05, 0])
    U[3, 0, 0, 0, 0, 0] = math.nan
    together = lattice.gradient_flow(U, times, c1=c1)
    for k in range(3):
        close(together[k], lattice.gradient_flow(U[k], times[k], c1=c1[k]), 1e-15)
    assert torch.equal(together[2], U[2]) and together[3].isnan().any()


@large
@pytest.mark.parametrize("c1", [0.0, -1.4088])
def test_a_long_flow_in_single_precision_is_stable_and_stays_on_the_group(c1):
    U = ch.expm_su(0.3 * samples.algebra(4, 4, 4, 4, 4, n=2))
    V = lattice.gradient_flow(U.to(torch.complex64), 6 / (1 - 8 * c1), c1=c1)
    samples.assert_special_unitary(V, 20)
    close(V.to(U), lattice.gradient_flow(U, 6 / (1 - 8 * c1), c1=c1, tolerance=1e-7), 1e-5)


def test_the_derivative_at_time_zero_is_the_force():
    U, time = samples.group(3, 2, 2, n=3), torch.zeros((), dtype=torch.float64)
    value, slope = torch.func.jvp(lambda t: lattice.gradient_flow(U, t), (time,), (time + 1,))
    assert torch.equal(real_view(value), real_view(U))
    close(slope, samples.traceless_antihermitian(lattice.staples(U) @ U.mH) @ U)


def test_what_would_never_end_is_refused(monkeypatch):
    U = samples.group(2, 2, 2, n=2)
    for time in math.inf, math.nan, 1e9:
        with pytest.raises(ch.DomainError, match=r"gradient_flow: time .* 100000 steps"):
            lattice.gradient_flow(U, time)
    for tolerance in 0, -1, math.nan, 1e-20:
        with pytest.raises(ch.DomainError, match="gradient_flow: tolerance is"):
            lattice.gradient_flow(U, 1, tolerance=tolerance)
    with pytest.raises(TypeError, match="gradient_flow: tolerance is None"):
        lattice.gradient_flow(U, 1, tolerance=None)
    with pytest.raises(ch.DomainError, match="links are unitary"):
        lattice.gradient_flow(1e4 * U, 1)
    monkeypatch.setattr(integration, "MAX_STEPS", 10)
    with pytest.raises(ch.DomainError, match="more than 10 steps; raise it"):
        lattice.gradient_flow(U, 1)
