import math

import pytest
import references
import samples
import torch
from catalogue import close
from references import eps
from torch.autograd import gradcheck, gradgradcheck

from torch_chexp import su


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 6, 7, 10])
def test_value_and_gradients_against_arb(n, dtype, backend):
    norms = torch.tensor([0, 1e-6, 0.5, 3.9, 30], dtype=torch.float64)[:, None, None]
    X = samples.of_norm(samples.gaussian(5, n, n), norms).to(dtype).requires_grad_()
    U, G = samples.gaussian(2, 5, n, n, dtype=dtype)
    U.requires_grad_()
    u, x, g = (y.detach().to(torch.complex128) for y in (U, X, G))
    inverse, slope = references.exp_frechet(samples.traceless_antihermitian(x).mH, g @ u.mH)
    V = su.update(U, X)
    results = V, *torch.autograd.grad(V, (U, X), G)
    expected = inverse.mH @ u, inverse @ g, samples.traceless_antihermitian(slope)
    for result, wanted, scale in zip(results, expected, (u, g, g @ u.mH)):
        allowed = 4 * eps(dtype) * norms.clamp(min=2).flatten() * torch.linalg.matrix_norm(scale)
        assert (torch.linalg.matrix_norm(result - wanted) <= allowed).all()


def test_broadcasting_and_promotion(path):
    U = samples.group(3, 1, n=3).to(torch.complex64).requires_grad_()
    X = samples.gaussian(3, 3, 3).requires_grad_()
    expected = torch.linalg.matrix_exp(samples.traceless_antihermitian(X)) @ U.to(X.dtype)
    V, G = su.update(U, X), torch.randn_like(expected)
    close(V, expected)
    for result, wanted in zip(*(torch.autograd.grad(y, (U, X), G) for y in (V, expected))):
        close(result, wanted, 10 * eps(result.dtype))


def test_second_derivatives_in_both_arguments(path):
    inputs = tuple(samples.gaussian(2, 2, 2).requires_grad_() for _ in range(2))
    assert gradcheck(su.update, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(su.update, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("n", [2, 3, 5])
def test_a_bad_entry_spoils_its_whole_matrix_alone(n, bad, backend):
    U, X = samples.group(4, n=n), samples.algebra(4, n=n)
    expected = su.update(U, X)
    U[1, 0, 1], X[2, 1, 1] = bad, bad
    V = su.update(U, X)
    assert V[1:3].isnan().all()
    close(V[::3], expected[::3], 1e-15)


@pytest.mark.large
def test_single_precision_stays_on_the_group():
    U, X = (y.to(torch.complex64) for y in (samples.group(20, n=3), samples.algebra(20, n=3) / 50))
    for _ in range(5000):
        U = su.update(U, X)
    U = U.to(torch.complex128)
    assert (U.mH @ U - torch.eye(3)).abs().max() < 1e-6 and (U.det() - 1).abs().max() < 2e-6


@pytest.mark.parametrize(
    "X, message",
    [
        (torch.ones(4, 3, 3), "complex"),
        (0.1, "[Tt]ensor"),
        (torch.ones(4, 2, 2) * 1j, "shape"),
        (torch.ones(1, 1) * 1j, "shape"),
        (torch.ones(5, 3, 3) * 1j, "broadcast"),
    ],
)
def test_bad_arguments(X, message):
    with pytest.raises((TypeError, RuntimeError), match=f"su.update: .*{message}"):
        su.update(samples.group(4, n=3), X)
