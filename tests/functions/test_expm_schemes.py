"""The polynomials for N >= 7, at the ends of their ranges."""

import pytest
import references
import samples
import torch
from references import eps, error

import torch_chexp as ch


def one_large_mode(n, phase):
    """The powers of these grow as fast as their norm allows, through the range of each scheme."""
    norms = torch.cat([torch.tensor([1e-9, 1e-7, 3e-4]), torch.arange(0.3, 2.01, 0.05)]).double()
    spectrum = torch.full((n,), -1 / (n - 1), dtype=torch.float64)
    spectrum[0] = 1
    V = samples.group(n=n)
    A = samples.of_norm(phase * (V * spectrum) @ V.mH, norms[:, None, None])
    return A, (V[:, :1] @ V[:, :1].mH).expand_as(A)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("phase", [1, 1j, -1])
def test_the_worst_matrices_of_each_norm(phase, dtype, kernels):
    A, E = (x.to(dtype) for x in one_large_mode(7, phase))
    expected = references.exp_frechet(A, E)
    value, derivative = ch.expm_frechet(A, E)
    assert error(value, expected[0]) < 4 * eps(dtype)
    # The decaying mode's derivative is small beside the terms of any series.
    assert error(derivative, expected[1]) < (40 if phase == -1 else 6) * eps(dtype)
    if phase == 1j:
        assert error(ch.expm_su(A), expected[0]) < 4 * eps(dtype)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [7, 8])
def test_a_matrix_keeps_its_scheme_beside_others(n, dtype, kernels):
    A, E = (x.to(dtype)[torch.randperm(len(x))] for x in one_large_mode(n, 1j))
    for function in ch.expm_su, ch.expm, lambda A: ch.expm_frechet(A, E[0])[1]:
        assert torch.equal(function(A), torch.stack([function(x) for x in A]))


@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_small_entries_of_expm_su_keep_their_digits(dtype, kernels):
    A = samples.of_norm(samples.algebra(4, n=9), 1e-20).to(dtype)
    assert error(ch.expm_su(A).triu(1), A.triu(1)) < 2 * eps(dtype)
    assert torch.equal(ch.expm_su(0 * A), torch.eye(9, dtype=dtype).expand_as(A))
