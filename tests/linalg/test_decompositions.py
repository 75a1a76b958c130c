"""eigh and svd, against identities, mpmath and torch."""

import math

import mpmath
import pytest
import samples
import torch
from catalogue import close
from references import eps
from torch.autograd import gradcheck, gradgradcheck

from torch_chexp import linalg

DTYPES = samples.REAL + samples.COMPLEX


def hard(n, dtype):
    """Matrices of each rank, with clusters, of very different scales, and with exact structure."""
    steps = torch.arange(n, dtype=torch.float64)
    spectra = [steps * 0 + 1, steps % 2 + 1e-7 * steps, 1e-3**steps, 1.0 * (steps < 1), steps]
    left, right = (samples.unitary(len(spectra), n, dtype) for _ in range(2))
    random, identity = samples.gaussian(24, n, n, dtype=dtype), torch.eye(n, dtype=dtype)
    tiny = torch.finfo(dtype).tiny
    random[0], random[1], random[2], random[3] = 0, 1, identity, identity.roll(1, 0)
    random[4, 0], random[5, :, -1], random[6] = 0, 0, random[6].triu(1)
    random[7], random[8] = random[7] * tiny**0.9, random[8] / tiny**0.9
    random[9, :, 0] *= tiny**0.6
    random[10, 1:] *= tiny**0.3
    with_spectra = left * torch.stack(spectra)[:, None]
    return torch.cat([(with_spectra @ right).to(dtype), (with_spectra @ left.mH).to(dtype), random])


def widened(A, *parts):
    size = A.abs().amax((-2, -1), keepdim=True).double()
    size = torch.where(size > 0, size, 1)
    return A.to(torch.complex128) / size, *(
        x / size[..., 0] if x.ndim == 2 else x.to(torch.complex128) for x in parts
    )


def assert_unitary(V, allowed):
    assert (V.mH @ V - torch.eye(V.shape[-1])).abs().max() < allowed


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 9, 32])
def test_eigh_of_hard_matrices(n, dtype, kernels):
    A = hard(n, dtype)
    A = A + A.mH
    result = linalg.eigh(A)
    assert (result.eigenvalues.dtype, result.eigenvectors.dtype) == (dtype.to_real(), dtype)
    assert (result.eigenvalues.diff() >= 0).all()
    A, values, V = widened(A, *result)
    assert_unitary(V, 8 * eps(dtype))
    assert (V * values[:, None] @ V.mH - A).abs().max() < 4 * (n + 1) * eps(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 9, 32])
def test_svd_of_hard_matrices(n, dtype, kernels):
    A = hard(n, dtype)
    result = linalg.svd(A)
    assert (result.U.dtype, result.S.dtype, result.Vh.dtype) == (dtype, dtype.to_real(), dtype)
    assert (result.S.diff() <= 0).all() and not result.S.signbit().any()
    A, U, S, Vh = widened(A, *result)
    assert_unitary(U, 8 * eps(dtype)), assert_unitary(Vh, 8 * eps(dtype))
    assert (U * S[:, None] @ Vh - A).abs().max() < 4 * (n + 1) * eps(dtype)


@pytest.mark.parametrize("n", [2, 3, 6])
def test_small_singular_values(n, kernels):
    graded = (
        samples.of_condition(torch.tensor([3.0]), n, torch.complex128)[0]
        * torch.logspace(0, -40, n).double()
    )
    for A, relative in (
        (graded, True),
        (samples.of_condition(torch.tensor([1e14]), n, graded.dtype)[0], False),
    ):
        with mpmath.workdps(100):
            exact = mpmath.svd_c(mpmath.matrix(A.tolist()), compute_uv=False)
        expected = torch.tensor([float(x) for x in exact], dtype=torch.float64)
        allowed = 2 * n * eps(A.dtype) * (expected if relative else expected[0])
        assert ((linalg.svd(A).S - expected).abs() < allowed).all()


