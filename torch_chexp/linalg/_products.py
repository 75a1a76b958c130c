"""Products and traces, in which derivative rules are written."""

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Call, Rules
from .._runtime.operators import Operator, constant_for, like_first
from ._portable import matmul

_ADJOINT_LEFT, _ADJOINT_RIGHT = 1, 2  # as in csrc/core/matrices/product.h


def _multiply(A: Tensor, B: Tensor, adjoint_a: bool, adjoint_b: bool) -> Tensor:
    checks.agree("multiply", A, (B, A.shape))
    result = like_first(A)
    if native.supports(A) and A.is_complex():
        flags = adjoint_a * _ADJOINT_LEFT | adjoint_b * _ADJOINT_RIGHT
        native.run("multiply", (A, B), (result,), option=flags)
        return result
    return result.copy_(matmul(A.mH if adjoint_a else A, B.mH if adjoint_b else B))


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


_product = Operator(
    "multiply(Tensor A, Tensor B, bool adjoint_a, bool adjoint_b) -> Tensor", _multiply
)
_product.differentiate(Rules(_multiply_vjp, _multiply_jvp))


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
    return (torch.view_as_real(A.resolve_conj()) * torch.view_as_real(B.resolve_conj())).sum(
        (-3, -2, -1)
    )


def trace(A: Tensor) -> Tensor:
    # Not diagonal().sum(), whose gradient DTensor cannot keep sharded.
    return (A * identity_like(A)).sum((-2, -1))


# A.mH as a new tensor, for code outside kernels. Before torch 2.10 Inductor cannot add a transposed
# complex view, and in 2.6 DTensor gives a conjugate view the wrong values.
adjoint = Operator("adjoint(Tensor A) -> Tensor", lambda A: like_first(A).copy_(A.mH))
adjoint.differentiate(
    Rules(lambda _, G: (adjoint(G),), lambda _, dA: adjoint(dA), saves_inputs=False)
)


hermitian_part = Operator(
    "hermitian_part(Tensor A) -> Tensor", lambda A: like_first(A).copy_(A.mH).add_(A).mul_(0.5)
)
hermitian_part.differentiate(
    Rules(lambda _, G: (hermitian_part(G),), lambda _, dA: hermitian_part(dA), saves_inputs=False)
)
