"""The step that takes rounding errors out of links."""

import pytest
import samples
import torch

from torch_chexp.su._drift import remove_drift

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
