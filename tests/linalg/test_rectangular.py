"""svd and matmul of any shape, against torch."""

import math

import pytest
import samples
import torch
from catalogue import close
from references import eps

from torch_chexp import linalg

ALL = samples.REAL + samples.COMPLEX


@pytest.mark.parametrize("dtype", ALL)
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("m, n", [(2, 1), (1, 5), (3, 2), (3, 4), (9, 7), (100, 3), (33, 35)])
def test_svd_at_any_rank_and_scale(m, n, full, dtype, backend):
    A, k = samples.gaussian(8, m, n, dtype=dtype), min(m, n)
    A[0], A[1], A[2, :, 0], A[3, 0], A[7, -1, -1] = 0, 1, 0, 0, math.inf
    scales = torch.tensor([1, 1, 1, 1, 2.0**-110, 2.0**110, 1, 1])[:, None, None]
    U, S, Vh = linalg.svd((A * scales).conj().resolve_conj().conj(), full)
    assert U[7].isnan().all() and S[7].isnan().all() and Vh[7].isnan().all()
    A, U, S, Vh, allowed = A[:7], U[:7], (S / scales[:, 0])[:7], Vh[:7], 4 * (m + n) * eps(dtype)
    assert [x.shape for x in (U, S, Vh)] == [x.shape for x in torch.linalg.svd(A, full)]
    for Q in U, Vh.mH:
        assert (Q.mH @ Q - torch.eye(Q.shape[-1])).abs().max() < allowed
    assert (S.diff() <= 0).all() and (S >= 0).all()
    assert ((U[..., :k] * S[:, None] @ Vh[:, :k] - A).abs() <= allowed * S[:, :1, None]).all()


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("shape", [(0, 3, 2), (2, 3, 0), (2, 0, 3)])
def test_svd_of_nothing(shape, full):
    A = torch.empty(shape, requires_grad=True)
    found = linalg.svd(A, full)
    assert all(map(torch.equal, found, torch.linalg.svd(A, full)))
    assert torch.autograd.grad(sum(x.sum() for x in found), A)[0].shape == shape


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_further_vectors_have_derivatives(dtype, path):
    def by_svd(A):
        rest = linalg.svd(A).U[..., 2:]
        return rest @ rest.mH

    def projector(A):
        return torch.eye(5) - A @ torch.linalg.inv(A.mH @ A) @ A.mH

    A, E = samples.gaussian(2, 3, 5, 2, dtype=dtype)
    G, results = samples.gaussian(3, 5, 5, dtype=dtype), []
    for f in by_svd, projector:
        slope = torch.func.grad(lambda A, f=f: (f(A) * G).real.sum())
        results.append([torch.func.jvp(f, (A,), (E,))[1], *torch.func.jvp(slope, (A,), (E,))])
    for pair in zip(*results):
        close(*pair)


def test_a_vanishing_value_warns_only_for_the_vectors():
    A = torch.tensor([[2.0, 0], [0, 0], [0, 0]], requires_grad=True)
    close(torch.autograd.grad(linalg.svd(A).S[0], A)[0], A / 2, 4 * eps(A.dtype))
    with pytest.warns(UserWarning, match="repeated.*rectangular.*linalg.polar"):
        linalg.svd(A).U.sum().backward()


SHAPES = [((7, 3, 1), (7, 1, 2)), ((2, 1, 3, 2), (5, 2, 3)), ((4, 3, 3), (3, 1)), ((4, 2, 4), (4,))]
SHAPES += [((3,), (3, 3, 3)), ((5,), (5,)), ((2, 9, 8), (8, 7)), ((2, 3, 40), (2, 40, 2))]
SHAPES += [((2, 3, 0), (0, 2)), ((2, 3, 2), (2, 0)), ((0, 3, 2), (2, 2))]


@pytest.mark.parametrize("dtype", ALL)
@pytest.mark.parametrize("left, right", SHAPES)
def test_matmul(left, right, dtype, backend):
    A, B = (samples.gaussian(*shape, dtype=dtype).requires_grad_() for shape in (left, right))
    for a, b in (A, B), (A.conj(), B.transpose(0, -1).contiguous().transpose(0, -1)):
        found, exact = linalg.matmul(a, b), a @ b
        close(found, exact, 8 * eps(dtype))
        G = torch.randn_like(exact)
        for pair in zip(
            *(torch.autograd.grad(y, (A, B), G, retain_graph=True) for y in (found, exact))
        ):
            close(*pair, 8 * eps(dtype))


@pytest.mark.parametrize("m", [3, 200])
def test_matmul_spreads_nan_but_not_overflow(m, backend):
    A, B = torch.ones(3, m, 2), torch.full((2, 3), 2.0)
    A[0, 0, 0], A[1, 0, 0] = math.inf, 3e38
    C = linalg.matmul(A, B)
    assert C[0].isnan().all() and C[1, 0].isinf().all() and C[1:, 1:].eq(4).all()
