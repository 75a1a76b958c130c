import math

import mpmath
import pytest
import samples
import torch
from references import eps, error

import torch_chexp as ch


def exact_power(H, exponent):
    with mpmath.workdps(50):
        values, V = mpmath.eighe(mpmath.matrix(H.tolist()))
        result = V * mpmath.diag([value**exponent for value in values]) * V.H
        return torch.tensor(
            [[complex(z) for z in row] for row in result.tolist()], dtype=torch.complex128
        )


@pytest.mark.parametrize("dtype", samples.REAL + samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_against_mpmath(n, dtype, backend):
    double = eps(dtype) < 1e-10
    for condition, size in [(1, 1), (10, 1e30), (1e4, 1e-30), (1e8 if double else 1e5, 1)]:
        V = torch.linalg.qr(torch.randn(n, n, dtype=torch.promote_types(dtype, torch.float64)))[0]
        H = (V * size * torch.logspace(0, math.log10(condition), n).double() @ V.mH).to(dtype)
        H = (H + H.mH) / 2
        assert ch.sqrtm(H).dtype == dtype
        assert error(ch.sqrtm(H), exact_power(H, 0.5)) < (6 + math.sqrt(condition)) * eps(dtype)
        assert error(ch.inv_sqrtm(H), exact_power(H, -0.5)) < (6 + condition) * eps(dtype)


@pytest.mark.parametrize("values", [[1, 1, 1], [2, 2, 5], [1, 1 + 1e-9, 1e3, 1e3]])
def test_derivatives_at_repeated_eigenvalues(values, backend):
    V, roots = samples.group(n=len(values)), torch.tensor(values, dtype=torch.float64).sqrt()
    E = samples.gaussian(*V.shape)
    H, E = V * roots**2 @ V.mH, E + E.mH
    slope = V.mH @ E @ V / (roots[:, None] + roots)
    for function, expected in [
        (ch.sqrtm, slope),
        (ch.inv_sqrtm, -slope / (roots[:, None] * roots)),
    ]:
        assert error(torch.func.jvp(function, (H,), (E,))[1], V @ expected @ V.mH) < 1e-12


@pytest.mark.parametrize("function", [ch.sqrtm, ch.inv_sqrtm])
@pytest.mark.parametrize("bad", [[[1, 2], [2, 1]], [[-1, 0], [0, -1]], [[2, 1], [0, 2]]])
def test_input_that_is_not_positive_definite(function, bad, backend):
    H = torch.stack([torch.eye(2), torch.tensor(bad)])
    with pytest.raises(
        ValueError, match=rf"^{function.__name__}: .*index \(1,\).*positive definite"
    ):
        function(H)
    assert function(H, check=False).isnan().flatten(1).sum(1).tolist() == [0, 4]


def singular(count, n, rank, dtype):
    """Exactly so: products of small whole numbers."""
    B = torch.randint(-6, 7, (count, n, rank, 2)).double()
    B = torch.view_as_complex(B) if dtype.is_complex else B[..., 0]
    return B, (B @ B.mH).to(dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("n, rank", [(2, 1), (3, 2), (3, 1), (3, 0), (4, 3), (8, 7), (8, 4)])
def test_singular_matrices(n, rank, dtype, backend):
    B, H = singular(100 if n < 8 else 10, n, rank, dtype)
    assert ch.inv_sqrtm(H, check=False).isnan().all()
    with pytest.raises(ch.DomainError, match=r"inv_sqrtm: .*singular"):
        ch.inv_sqrtm(H)
    V, values, _ = torch.linalg.svd(B, full_matrices=False)
    root = ch.sqrtm(H.requires_grad_())
    assert error(root, V * values[..., None, :] @ V.mH) < 100 * eps(dtype)
    assert torch.autograd.grad(root, H, root)[0].isnan().all()


def test_a_tiny_eigenvalue_that_is_not_rounding(backend):
    scales = torch.tensor([1, 1e-10], dtype=torch.float64)
    for function, exponent in (ch.sqrtm, 1), (ch.inv_sqrtm, -1):
        root = function((scales**2).diag())
        torch.testing.assert_close(root, (scales**exponent).diag(), rtol=1e-15, atol=0)
    H = torch.block_diag(torch.ones(1, 1).double(), torch.ones(2, 2).double() * 1e-40)
    assert ch.inv_sqrtm(H, check=False).isnan().all()


@pytest.mark.parametrize(
    "dtype, size",
    [
        (torch.float32, 1e-20),
        (torch.float32, 1e24),
        (torch.float64, 1e-200),
        (torch.float64, 1e200),
    ],
)
@pytest.mark.parametrize("function, exponent", [(ch.sqrtm, 0.5), (ch.inv_sqrtm, -0.5)])
def test_gradients_at_extreme_scales(function, exponent, dtype, size, backend):
    H = (size * torch.eye(2, dtype=dtype)).requires_grad_()
    (gradient,) = torch.autograd.grad(function(H)[0, 0], H)
    assert gradient[0, 0] == pytest.approx(exponent * size ** (exponent - 1), rel=1e-6, abs=0)
