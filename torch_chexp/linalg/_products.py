"""Products and traces: the public one, and those in which derivative rules are written."""

import functools

import torch
from torch import Tensor

from .._runtime import (
    Launches,
    Operator,
    WithOut,
    checks,
    constant_for,
    like_first,
    native,
    traceable,
)
from .._runtime.operators.autograd import Call, Rules, self_adjoint
from . import _portable


def _as_it_lies(A: Tensor, adjoint: bool) -> tuple[Tensor, bool]:
    """Takes back the view .mH, whose entries the kernel would have to fetch one by one."""
    if A.stride(-1) != 1 and A.stride(-2) == 1 and A.is_conj() == A.is_complex():
        return A.mH, not adjoint
    return A, adjoint


@functools.cache
def _options(of_a: bool, of_b: bool, nan: bool) -> int:
    return native.in_order("multiply", {"adjoint_a": of_a, "adjoint_b": of_b, "spreads_nan": nan})[
        2
    ]


def _fill(A: Tensor, B: Tensor, of_a: bool, of_b: bool, C: Tensor, nan: bool = False) -> None:
    if A.stride(-1) != 1 or B.stride(-1) != 1:
        (A, of_a), (B, of_b) = _as_it_lies(A, of_a), _as_it_lies(B, of_b)
    native.run("multiply", (A, B), (C,), _options(of_a, of_b, nan))


def _adjoints(call: Call) -> tuple[bool, bool]:
    return getattr(call, "adjoint_a", False), getattr(call, "adjoint_b", False)


def _multiply_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    A, B, (adjoint_a, adjoint_b) = call.A, call.B, _adjoints(call)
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
    adjoints = _adjoints(call)
    return _product(dA, call.B, *adjoints) + _product(call.A, dB, *adjoints)


_product: Operator = Operator(
    "multiply(Matrix A, Matrix B, bool adjoint_a, bool adjoint_b) -> Matrix product",
    Launches(_fill, "multiply"),
    portable=lambda A, B, of_a, of_b: _portable.matmul(A.mH if of_a else A, B.mH if of_b else B),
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


def inner(A: Tensor, B: Tensor) -> Tensor:
    """Re tr(A^H B)"""
    a, b = torch.view_as_real(A.resolve_conj()), torch.view_as_real(B.resolve_conj())
    return (a * b).sum((-3, -2, -1))


def trace(A: Tensor) -> Tensor:
    # Not diagonal().sum(), whose gradient DTensor cannot keep sharded.
    return (A * identity_like(A)).sum((-2, -1))


# A.mH as a new tensor, for code outside kernels. Before torch 2.10 Inductor cannot add a transposed
# complex view, and in 2.6 DTensor gives a conjugate view the wrong values.
adjoint: Operator = Operator(
    "adjoint(Tensor A) -> Tensor adjoint",
    lambda A: like_first(A).copy_(A.mH),
    derivative=self_adjoint(lambda _, A: adjoint(A), saves_inputs=False),
)


def _hermitian_part(A: Tensor) -> Tensor:
    A = checks.aligned(A)
    return like_first(A).copy_(A.mH).add_(A).mul_(0.5)


hermitian_part: Operator = Operator(
    "hermitian_part(Tensor A) -> Tensor H",
    _hermitian_part,
    derivative=self_adjoint(lambda _, A: hermitian_part(A), saves_inputs=False),
)


_checked_product = Operator(
    "matmul(Matrix A, Matrix B) -> Matrix product",
    Launches(lambda A, B, C: _fill(A, B, False, False, C, nan=True), "multiply"),
    portable=lambda A, B: checks.nan_unless(
        checks.finite(A) & checks.finite(B), _portable.matmul(A, B)
    ),
    derivative=Rules(_multiply_vjp, _multiply_jvp),
)
_matmul = WithOut("linalg.matmul", _checked_product, takes_real=True)


@traceable
def matmul(A: Tensor, B: Tensor) -> Tensor:
    """The products of square matrices. Replaces `torch.matmul`; `A.mH` costs nothing.

    Args:
        A: Real or complex matrices, of shape (..., N, N).
        B: The same, with the dtype of `A`. Batch axes broadcast.

    Returns:
        A B, with the broadcast shape. It is NaN throughout where a factor holds NaN or inf.
    """
    if (result := _matmul.if_usual((A, B), None)) is not None:
        return result
    left, right = checks.matrices("linalg.matmul", A), checks.matrices("linalg.matmul", B)
    if A.dtype != B.dtype:
        raise RuntimeError(
            f"linalg.matmul: A has the dtype {A.dtype} and B has {B.dtype}; convert one of them"
        )
    if A.shape != B.shape or A.device != B.device:
        checks.broadcast_matrices("linalg.matmul", A=A, B=B)
        left, right = torch.broadcast_tensors(left, right)
    return checks.narrowed(_checked_product(left, right), A.dtype)
