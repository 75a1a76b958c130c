"""Products and traces, in which derivative rules are written."""

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.constants import constant_for
from .._runtime.operators import (
    Call,
    Launches,
    Operator,
    Rules,
    launch,
    like_first,
    self_adjoint,
)
from ._portable import matmul


def _as_it_lies(A: Tensor, adjoint: bool) -> tuple[Tensor, bool]:
    """Takes back the view .mH, whose entries the kernel would have to fetch one by one."""
    if A.stride(-1) != 1 and A.stride(-2) == 1 and A.is_conj() == A.is_complex():
        return A.mH, not adjoint
    return A, adjoint


def fill_product(
    A: Tensor, B: Tensor, adjoint_a: bool, adjoint_b: bool, C: Tensor, spreads_nan: bool = False
) -> None:
    (A, adjoint_a), (B, adjoint_b) = _as_it_lies(A, adjoint_a), _as_it_lies(B, adjoint_b)
    launch(
        "multiply",
        a=A,
        b=B,
        out_product=C,
        adjoint_a=adjoint_a,
        adjoint_b=adjoint_b,
        spreads_nan=spreads_nan,
    )


def _multiply_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    A, B, adjoint_a, adjoint_b = call.A, call.B, call.adjoint_a, call.adjoint_b
    grad_A = grad_B = None
    if call.needs_grad("A"):
        if adjoint_a:
            grad_A = _product(B, G, adjoint_a=adjoint_b, adjoint_b=True)
        else:
            grad_A = _product(G, B, adjoint_a=False, adjoint_b=not adjoint_b)
    if call.needs_grad("B"):
        if adjoint_b:
            grad_B = _product(G, A, adjoint_a=True, adjoint_b=adjoint_a)
        else:
            grad_B = _product(A, G, adjoint_a=not adjoint_a, adjoint_b=False)
    return grad_A, grad_B


def _multiply_jvp(call: Call, dA: Tensor, dB: Tensor) -> Tensor:
    adjoints = call.adjoint_a, call.adjoint_b
    return _product(dA, call.B, *adjoints) + _product(call.A, dB, *adjoints)


_product: Operator = Operator(
    "multiply(Matrix A, Matrix B, bool adjoint_a, bool adjoint_b) -> Matrix product",
    Launches(fill_product, "multiply"),
    portable=lambda A, B, of_a, of_b: matmul(A.mH if of_a else A, B.mH if of_b else B),
    derivative=Rules(_multiply_vjp, _multiply_jvp),
)


# Products of batches of one shape. torch.matmul is several times slower on small matrices.
def times(A: Tensor, B: Tensor) -> Tensor:
    return _product(A, B, adjoint_a=False, adjoint_b=False)


def adjoint_times(A: Tensor, B: Tensor) -> Tensor:
    return _product(A, B, adjoint_a=True, adjoint_b=False)


def times_adjoint(A: Tensor, B: Tensor) -> Tensor:
    return _product(A, B, adjoint_a=False, adjoint_b=True)


def identity_like(A: Tensor) -> Tensor:
    return constant_for(A, torch.eye(A.shape[-1], dtype=A.dtype, device=A.device))


def off_diagonal_like(A: Tensor) -> Tensor:
    """1 - identity. Inductor in torch 2.6 cannot subtract a complex tensor from a number."""
    identity = identity_like(A)
    return torch.ones_like(identity) - identity


def inner(A: Tensor, B: Tensor) -> Tensor:
    """Re tr(A^H B)"""
    return (torch.view_as_real(A.resolve_conj()) * torch.view_as_real(B.resolve_conj())).sum(
        (-3, -2, -1)
    )


def trace(A: Tensor) -> Tensor:
    # Not diagonal().sum(), whose gradient DTensor cannot keep sharded.
    return (A * identity_like(A)).sum((-2, -1))


# A.mH as a new tensor, for code outside kernels. Before torch 2.10 Inductor cannot add a transposed
# complex view, and in 2.6 DTensor gives a conjugate view the wrong values.
adjoint: Operator = Operator(
    "adjoint(Tensor A) -> Tensor adjoint",
    lambda A: like_first(A).copy_(A.mH),
    derivative=self_adjoint(lambda A: adjoint(A)),
)


def _hermitian_part(A: Tensor) -> Tensor:
    A = checks.aligned(A)
    return like_first(A).copy_(A.mH).add_(A).mul_(0.5)


hermitian_part: Operator = Operator(
    "hermitian_part(Tensor A) -> Tensor H",
    _hermitian_part,
    derivative=self_adjoint(lambda A: hermitian_part(A)),
)
