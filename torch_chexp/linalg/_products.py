"""Products and traces, in which derivative rules are written."""

import functools

import torch
from torch import Tensor

from .._runtime import (
    Kind,
    Launches,
    Operator,
    checks,
    constant_for,
    internals,
    launch,
    like_first,
    native,
)
from .._runtime.operators.autograd import Call, Rules, self_adjoint
from . import _portable

_LEAST_WORK_FOR_TORCH = 400  # terms of a rectangular product; from there torch calls BLAS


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


def fill_square(A: Tensor, B: Tensor, of_a: bool, of_b: bool, C: Tensor, nan: bool = False) -> None:
    if A.stride(-1) != 1 or B.stride(-1) != 1:
        (A, of_a), (B, of_b) = _as_it_lies(A, of_a), _as_it_lies(B, of_b)
    native.run("multiply", (A, B), (C,), _options(of_a, of_b, nan))


def _adjoints(call: Call) -> tuple[bool, bool]:
    return getattr(call, "adjoint_a", False), getattr(call, "adjoint_b", False)


def _multiply(A: Tensor, B: Tensor, of_a: bool, of_b: bool) -> Tensor:
    is_square = A.shape[-2] == A.shape[-1] == B.shape[-2] == B.shape[-1]
    return (_product if is_square else _rectangular)(A, B, of_a, of_b)


def _multiply_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    A, B, (of_a, of_b) = call.A, call.B, _adjoints(call)
    grad_A = grad_B = None
    if call.needs_grad("A"):
        grad_A = _multiply(B, G, of_b, True) if of_a else _multiply(G, B, False, not of_b)
    if call.needs_grad("B"):
        grad_B = _multiply(G, A, True, of_a) if of_b else _multiply(A, G, not of_a, False)
    return grad_A, grad_B


def _multiply_jvp(call: Call, dA: Tensor, dB: Tensor) -> Tensor:
    adjoints = _adjoints(call)
    return _multiply(dA, call.B, *adjoints) + _multiply(call.A, dB, *adjoints)


PRODUCT_RULES = Rules(_multiply_vjp, _multiply_jvp)
_product: Operator = Operator(
    "multiply(Matrix A, Matrix B, bool adjoint_a, bool adjoint_b) -> Matrix product",
    Launches(fill_square, "multiply"),
    portable=lambda A, B, of_a, of_b: _portable.matmul(A.mH if of_a else A, B.mH if of_b else B),
    derivative=PRODUCT_RULES,
)


def portable_product(
    A: Tensor, B: Tensor, of_a: bool = False, of_b: bool = False, C: Tensor | None = None
) -> Tensor:
    a, b = A.mH if of_a else A, B.mH if of_b else B
    C = _portable.matmul(a, b) if C is None else _portable.write_product(C, a, b)
    if C.is_cpu and internals.can_read_back(C) and C.sum().isfinite():
        return C  # looking at the factors would take longer than multiplying them
    return C.copy_(checks.nan_unless(checks.finite(A) & checks.finite(B), C))


def _fill_rectangular(A: Tensor, B: Tensor, of_a: bool, of_b: bool, C: Tensor) -> None:
    if A.shape[-1 - of_a] * C.shape[-2] * C.shape[-1] >= _LEAST_WORK_FOR_TORCH:
        portable_product(A, B, of_a, of_b, C)
    elif C.numel():
        a, b = (native.resolved(x.mH if of else x) for x, of in ((A, of_a), (B, of_b)))
        launch("multiply_rectangular", a=a, b=b, out_product=C)


def _other_factor(A: Tensor, B: Tensor, of_a: bool, of_b: bool) -> tuple[int, ...]:
    inner = A.shape[-1 - of_a]
    return *A.shape[:-2], *((B.shape[-2], inner) if of_b else (inner, B.shape[-1]))


_rectangular: Operator = Operator(
    "multiply_rectangular(Tensor A, Factor B, bool adjoint_a, bool adjoint_b) -> Product product",
    Launches(
        _fill_rectangular, "multiply_rectangular", like=lambda A, _B, of_a, *_: A.mT if of_a else A
    ),
    portable=portable_product,
    derivative=PRODUCT_RULES,
    kinds={
        "Factor": Kind(_other_factor),
        "Product": Kind(lambda A, B, a, b: (*A.shape[:-2], A.shape[-2 + a], B.shape[-1 - b])),
    },
)


# Products of batches of one shape. torch.matmul is several times slower on small matrices.
def times(A: Tensor, B: Tensor) -> Tensor:
    return _multiply(A, B, False, False)


def adjoint_times(A: Tensor, B: Tensor) -> Tensor:
    return _multiply(A, B, True, False)


def times_adjoint(A: Tensor, B: Tensor) -> Tensor:
    return _multiply(A, B, False, True)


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
    lambda A: like_first(A.mT).copy_(A.mH),
    derivative=self_adjoint(lambda _, A: adjoint(A), saves_inputs=False),
    allocate=lambda A: like_first(A.mT),
)


def _hermitian_part(A: Tensor) -> Tensor:
    A = checks.aligned(A)
    return like_first(A).copy_(A.mH).add_(A).mul_(0.5)


hermitian_part: Operator = Operator(
    "hermitian_part(Tensor A) -> Tensor H",
    _hermitian_part,
    derivative=self_adjoint(lambda _, A: hermitian_part(A), saves_inputs=False),
)
