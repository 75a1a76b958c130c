"""det, slogdet and inv, against Arb and torch."""

import itertools
import math

import flint
import pytest
import references
import samples
import torch
from catalogue import close
from references import eps
from torch.autograd import gradcheck, gradgradcheck

from torch_chexp import linalg

DTYPES = samples.REAL + samples.COMPLEX


def exact_det(A):
    values = [complex(references.to_arb(a).det().mid()) for a in A]
    return torch.tensor(values, dtype=torch.complex128)


def by_permutations(A):
    """Leibniz's formula, which autograd can differentiate anywhere."""
    n, total = A.shape[-1], 0
    for order in itertools.permutations(range(n)):
        term = (-1) ** sum(a > b for a, b in itertools.combinations(order, 2))
        for i, j in enumerate(order):
            term = term * A[..., i, j]
        total = total + term
    return total


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 9])
def test_errors_follow_the_condition_number(n, dtype, backend):
    conditions = torch.logspace(0, -math.log10(eps(dtype)) - 3, 35, dtype=torch.float64)
    A = samples.of_condition(conditions, n, dtype)
    allowed = 2 * (n + 1) * eps(dtype) * conditions.cpu()
    det, (sign, logarithm) = exact_det(A), linalg.slogdet(A)
    assert (
        references.errors(linalg.inv(A), references.by_arb(flint.acb_mat.inv, A)) < allowed
    ).all()
    assert ((linalg.det(A) / det - 1).abs().cpu() < allowed).all()
    assert ((sign - det.sgn()).abs().cpu() < allowed).all()
    assert ((logarithm - det.abs().log()).abs().cpu() < allowed).all()
    assert (sign.dtype, logarithm.dtype) == (dtype, dtype.to_real())


@pytest.mark.parametrize("dtype", DTYPES)
def test_no_step_overflows_before_the_result(dtype, kernels):
    large = 2.0 ** (1000 if eps(dtype) < 1e-10 else 120)
    scales = torch.tensor([large, large, 1 / large, 1 / large, 3], dtype=torch.float64).to(dtype)
    A = torch.diag(scales).roll(1, 0)
    assert linalg.det(A) == 3
    close(linalg.inv(A) @ A, torch.eye(5, dtype=dtype), eps(dtype))
    assert linalg.det(A[1:3, :2]).real == math.inf and linalg.det(A[3:, 2:4]) == 0
    for block, power in (A[1:3, :2], 2), (A[3:, 2:4], -2):
        assert linalg.slogdet(block)[1].item() == pytest.approx(
            power * math.log(large), 2 * eps(dtype)
        )


def singular(n, dtype):
    A = samples.gaussian(5, n, n, dtype=dtype)
    A[0], A[1], A[2, -1], A[3, :, 0] = 0, 1, -2 * A[2, 0], 0
    A[4] = A[4].triu(1)
    return A


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [2, 3, 5])
def test_singular_matrices(n, dtype, kernels):
    A = singular(n, dtype)
    sign, logarithm = linalg.slogdet(A)
    assert not linalg.det(A).any() and not sign.any() and (logarithm == -math.inf).all()
    assert linalg.inv(A, check=False).isnan().all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [2, 3])
def test_a_pivot_that_only_rounding_keeps_from_zero(n, dtype, backend):
    left, right = torch.randint(1, 10, (2, 300, n, n - 1)).to(dtype)
    assert linalg.inv(left @ right.mT, check=False).isnan().all()


def test_a_singular_matrix_raises_as_in_torch(backend):
    A = torch.eye(3).repeat(2, 4, 1, 1)
    A[0, 1, 0, 0], A[1, 2, 1] = math.nan, 0
    with pytest.raises(torch.linalg.LinAlgError, match=r"linalg.inv: .* \(1, 2\) is singular"):
        linalg.inv(A)
    assert linalg.inv(torch.diag(torch.tensor([1e-30, 1])))[0, 0].item() == pytest.approx(1e30)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [2, 3, 4])
def test_derivatives_of_det_at_singular_matrices(n, dtype, backend):
    A = torch.cat([singular(n, dtype), samples.gaussian(2, n, n, dtype=dtype)]).requires_grad_()
    directions = samples.gaussian(2, *A.shape, dtype=dtype)

    def derivatives(det):
        value = det(A)
        (gradient,) = torch.autograd.grad(value, A, torch.ones_like(value), create_graph=True)
        for E in directions[: n - 1]:
            yield gradient
            (gradient,) = torch.autograd.grad(gradient, A, E, create_graph=True)
        yield gradient

    for result, expected in zip(derivatives(linalg.det), derivatives(by_permutations)):
        close(result, expected, 20 * eps(dtype))


