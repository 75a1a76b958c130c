"""The functions that search for a solution, which must solve its equation in plain torch."""

import random

import plain_paths
import pytest
import torch
from lattice_cases import Lattices
from plain_gauges import violation
from problem import Setting

from torch_chexp import lattice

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


def test_scales_of_cubics():
    """The interpolation is exact for them, at any times."""
    t = (0.02 + torch.rand(2000, 40).double() / 2).cumsum(-1)
    a, b, c = torch.rand(3, 2000, 1).double() / 10 + 0.01
    reference = 1 + torch.rand(2000).double()
    t0, w0 = lattice.flow_scales(t, a / t + b + c * t, reference)
    for t, (k, m) in (t0[:, None], (1, 1)), (w0[:, None] ** 2, (2, 3)):
        assert ((a * t + k * b * t**2 + m * c * t**3)[:, 0] / reference - 1).abs().max() < 1e-13
