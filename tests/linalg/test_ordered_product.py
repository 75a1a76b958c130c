"""linalg.ordered_product against a loop."""

import itertools
import math

import pytest
import samples
import torch
from catalogue import close
from references import eps

import torch_chexp as ch
from torch_chexp.linalg import ordered_product


def by_loop(A, dim, cumulative):
    running = list(itertools.accumulate(A.unbind(dim), torch.matmul))
    return torch.stack(running, dim) if cumulative else running[-1]


def check(A, dim, cumulative, tolerance):
    found, exact = (
        ordered_product(A.requires_grad_(), dim, cumulative=cumulative),
        by_loop(A, dim, cumulative),
    )
    close(found, exact, tolerance)
    G = torch.randn_like(exact)
    close(*(torch.autograd.grad(y, A, G)[0] for y in (found, exact)), tolerance)


# One chunk, whole ones, a rest, and three levels.
@pytest.mark.parametrize(
    "length", [1, 2, 3, 64, 65, 67, pytest.param(2111, marks=pytest.mark.large)]
)
@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize(
    "n, dtype", [(2, torch.complex64), (3, torch.float64), (5, torch.complex128)]
)
def test_any_length(length, cumulative, n, dtype, backend):
    A = samples.unitary(2 * length, n, dtype).to(dtype).unflatten(0, (2, length))
    check(A, -3, cumulative, 8 * math.sqrt(length) * eps(dtype))


@pytest.mark.parametrize("dim", [0, 1, 2, -3, -5, torch.tensor(1)])
@pytest.mark.parametrize("cumulative", [False, True])
def test_any_axis_among_equal_extents(dim, cumulative, path):
    A = samples.gaussian(3, 3, 3, 3, 3).mH
    found = ordered_product(A, dim, cumulative=cumulative)
    assert found.is_contiguous() and found.data_ptr() != A.data_ptr()
    check(A, int(dim), cumulative, 1e-14)


def test_a_repeated_factor_along_a_first_axis(path):
    U = samples.group(4, n=2)
    close(ordered_product(U.expand(101, 4, 2, 2), 0), torch.linalg.matrix_power(U, 101))


def test_no_factors():
    A = torch.empty(4, 0, 2, 2, requires_grad=True)
    assert torch.equal(ordered_product(A), torch.eye(2).expand(4, 2, 2))
    assert ordered_product(A, cumulative=True).shape == A.shape
    assert torch.autograd.grad(ordered_product(A).sum(), A)[0].shape == A.shape


def test_a_bad_factor_spoils_only_the_products_that_hold_it(backend):
    A = torch.eye(2, dtype=torch.float64).repeat(2, 70, 1, 1)
    A[1, 40, 0, 0] = math.inf
    running, total = ordered_product(A, cumulative=True), ordered_product(A)
    assert running[1, 40:].isnan().all() and total[1].isnan().all()
    assert torch.equal(running[:, :40], A[:, :40]) and torch.equal(total[0], A[0, 0])


@pytest.mark.parametrize(
    "shape, dim", [((2, 2), -3), ((3, 2, 2), -1), ((3, 2, 2), 1), ((3, 2, 2), -4)]
)
def test_an_axis_that_is_no_batch_axis(shape, dim):
    with pytest.raises(ch.DomainError, match=f"linalg.ordered_product: dim is {dim}, .*stack"):
        ordered_product(torch.ones(shape), dim)
