"""What all of ch.linalg shares with torch.linalg."""

import math

import pytest
import samples
import torch
from catalogue import close, real_view
from references import eps

from torch_chexp import linalg

UNARY = ["det", "slogdet", "inv", "eigh", "svd"]


def parts(result):
    return result if isinstance(result, tuple) else (result,)


@pytest.mark.parametrize("name", UNARY)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("shape", [(3, 3), (2, 1, 1), (0, 3, 3), (2, 0, 0), (3, 3, 3, 3), (33, 33)])
def test_results_have_the_form_of_torchs(name, shape, dtype):
    A = samples.gaussian(*shape, dtype=dtype).requires_grad_()
    result, expected = (getattr(module, name)(A) for module in (linalg, torch.linalg))
    assert type(result) is type(expected)
    for x, y in zip(parts(result), parts(expected), strict=True):
        close(x.abs(), y.abs(), 1e4 * eps(dtype))
    (gradient,) = torch.autograd.grad(sum(x.abs().sum() for x in parts(result)), A)
    assert gradient.shape == A.shape and gradient.isfinite().all()


@pytest.mark.parametrize("name", UNARY)
@pytest.mark.parametrize("shape", [(0, 3, 3), (2, 0, 0)])
def test_second_derivatives_of_nothing(name, shape):
    A = samples.gaussian(*shape).requires_grad_()
    loss = sum(x.abs().square().sum() for x in parts(getattr(linalg, name)(A)))
    (gradient,) = torch.autograd.grad(loss, A, create_graph=True)
    assert torch.autograd.grad(gradient.abs().sum(), A)[0].shape == shape


@pytest.mark.parametrize("name", UNARY)
@pytest.mark.parametrize("dtype", samples.REAL + samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 5])
def test_each_matrix_is_treated_alone(name, n, dtype, kernels):
    function, A = getattr(linalg, name), samples.gaussian(35, n, n, dtype=dtype)
    A[1], A[2], A[3, -1, 0], A[4, 0, 0] = torch.eye(n), A[2].triu(), math.nan, math.inf
    A[5] *= 1e-20
    whole, order = parts(function(A)), torch.randperm(35)[:9]
    for x, some in zip(whole, parts(function(A[order].mT.contiguous().mT))):
        assert torch.equal(real_view(x[order]).nan_to_num(), real_view(some).nan_to_num())
        assert x[3:5].isnan().all() and not x[:3].isnan().any() and not x[5:].isnan().any()


@pytest.mark.parametrize("name", UNARY)
def test_half_precision_and_bad_input(name):
    function, A = getattr(linalg, name), torch.tensor([[2.0, 1], [1, 3]])
    for x, y in zip(parts(function(A.half())), parts(function(A))):
        assert torch.equal(x, y.half())
    for bad in A[0], A.long(), *[A[:1]] * (name != "svd"):
        with pytest.raises(RuntimeError, match=f"linalg.{name}: expected"):
            function(bad)


@pytest.mark.parametrize("dtype", samples.REAL + samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 6])
def test_matmul_of_views_that_broadcast(n, dtype, backend):
    A, B = (
        samples.gaussian(*batch, n, n, dtype=dtype).requires_grad_() for batch in ((2, 35), (35,))
    )
    for a, b in (A, B), (A.mH, B), (A[0], B.mH), (A.mT, B.conj()), (B[0].mH, A.mH), (A[1], B):
        result, G = linalg.matmul(a, b), torch.randn_like(a @ b)
        close(result, a @ b, 4 * eps(dtype))
        for pair in zip(
            *(torch.autograd.grad(y, (A, B), G, retain_graph=True) for y in (result, a @ b))
        ):
            close(*pair, 8 * eps(dtype))


@pytest.mark.parametrize("dtype", samples.REAL + samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 6])
def test_matmul_spreads_nan_but_not_overflow(n, dtype, backend):
    A = torch.eye(n, dtype=dtype).repeat(3, 1, 1)
    A[0, 0, 0], A[1, 0, 0] = math.inf, torch.finfo(dtype).max
    result = linalg.matmul(A, A)
    assert result[0].isnan().all() and result[1, 1, 1] == 1 and torch.equal(result[2], A[2])


def test_arguments_that_do_not_fit():
    A = torch.eye(3)
    for B, message in (A.double(), "dtype"), (torch.eye(2), "one size"), (A[0, 0], "vectors"):
        with pytest.raises(RuntimeError, match=f"linalg.matmul: .*{message}"):
            linalg.matmul(A, B)
    with pytest.raises(RuntimeError, match=r"linalg.eigh: UPLO"):
        linalg.eigh(A, "lower")
