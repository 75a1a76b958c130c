"""The step that takes rounding errors out of links."""

import math

import pytest
import samples
import torch

from torch_chexp.su._drift import make_unitary, remove_drift

sizes = pytest.mark.parametrize("n", [2, 3, 4, 7])
precisions = pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])


@sizes
@precisions
@pytest.mark.parametrize("view", [False, True])
def test_drift_is_removed_and_signs_are_kept(n, dtype, view, backend):
    eps = torch.finfo(dtype).eps
    U = samples.group(40, n=n)
    U[::2] *= -1
    # A stretch and a phase both leave the nearest signed link where it was.
    M = samples.gaussian(40, n, n)
    drifted = (U @ samples.of_norm(M + M.mH, 60 * eps) + U * (1 + 20j * eps)).to(dtype)
    result = remove_drift(drifted.mT.contiguous().mT if view else drifted)
    assert torch.linalg.matrix_norm(drifted - U).min() > 60 * eps
    assert torch.linalg.matrix_norm(result - U).max() < 4 * n * eps


@sizes
@precisions
def test_what_is_not_drift_stays(n, dtype, backend):
    U = samples.group(3, n=n)
    others = torch.cat([0 * U, 1.001 * U, samples.gaussian(3, n, n)]).to(dtype)
    assert torch.equal(remove_drift(others), others)


@sizes
@precisions
@pytest.mark.parametrize("sign", [1, -1])
def test_small_phases_are_kept(n, dtype, sign, backend):
    eps = torch.finfo(dtype).eps
    angles = torch.logspace(math.log10(64 * eps), -1, 40, dtype=torch.float64)
    U = sign * samples.group(40, n=n) * torch.exp(1j * angles)[:, None, None]
    for result in remove_drift(U.to(dtype)), make_unitary(U.to(dtype), True, ""):
        assert torch.linalg.matrix_norm(result - U).max() < 4 * n * eps


@sizes
def test_links_of_single_precision_lose_their_errors_and_keep_their_phases(n, backend):
    phases = torch.exp(1j * torch.tensor([0, 1e-5], dtype=torch.float64))[:, None]
    U = (samples.group(2, 50, n=n) * phases[..., None, None]).to(torch.complex64)
    errors = (make_unitary(U.to(torch.complex128), True, "").det() - phases**n).abs()
    assert errors[0].max() < 1e-14 and errors[1].max() < 1e-6
