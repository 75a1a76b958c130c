"""The nearest unitary and special unitary matrices."""

import math

import numpy as np
import pytest
import samples
import scipy.optimize
import torch
from catalogue import close
from references import eps

import torch_chexp as ch
from torch_chexp.linalg import polar

ALL = samples.REAL + samples.COMPLEX


def max_trace(M, **options):
    return ch.su.project_group(M, max_trace=True, **options)


@pytest.mark.parametrize("dtype", ALL)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 7])
def test_factors_at_any_rank_and_scale(n, dtype, backend):
    A = samples.gaussian(4, n + 1, n, n, dtype=dtype)
    A[0] = A[0] * (torch.arange(n) < torch.arange(n + 1)[:, None, None]) @ A[1]
    scales = torch.tensor([1, 1, 2.0**-110, 2.0**110])[:, None, None, None]
    Q, H = polar(A * scales)
    assert torch.equal(H, H.mH)
    H, allowed = H / scales, 8 * (n + 1) * eps(dtype)
    size = A.abs().amax((-2, -1), keepdim=True)
    assert (Q.mH @ Q - torch.eye(n)).abs().max() < allowed
    assert ((Q @ H - A).abs() <= allowed * size).all()
    assert (torch.linalg.eigvalsh(H) >= -allowed * size[..., 0]).all()


@pytest.mark.parametrize("dtype", ALL)
@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_gradient_at_unitary_input(n, dtype, backend):
    U = samples.unitary(9, n, dtype).to(dtype)
    U[0] = torch.eye(n)
    G, F = samples.gaussian(2, 9, n, n, dtype=dtype)
    (found,) = torch.autograd.grad(polar(U.requires_grad_()), U, (G, F))
    close(found, (G - U @ G.mH @ U + U @ (F + F.mH)) / 2, 40 * eps(dtype))


def greatest_trace(M):
    """Over all phases between the singular vectors, from many starts."""
    values, phase = np.linalg.svd(M, compute_uv=False), np.angle(np.linalg.det(M))

    def loss(t):
        last = phase - t.sum()
        return -values @ np.cos([*t, last]), values[:-1] * np.sin(t) - values[-1] * np.sin(last)

    starts = (torch.rand(6, len(M) - 1).double() * 2 * math.pi).numpy()
    return -min(scipy.optimize.minimize(loss, t, jac=True, tol=1e-12).fun for t in starts)


@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_the_maximum_is_global(n, backends):
    values = torch.cat([torch.rand(12, n), 1 + torch.rand(12, n) / 4, torch.ones(6, n)]).double()
    values[:3, 0] = 0
    phases = torch.tensor([math.pi, math.pi - 1e-7, -3, 2, 0, -1e-9], dtype=torch.float64).repeat(5)
    M = samples.with_spectrum(values * torch.exp(1j * phases / n)[:, None]) @ samples.group(30, n=n)
    best = torch.tensor([greatest_trace(x) for x in M.numpy()])
    for context in backends.values():
        with context:
            found = [max_trace(M.to(torch.get_default_device(), x)).cpu() for x in samples.COMPLEX]
        for Q in found:
            samples.assert_special_unitary(Q, 30)
            assert ((Q.conj() * M).real.sum((1, 2)) > best - 30 * n * eps(Q.dtype)).all()


def test_su2_has_a_closed_form(backend):
    M = samples.gaussian(50, 2, 2)
    S = M + M.flip(1, 2).conj() * torch.tensor([[1, -1], [-1, 1]])
    close(max_trace(M), S / torch.linalg.det(S).sqrt()[:, None, None], 1e-14)


def test_the_default_is_another_projection(path):
    M = samples.gaussian(50, 3, 3)
    best, usual = ((Q.conj() * M).real.sum((1, 2)) for Q in (max_trace(M), ch.su.project_group(M)))
    assert (best > usual).all()
    M = M / torch.linalg.det(M)[:, None, None] ** (1 / 3)
    close(max_trace(M), ch.su.project_group(M))


def test_two_vanishing_values_are_refused(backend):
    M = torch.tensor([[1, 1, 0], [1, 0, 0]], dtype=torch.complex128).diag_embed()
    with pytest.raises(ch.DomainError, match=r"su.project_group: .*\(1,\) is singular"):
        max_trace(M)
    Q = max_trace(M, check=False)
    assert Q[1].isnan().all() and (Q[0] - torch.eye(3)).abs().max() < 1e-15