@pytest.mark.parametrize("n", [23, 31])
def test_nearly_constant_matrices(n):
    """Their rounding errors all point one way, and their small values cluster."""
    entries = 10 + 1j * torch.logspace(-4, 1, 40)
    A = entries[:, None, None].expand(-1, n, n)
    U, _, Vh = (x.to(torch.complex128) for x in linalg.svd(A))
    assert_unitary(U, 8 * eps(A.dtype)), assert_unitary(Vh.mH, 8 * eps(A.dtype))
    H = A.tril(-1) + A.tril(-1).mH + 10 * torch.eye(n)
    H, values, V = widened(H, *linalg.eigh(H))
    assert_unitary(V, 8 * eps(A.dtype))
    assert (V * values[:, None] @ V.mH - H).abs().max() < 4 * (n + 1) * eps(A.dtype)


def test_small_singular_values_of_a_large_matrix():
    scales = torch.logspace(0, -40, 24, dtype=torch.float64)
    Q = samples.unitary(1, 24, torch.complex128)[0]
    found = linalg.svd(Q * scales[torch.randperm(24)]).S
    assert ((found / scales - 1).abs() < 48 * eps(Q.dtype)).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [7, 25])
@pytest.mark.parametrize("function", [linalg.eigh, linalg.svd])
def test_large_matrices_do_not_depend_on_the_batch(function, n, dtype):
    A = samples.gaussian(2, 3, n, n, dtype=dtype)
    A[0, 1, :, 0] *= 1e-6
    A[1, 0, -1, 0] = math.inf
    together = function(A)
    assert all(x[1, 0].isnan().all() and x.isnan().sum() == x[1, 0].numel() for x in together)
    for place in (0, 0), (0, 1), (1, 1), (1, 2), (slice(None), 2):
        assert all(torch.equal(x, y[place]) for x, y in zip(function(A[place]), together))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("UPLO", "LU")
def test_eigh_reads_one_triangle(UPLO, dtype, backend):
    A = samples.gaussian(5, 3, 3, dtype=dtype)
    expected = torch.linalg.eigvalsh(A, UPLO)
    A[(..., 0, 2) if UPLO == "L" else (..., 2, 0)] = math.nan
    close(linalg.eigh(A, UPLO)[0], expected, 10 * eps(dtype))


def invariants(module, name):
    def function(A):
        if name == "eigh":
            values, V = module.eigh(A + A.mH)
            return values, V * values.cos()[..., None, :] @ V.mH
        U, S, Vh = module.svd(A)
        return S, U * S.cos()[..., None, :] @ Vh + U.abs()

    return function


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("name", ["eigh", "svd"])
def test_gradients_are_those_of_torch(name, n, dtype, backend):
    A = samples.of_condition(torch.full((35,), 4.0), n, dtype).requires_grad_()
    results = [invariants(module, name)(A) for module in (linalg, torch.linalg)]
    G = [torch.randn_like(y) for y in results[0]]
    for chosen in slice(0, 1), slice(1, 2), slice(0, 2):
        found = (
            torch.autograd.grad(y[chosen], A, G[chosen], retain_graph=True)[0] for y in results
        )
        close(*found, 500 * eps(dtype))


@pytest.mark.parametrize("name", ["eigh", "svd"])
def test_derivatives_of_real_matrices(name):
    A = samples.gaussian(2, 3, 3, dtype=torch.float64).requires_grad_()
    assert gradcheck(invariants(linalg, name), A, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(invariants(linalg, name), A, check_fwd_over_rev=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("size", [0, 2])
@pytest.mark.parametrize("function, place", [(linalg.eigh, 0), (linalg.svd, 1)])
def test_repeated_values(function, place, size, dtype, backend):
    """The compiler passes zeros for the gradients in unused results."""
    A = (size * torch.eye(3, dtype=dtype)).requires_grad_()
    parts = function(A)
    G = [2 * x.detach() * (k == place) for k, x in enumerate(parts)]
    close(torch.autograd.grad(parts, A, G, retain_graph=True)[0], 2 * A.detach())
    assert not torch.autograd.grad(parts[-1].real[0, 1], A)[0].isfinite().all()


@pytest.mark.parametrize("function", [linalg.eigh, linalg.svd])
def test_a_loss_that_depends_on_phases_is_refused(function, path):
    A = samples.gaussian(4, 3, 3).requires_grad_()
    with pytest.raises(RuntimeError, match=f"linalg.{function.__name__}: .* phases"):
        function(A)[-1].real.sum().backward()