@pytest.mark.parametrize("function", [linalg.det, linalg.slogdet, linalg.inv])
def test_derivatives_of_real_matrices(function):
    A = samples.gaussian(2, 3, 3, dtype=torch.float64).requires_grad_()
    assert gradcheck(function, A, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(function, A, check_fwd_over_rev=True)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n, size", [(3, 1e30), (4, 1e20), (16, 1e6), (32, 1e3), (40, 1e3)])
@pytest.mark.parametrize("side", ["rows", "columns", "diagonal"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_gradient_of_det_is_in_range_where_det_is(n, size, side, order, dtype, backend):
    """Half the scales are small and half are large, so that a running product leaves the range."""
    size = size if eps(dtype) > 1e-10 else size**8
    scales = size ** (
        order * torch.linspace(-1, 1, n, dtype=torch.float64).round(decimals=6).sign()
    )
    Q = torch.eye(n).double() if side == "diagonal" else samples.unitary(1, n, dtype)[0]
    scales = scales[:, None] if side == "rows" else scales
    A = (Q * scales).to(dtype).requires_grad_()
    det = linalg.det(A)
    (gradient,) = torch.autograd.grad(det, A, torch.ones_like(det))
    # The scales choose the pivots, which may then be small.
    assert abs(det - Q.det()) < 1e4 * eps(dtype)
    assert (gradient * scales - Q.det().conj() * Q).abs().max() < 1e4 * eps(dtype)


@pytest.mark.parametrize("dtype", samples.REAL)
def test_the_gradient_of_a_singular_det_is_in_range(dtype, backend):
    size = 2.0 ** (10 if dtype == torch.float32 else 80)
    A = torch.diag(torch.tensor([1 / size] * 15 + [0] + [size] * 15, dtype=dtype)).requires_grad_()
    close(torch.autograd.grad(linalg.det(A), A)[0], torch.diag(A.diagonal() == 0).to(dtype), 1e-6)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [3, 4])
@pytest.mark.parametrize("is_lower", [False, True])
def test_triangles_whose_rows_or_columns_are_far_apart(n, is_lower, dtype, backend):
    size = 2.0 ** (66 if eps(dtype) > 1e-10 else 530)
    T = torch.tensor([[1, 2, 3, 1], [0, 3, 1, 2], [0, 0, 2, 3], [0, 0, 0, 1]]).double()[:n, :n]
    T = T.mT if is_lower else T
    powers = torch.tensor(list(itertools.product([-1, 0, 1], repeat=n))).double()
    total = powers.sum(-1, keepdim=True)
    powers = powers[((total - powers).abs() <= 1).all(-1)]  # whose cofactors are in range
    for power in powers[:, :, None], powers[:, None]:
        A = (T * size**power).to(dtype).requires_grad_()
        det = linalg.det(A)
        (gradient,) = torch.autograd.grad(det, A, torch.ones_like(det))
        scales = size ** (power.sum((1, 2), keepdim=True) - power)
        assert (gradient / scales - T.det() * T.inverse().mT).abs().max() < 100 * eps(dtype)
        assert (linalg.inv(A) * size**power.mT - T.inverse()).abs().max() < 20 * eps(dtype)


def test_a_sparse_matrix_keeps_its_small_entries(backend):
    A = torch.tensor([[1, 1e30, 0], [0, 1e-20, 1e30], [0, 0, 1e20]])
    assert linalg.det(A).item() == pytest.approx(1, 1e-6)


@pytest.mark.large
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [3, 4, 5, 8])
def test_singular_matrices_with_zeros_have_no_inverse(n, dtype, backend):
    """Elimination fills the zeros with rounding errors."""
    factors = torch.randint(-9, 10, (2, 20000, n, n - 1)) * (torch.rand(2, 20000, n, n - 1) < 0.5)
    left, right = factors.to(dtype)
    assert linalg.inv(left @ right.mT, check=False).isnan().all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [3, 4, 16, 40])
@pytest.mark.parametrize("side", [torch.tril, torch.triu])
def test_triangular_matrices_are_not_mixed(n, side, dtype, backend):
    """They are so ill-conditioned that an exchange of rows leaves no digit."""
    A = side(samples.gaussian(20, n, n, dtype=dtype)).requires_grad_()
    diagonal = A.detach().diagonal(0, -2, -1).to(torch.complex128)
    det, allowed = linalg.det(A), 4 * n * eps(dtype)
    assert (det / diagonal.prod(-1) - 1).abs().max() < allowed
    (gradient,) = torch.autograd.grad(det, A, torch.ones_like(det))
    minors = gradient.diagonal(0, -2, -1).conj() * diagonal / diagonal.prod(-1, keepdim=True)
    assert (minors - 1).abs().max() < allowed
    inverse = linalg.inv(A)
    assert torch.equal(side(inverse), inverse)
    assert (inverse.diagonal(0, -2, -1) * diagonal - 1).abs().max() < allowed
