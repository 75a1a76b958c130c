"""Landau and Coulomb gauge."""

import math

import plain_paths
import pytest
import samples
import torch
from catalogue import close
from plain_gauges import violation

import torch_chexp as ch
from torch_chexp import lattice

large = pytest.mark.large
both_gauges = pytest.mark.parametrize("gauge", ["landau", "coulomb"])


def smooth(*shape, n):
    return torch.linalg.matrix_exp(0.15 * samples.algebra(*shape, n=n))


def mean_trace(U):
    return U.diagonal(0, -2, -1).real.mean()


def check(U, gauge, tolerance=1e-14, **options):
    V, g = lattice.fix_gauge(U, gauge, tolerance=tolerance, **options)
    rounding = 50 * torch.finfo(U.dtype).eps
    assert violation(V, gauge, options.get("logarithmic", False)).max() <= tolerance
    close(V, plain_paths.gauge_transform(U, g), rounding)
    close(g @ g.mH, torch.eye(U.shape[-1], dtype=U.dtype).expand_as(g), rounding)
    assert (torch.linalg.det(g) - 1).abs().max() < 4 * rounding
    return V


@large
def test_milcs_coulomb_gauge(milc, path):
    V = check(milc("l4448"), "coulomb")
    assert float(mean_trace(V[..., :3, :, :])) == pytest.approx(0.8629161, abs=1e-7)


@both_gauges
@pytest.mark.parametrize("n", [2, 3, 4])
def test_a_small_field(gauge, n, backend):
    check(smooth(3, 2, 2, n=n), gauge)


@large
@both_gauges
@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("shape, n", [((4, 4, 4, 4, 4), 3), ((2, 5, 6, 3, 3), 2), ((7, 6, 2), 5)])
def test_a_random_transformation_is_undone(shape, n, gauge, logarithmic, path):
    U = smooth(*shape, n=n)
    rotated = plain_paths.gauge_transform(U, samples.group(*shape[:-1], n=n))
    fixed = [check(x, gauge, 1e-20, logarithmic=logarithmic) for x in (U, rotated)]
    # They differ by one rotation for each field or slice.
    traces = [x.diagonal(0, -2, -1).sum(-1)[..., : shape[-1] - (gauge == "coulomb")] for x in fixed]
    if shape[-1] > 2 or gauge == "landau":  # a ring has minima that wind around it
        close(*traces, 1e-8)


@large
@both_gauges
@pytest.mark.parametrize("dtype, tolerance", [(torch.complex64, 5e-12), (torch.complex128, 1e-28)])
def test_hot_fields_reach_the_least_tolerance(gauge, dtype, tolerance, kernels):
    check(samples.group(2, 4, 3, 5, 3, n=3).to(dtype), gauge, tolerance)


@large
@both_gauges
@pytest.mark.parametrize("n, noise", [(2, 1e-2), (2, 1e-4), (3, 1e-3)])
def test_the_rotation_stays_in_the_group_near_saddles(gauge, n, noise, kernels):
    """A transformation by elements of the centre leaves a cold field at one."""
    U = torch.linalg.matrix_exp(noise * samples.algebra(6, 4, 4, 4, 3, n=n))
    centre = torch.exp(2j * math.pi / n * torch.randint(n, (6, 4, 4, 4, 1, 1)).double())
    U = plain_paths.gauge_transform(U, centre * torch.eye(n))
    check(U, gauge)
    check(U.to(torch.complex64), gauge, 1e-9)


@large
@both_gauges
def test_each_system_converges_by_itself(gauge, kernels):
    U = torch.stack([smooth(4, 4, 4, 3, n=2), *samples.group(2, 4, 4, 4, 3, n=2)])
    U[2, 1, 1, 2, 0, 0, 0] = math.nan
    V, g = lattice.fix_gauge(U.movedim(-3, 1), gauge, link_dim=1)
    for k in 0, 1:
        close(V[k].movedim(0, -3), lattice.fix_gauge(U[k], gauge)[0], 1e-9)
    spoilt = g[2].isnan().flatten(-2).all(-1).all(0).all(0)
    assert spoilt.tolist() == [gauge == "landau" or t == 2 for t in range(4)]


@large
@pytest.mark.parametrize("logarithmic", [False, True])
def test_a_fixed_field_stays_and_zero_links_are_absent(logarithmic):
    U = smooth(4, 4, 5, 3, n=3)
    U[..., -1, -1, :, :] = 0
    V = check(U, "landau", logarithmic=logarithmic)
    again, g = lattice.fix_gauge(V.requires_grad_(), logarithmic=logarithmic, max_steps=0)
    assert torch.equal(again, V) and not again.requires_grad and not g.requires_grad


@large
def test_transforms_and_progress(capsys):
    U = smooth(2, 4, 3, 2, n=2)
    expected = lattice.fix_gauge(U, progress=True)[0]
    assert "gauge fixing:" in capsys.readouterr().err
    close(torch.vmap(lattice.fix_gauge)(U)[0], expected)
    close(torch.compile(lattice.fix_gauge, fullgraph=True, backend="aot_eager")(U)[0], expected)
    assert lattice.fix_gauge(U[:0])[1].shape == (0, 4, 3, 2, 2)


@large
def test_failure_is_loud():
    U = torch.eye(3, dtype=torch.complex128).repeat(2, 4, 4, 4, 3, 1, 1)
    U[1, :, :, 2] = samples.group(4, 4, 3, n=3)
    message = r"fix_gauge: after 5 steps slice 2 of the field at index \(1,\) has reached 0\.\d+"
    with pytest.raises(ch.DomainError, match=f"{message}.*raise max_steps"):
        lattice.fix_gauge(U, "coulomb", max_steps=5)
    with pytest.raises(ch.DomainError, match=r"at least 4\.28e-12, or pass complex128"):
        lattice.fix_gauge(U.to(torch.complex64), tolerance=1e-14)
    for tolerance in 0, -1, math.nan, 1e-40:
        with pytest.raises(ch.DomainError, match="this precision cannot reach"):
            lattice.fix_gauge(U, tolerance=tolerance)
    with pytest.raises(ch.DomainError, match='pass "landau" or "coulomb"'):
        lattice.fix_gauge(U, "axial")
    with pytest.raises(ch.DomainError, match=r"neither in SU\(N\) nor zero"):
        lattice.fix_gauge(1.1 * U, logarithmic=True)
