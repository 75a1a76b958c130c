"""su.stout and its inverse, against Jacobians by autograd."""

import math

import pytest
import samples
import torch
from catalogue import close
from references import eps

import torch_chexp as ch
from torch_chexp._runtime import native


def plain_exp(A):
    """Unlike torch's own, it is accurate to rounding at small norms, and has every derivative."""
    change = torch.zeros_like(A)  # from the identity, whose rounding each squaring would double
    for k in range(24, 0, -1):
        change = (A + A @ change) / (8 * k)
    for _ in range(3):
        change = 2 * change + change @ change
    return torch.eye(A.shape[-1], dtype=A.dtype) + change


def plain_stout(U, C):
    def step(U):
        return plain_exp(samples.traceless_antihermitian(C @ U.mH)) @ U

    T, V = ch.su.generators(U.shape[-1])[:, None], step(U)
    moved = torch.func.jvp(step, (U.repeat(len(T), 1, 1, 1),), (T @ U,))[1] @ V.mH
    jacobian = -2 * torch.einsum("aij,bxji->xab", T[:, 0], moved).real
    return V, torch.linalg.slogdet(jacobian)[1], torch.linalg.cond(jacobian.detach())


def loops(n):
    """Products C U^H: cold, with exponents that repeat or nearly do, and far beyond the bound."""
    identity, M = torch.eye(n, dtype=torch.complex128), samples.gaussian(9, n, n) / math.sqrt(n)
    H, steps = (M + M.mH) / 8, torch.arange(n, dtype=torch.float64)
    spectra = torch.stack([steps // 2 * 0.3, steps % 2 + 1e-9 * steps, 2 * math.pi * (steps == 0)])
    yield from (0 * identity, 0.6 * identity, -0.9 * identity, H[0], 0.6 * identity + 1e-8 * M[0])
    yield from 1j * samples.with_spectrum(spectra) + H[1:4]
    yield from M[4:] * torch.tensor([0.01, 0.2, 0.5, 2, 4])[:, None, None]
    # The first pivot is zero, in a Jacobian that is regular.
    yield identity + 0.5 * (identity.roll(1, 0) + identity.roll(-1, 0)) if n > 2 else 2 * identity


def gradients(function, U, C, G, g):
    inputs = [x.detach().requires_grad_() for x in (U, C)]
    results = function(*inputs)
    return *(x.detach() for x in results), *torch.autograd.grad(results[:2], inputs, (G, g))


def sizes(x):
    return x.reshape(len(x), -1).abs().amax(-1)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_against_the_jacobian_by_autograd(n, dtype, backend):
    loop = torch.stack(list(loops(n)))
    U = samples.group(len(loop), n=n)
    U[[1, -1]] = torch.eye(n, dtype=U.dtype)
    inputs = U, loop @ U, samples.gaussian(len(U), n, n), torch.randn(len(U)).double()
    inputs = [samples.in_precision(x, dtype) for x in inputs]
    *values, condition, grad_U, grad_C = gradients(
        plain_stout, *(samples.in_precision(x, torch.float64) for x in inputs)
    )
    assert (condition < 1e3).sum() >= len(U) - 2
    allowed = 20 * n * eps(dtype) * condition * (1 + sizes(loop))
    results = list(gradients(ch.su.stout, *inputs))
    # Off the group, the Haar measure leaves the log-determinant open.
    results[2], grad_U = (
        samples.traceless_antihermitian(x.to(U) @ U.mH) for x in (results[2], grad_U)
    )
    for result, expected in zip(results, (*values, grad_U, grad_C)):
        assert (sizes(result - expected) < allowed * (1 + sizes(expected)))[condition < 1e3].all()


@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_three_colours_at_every_gap_and_in_every_basis(dtype, kernels):
    """Their eigenvectors come from a formula, which starts with the eigenvalue that lies apart."""
    gaps = torch.tensor([0, 1e-15, 1e-11, 1e-7, 1e-3, 1, 1.5, 3], dtype=torch.float64)[:, None]
    spectra = torch.tensor([-1.0, -1, 2]) + gaps * torch.tensor([-1.0, 1, 0])
    spectra = torch.cat([spectra * size for size in (0.3, -0.3, 1e-12, 1e-30)])
    cycles = [torch.eye(3, dtype=torch.complex128).roll(k, 0) for k in range(3)]
    tilts = [plain_exp(size * samples.algebra(n=3)) for size in (0, 1e-20, 1e-8, 1)]
    bases = torch.stack([tilt @ cycle for tilt in tilts for cycle in cycles])[:, None]
    C = (bases * 1j * spectra[:, None] @ bases.mH).flatten(0, 1).to(dtype)
    U = torch.eye(3, dtype=dtype).expand_as(C)
    links, log_det = ch.su.stout(U, C)
    expected = plain_stout(U.to(torch.complex128), C.to(torch.complex128))
    assert (links - expected[0]).abs().max() < 8 * eps(dtype)
    assert ((log_det - expected[1]).abs() < 60 * eps(dtype) * expected[2]).all()


@pytest.mark.parametrize("n", [1, 2, 3, 10])
def test_a_cold_link(n, backend):
    U = torch.eye(n, dtype=torch.complex128)
    for size in 0, 0.75, -3:
        links, log_det = ch.su.stout(U, size * U)
        assert torch.equal(links, U)
        assert log_det.item() == pytest.approx((n * n - 1) * math.log(abs(1 - size)), 1e-14, 1e-15)


def test_a_singular_jacobian_that_the_loss_ignores(path):
    U = torch.eye(3, dtype=torch.complex128)
    G, g = samples.gaussian(3, 3), torch.zeros(()).double()
    _, log_det, _, grad_C = gradients(ch.su.stout, U, U, G, g)
    assert log_det < -200
    close(grad_C, samples.traceless_antihermitian(G))


def staples_within_the_bound(count, n, margin):
    """Of spectral norm 1 - margin. Near a multiple of the link, the map is nearly singular."""
    U = samples.group(count, n=n)
    spread = torch.logspace(-6, 1, count).double()[:, None, None]
    turned = torch.linalg.matrix_exp(spread * samples.algebra(count, n=n)) @ U
    C = turned + spread * samples.gaussian(count, n, n) * (torch.arange(count) % 2)[:, None, None]
    C[::5] *= -1
    return U, C * ((1 - margin) / torch.linalg.matrix_norm(C, 2, keepdim=True))


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("margin", [1, 0.5, 1e-2, 1e-5])
def test_the_inverse_up_to_the_bound(margin, n, dtype, kernels):
    U, C = (x.to(dtype) for x in staples_within_the_bound(12, n, margin))
    V, forward = ch.su.stout(U, C)
    links, backward = ch.su.stout_inverse(V, C)
    assert (ch.su.stout(links, C)[0] - V).abs().max() < 20 * eps(dtype)
    assert (links - U).abs().max() < 20 * eps(dtype) / margin
    assert (backward + forward).abs().max() < 20 * n * n * eps(dtype) / margin**1.5


@pytest.mark.parametrize("n", [2, 3, 4])
def test_a_round_trip_has_the_gradient_of_the_identity(n, backend):
    U, C = staples_within_the_bound(6, n, 0.05)
    U[0], C[0], C[1] = torch.eye(n), 0.9 * torch.eye(n), 0
    G, g = samples.gaussian(6, n, n), torch.randn(6).double()

    def round_trip(U, C):
        V, forward = ch.su.stout(U, C)
        links, backward = ch.su.stout_inverse(V, C)
        return links, forward + backward

    *_, grad_U, grad_C = gradients(round_trip, U, C, G, g)
    close(grad_U, G, 1e-11)
    assert grad_C.abs().max() < 1e-10


def test_the_inverse_beyond_the_bound(backend):
    U = samples.group(3, n=3)
    C = U * torch.tensor([0.5, math.nan, 1.001])[:, None, None]
    with pytest.raises(ch.DomainError, match=r"su.stout_inverse: .*spectral norm"):
        ch.su.stout_inverse(U, C)
    links, log_det = ch.su.stout_inverse(U, C, check=False)
    close(links[0], U[0])
    assert links[1:].isnan().all() and log_det[1:].isnan().all()


@pytest.mark.parametrize("function", [ch.su.stout, ch.su.stout_inverse])
def test_arguments_broadcast_and_promote(function):
    U, C = samples.group(3, 1, n=3).to(torch.complex64), 0.1 * samples.gaussian(3, 3, 3)
    expected = function(U.to(C.dtype).repeat(1, 3, 1, 1), C.repeat(3, 1, 1, 1))
    for result, wanted in zip(function(U, C), expected):
        close(result, wanted, 0)
    with pytest.raises(RuntimeError, match=f"su.{function.__name__}: U has shape"):
        function(U, C[:, :2, :2])


@pytest.mark.large
def test_single_precision_stays_on_the_group():
    U, C = samples.group(8, n=3).to(torch.complex64), 0.15 * samples.gaussian(7, 8, 3, 3)
    for k in range(3000):
        U = ch.su.stout(U, C[k % 7].to(U.dtype))[0]
    samples.assert_special_unitary(U, 4)


def test_a_batch_that_outgrows_the_workspace(kernels, monkeypatch):
    U, C = samples.group(3, n=9), 0.1 * samples.gaussian(3, 9, 9)
    with native.forced("portable"):
        expected = ch.su.stout(U, C)[1]
    monkeypatch.setattr(native.gpu, "_MAX_WORKSPACE_BYTES", 2 * 8 * 81**2)
    close(ch.su.stout(U, C)[1], expected)
