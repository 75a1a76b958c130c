"""The functions that search for a solution, which must solve its equation in plain torch."""

import math
import random

import families
import plain_lattice
import plain_paths
import pytest
import samples
import torch
from lattice_cases import Lattices
from plain_gauges import violation
from problem import Setting

from torch_chexp import lattice, su
from torch_chexp.lattice._fields import Field, Kind, Layout
from torch_chexp.lattice._gauges.rotations import Fused

pytestmark = pytest.mark.large


@pytest.mark.parametrize("gauge", ["landau", "coulomb"])
@pytest.mark.parametrize("single", [True, False])
@pytest.mark.parametrize("n", [2, 3, 4, 7])
def test_gauge_fixing(n, single, gauge, kernels):
    """Of hot, nearly cold and cold fields, some with open boundaries."""
    random.seed(n + single)
    x = Lattices(Setting(n, 2400 // n, single), unitary=True)
    U = torch.cat([x.U[0::5], x.U[1::5], x.U[2::10]])
    U[::3, ..., -1, -1, :, :] = 0
    U = U.to(torch.complex64 if single else torch.complex128)
    V, g = lattice.fix_gauge(x.to_layout(U), gauge, link_dim=x.link_dim)
    V, rounding = x.from_layout(V), 32 * torch.finfo(U.dtype).eps
    assert violation(V, gauge).max() <= (1e-9 if single else 1e-14)
    assert (V - plain_paths.gauge_transform(U, g)).abs().max() < rounding
    assert (g @ g.mH - torch.eye(n)).abs().max() < rounding


@pytest.mark.parametrize("single", [True, False])
@pytest.mark.parametrize("n", [2, 3, 4, 7])
def test_a_trial_of_any_length(n, single, kernels):
    """Each lattice is one site, with a rotation that need not be in the group."""
    count, dtype = 1000, torch.complex64 if single else torch.complex128
    g, U = families.links(count, n).to(dtype), samples.group(count, 1, 1, 2, n=n).to(dtype)
    g[::50], g[1::50] = 0, 1j * g[1::50]
    rotation = Fused(Field(U, Kind.LINKS, Layout(2)), g.view(count, 1, 1, 1, n, n))
    components = torch.view_as_real(rotation.search).view(count, -1)[:, : n * n - 1].normal_()
    length = families.decades(count, 1e-9, 100).to(components)
    length[:4] = length.new_tensor([0, math.nan, math.inf, 1e30 if single else 1e200])
    rotation.trial(length.view(count, 1, 1))
    rotation.accept()
    X = torch.tensordot(
        (length[:, None] * components).cdouble(), su.generators(n, dtype=torch.complex128), 1
    )
    found, ordinary = rotation.matrices().view(count, n, n), slice(4, None)
    errors = (found[ordinary] - X[ordinary].matrix_exp() @ g[ordinary].cdouble()).norm(dim=(-2, -1))
    assert (errors <= 32 * torch.finfo(dtype).eps * (n + X[ordinary].norm(dim=(-2, -1)))).all()
    assert torch.equal(found[0], g[0]) and found[1:3].isnan().all()


@pytest.mark.parametrize("single", [True, False])
@pytest.mark.parametrize("n", [2, 3, 4, 7])
def test_the_divergence_and_its_terms(n, single, kernels):
    """Convergence alone would not show a wrong functional or slope."""
    random.seed(n - single)
    x, dtype = Lattices(Setting(n, 4000, single)), torch.complex64 if single else torch.complex128
    U, g = x.U.to(dtype), samples.group(x.count, *x.extents, 1, n=n).to(dtype)
    rotation = Fused(Field(U, Kind.LINKS, Layout(x.d)), g)
    search = torch.view_as_real(rotation.search).flatten(-2)[..., : n * n - 1].normal_()
    pairs, terms = rotation.trial(search.new_zeros(x.count, *[1] * x.d))
    V = plain_paths.gauge_transform(U.cdouble(), g[..., 0, :, :].cdouble()).unbind(-3)
    behind = [plain_lattice.shifted(each, mu, x.d, -1) for mu, each in enumerate(V)]
    divergence = samples.traceless_antihermitian(sum(V) - sum(behind))
    basis = su.generators(n, dtype=torch.complex128)
    found, X = (
        torch.tensordot(each[..., : n * n - 1].cdouble(), basis, 1)
        for each in (torch.view_as_real(pairs).flatten(-2), search)
    )
    functional = x.d * n - (sum(V) + sum(behind)).diagonal(0, -2, -1).real.sum(-1) / 2
    products = [(divergence.conj() * each).real.sum((-2, -1)) for each in (divergence, X)]
    allowed = 32 * torch.finfo(dtype).eps * x.d
    assert (found - divergence).abs().max() < allowed
    assert (terms - torch.stack([functional, *products], -1)).abs().max() < allowed * x.d * n


def test_scales_of_cubics():
    """The interpolation is exact for them, at any times."""
    t = (0.02 + torch.rand(2000, 40).double() / 2).cumsum(-1)
    a, b, c = torch.rand(3, 2000, 1).double() / 10 + 0.01
    reference = 1 + torch.rand(2000).double()
    t0, w0 = lattice.flow_scales(t, a / t + b + c * t, reference)
    for t, (k, m) in (t0[:, None], (1, 1)), (w0[:, None] ** 2, (2, 3)):
        assert ((a * t + k * b * t**2 + m * c * t**3)[:, 0] / reference - 1).abs().max() < 1e-13
