"""The history of a flow, and the scales that follow from it."""

import math

import plain_boundaries as plain
import pytest
import samples
import torch
from catalogue import close
from scipy.optimize import brentq

import torch_chexp as ch
from torch_chexp import lattice

pytestmark = pytest.mark.large


def test_milcs_values(milc):
    energy, charge = lattice.flow_history(milc("l4448"), [0, 0.5, 0.9])
    assert energy.shape == charge.shape == (3, 8)
    # MILC's step of 0.1 errs by up to 1e-3.
    assert energy.mean(-1).tolist() == pytest.approx([2.08881, 0.278088, 0.0989867], rel=1e-3)
    assert charge.sum(-1).tolist() == pytest.approx([0.0955429, 0.00570391, 0.000886915], abs=2e-5)


@pytest.mark.parametrize("c1, boundary", [(0, "periodic"), (0, "open"), (-0.331, "open")])
def test_each_slice_at_each_time(c1, boundary, path):
    U, times = samples.group(2, 2, 1, 3, 4, 4, n=2), [0.02, 0.02, 0.07]
    found = lattice.flow_history(U.movedim(-3, 1), times, c1=c1, boundary=boundary, link_dim=1)
    for k, steps in enumerate([4, 0, 10]):
        U = plain.flow(U, [0.005] * steps, c1, is_open=boundary == "open")
        energy, charge = plain.densities(U, boundary == "open")
        close(found[0][:, k], energy.mean((1, 2, 3)), 2e-5)
        close(found[1][:, k], charge.sum((1, 2, 3)), 2e-4)


def test_the_default_steps_beat_equal_ones_of_a_twentieth():
    U = samples.group(4, 4, 4, 4, 4, n=3)
    for _ in range(20):
        U = lattice.heatbath(U, 6.0)
    found = lattice.flow_history(U, [0.2, 0.5, 1.0])[0].mean(-1)
    exact, equal = (
        torch.stack(
            [lattice.energy_density(lattice.wilson_flow(U, 0.1 / k, t * k)) for t in (2, 5, 10)]
        )
        for k in (20, 2)
    )
    assert ((found - exact).abs() < (equal - exact).abs()).all()
    assert (found / exact - 1).abs().max() < 2e-5


def test_the_history_has_derivatives_in_its_times():
    U = samples.group(3, 4, 2, n=2).requires_grad_()
    times, c1 = (torch.tensor(x).double().requires_grad_() for x in ([0.01, 0.07], -0.1))

    def energy(U, times, c1):
        return lattice.flow_history(U, times, c1=c1, boundary="open")[0]

    assert torch.autograd.gradcheck(energy, (U, times, c1), check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(energy, (U, times, c1), fast_mode=True)
    assert not lattice.flow_history(U, times)[1].any()


def test_progress_is_shown_on_request(capsys):
    U = samples.group(2, 2, 2, n=2)
    quiet = lattice.flow_history(U, [0, 0.1])[0]
    assert not capsys.readouterr().err
    assert torch.equal(lattice.flow_history(U, [0, 0.1], progress=True)[0], quiet)
    assert "flow:" in capsys.readouterr().err


@pytest.mark.parametrize("times", [[], 0.5, [[0.1]], [0.2, 0.1], [-0.1], [math.nan], [0, math.inf]])
@pytest.mark.parametrize("requires_grad", [False, True])
def test_bad_times(times, requires_grad):
    with pytest.raises(ch.DomainError, match=r"lattice.flow_history: time.*; pass"):
        lattice.flow_history(
            samples.group(2, 2, 2, n=2), torch.tensor(times, requires_grad=requires_grad)
        )


def curve(t, a):
    """t^2 E, with the bump of a lattice at early times."""
    return a * t + 0.02 * t * t + 0.3 * t * t * (-4 * t).exp()


def exact_scales(a, reference=0.3):
    def root(f):
        return brentq(lambda t: float(f(torch.tensor(t).double())) - reference, 0.1, 6, xtol=1e-14)

    return root(lambda t: curve(t, a)), root(lambda t: t * torch.func.grad(curve)(t, a)) ** 0.5


@pytest.mark.parametrize("uneven", [False, True])
def test_scales_of_a_known_curve(uneven):
    t, a = torch.linspace(0.05, 6, 120).double(), torch.tensor([[0.03, 0.06, 0.09]]).double()
    t = t.square() / 6 if uneven else t
    found = torch.stack(lattice.flow_scales(t, curve(t, a[..., None]) / t**2), -1)
    close(found, torch.tensor([[exact_scales(x) for x in a[0]]], dtype=torch.float64), 1e-6)


def test_scales_are_exact_for_a_line_at_every_order():
    """t^2 E = a t has t0 = w0^2 = reference / a."""
    t = torch.tensor([0.5, 1, 2, 2.5, 4]).double()

    def scales(x):
        t0, w0 = lattice.flow_scales(t * x[2], x[0] / (t * x[2]), x[1])
        return t0 + w0

    def expected(x):
        return x[1] / x[0] + (x[1] / x[0]).sqrt()

    x = torch.tensor([0.1, 0.23, 1.1]).double()
    for order in range(5):
        close(scales(x), expected(x), 1e-10)
        mode = torch.func.jacfwd if order % 2 else torch.func.jacrev
        scales, expected = mode(scales), mode(expected)


def test_the_first_crossing_counts_and_a_nan_stays_in_its_entry():
    t = torch.linspace(0, 12, 241).double()
    energy = (0.6 * t.sin().square() / t.square().clamp(min=1e-9)).repeat(3, 1).float()
    energy[1, 3], energy[2, -1] = math.nan, math.inf
    t0, w0 = lattice.flow_scales(t.tolist(), energy)
    assert t0.dtype == torch.float32 and t0[::2].tolist() == pytest.approx([math.pi / 4] * 2, 1e-5)
    scales = lattice.flow_scales(t.requires_grad_(), energy[2])
    assert torch.autograd.grad(sum(scales), t)[0].isfinite().all()
    assert t0.isnan().tolist() == w0.isnan().tolist() == [False, True, False]


def test_scales_under_transforms():
    t, a = torch.linspace(0.2, 6, 30).double(), torch.tensor([[0.03], [0.06]]).double()
    energy = curve(t, a) / t**2
    expected = torch.stack(lattice.flow_scales(t, energy))

    def scales(energy):
        return torch.stack(lattice.flow_scales(t, energy))

    close(torch.vmap(scales, out_dims=1)(energy), expected)
    compiled = torch.compile(scales, fullgraph=True, backend="aot_eager")
    close(compiled(energy), expected)
    with pytest.raises(ch.DomainError, match="too short"):
        compiled(energy / 100)


def test_what_has_no_scales():
    t = torch.linspace(0.5, 4, 8).double()
    energy = 0.1 / t
    for given, message in [
        (
            (t, torch.stack([energy, energy / 2])),
            r"too short: t\^2 E is still 0.2 at t = 4 in entry \(1,\)",
        ),
        ((t, 0.2 * t**-1.5), "too short: t d/dt"),
        ((t, 10 * energy), "above the reference at the first time"),
        ((t.flip(0), energy), "do not rise"),
        ((t.round(), energy), "do not rise"),
        ((t, energy, 0), "reference is not above zero"),
        ((t, energy[:, None].expand(8, 4)), "mean over the slices"),
        ((t[:2], energy[:2]), "fewer than three"),
    ]:
        with pytest.raises(ch.DomainError, match=f"lattice.flow_scales: .*{message}"):
            lattice.flow_scales(*given)
