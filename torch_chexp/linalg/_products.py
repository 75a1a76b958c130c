"""Products and traces, in which derivative rules are written."""

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Call, Rules
from .._runtime.operators import Operator, constant_for, like_first
from ._portable import matmul

_ADJOINT_LEFT, _ADJOINT_RIGHT, _SPREADS_NAN = 1, 2, 4  # the options of the kernel


def _as_it_lies(A: Tensor, adjoint: bool) -> tuple[Tensor, bool]:
    """Takes back the view .mH, whose entries the kernel would have to fetch one by one."""
    if A.stride(-1) != 1 and A.stride(-2) == 1 and A.is_conj() == A.is_complex():
        return A.mH, not adjoint
    return A, adjoint


def product_of(
    A: Tensor,
    B: Tensor,
    adjoint_a: bool = False,
    adjoint_b: bool = False,
    *,
    spreads_nan: bool = False,
) -> Tensor:
    """The kernel of the products. With `spreads_nan`, a NaN or inf fills its product with NaN."""
    checks.agree("multiply", A, (B, A.shape))
    result = like_first(A)
    if native.supports(A, "multiply"):
        (A, adjoint_a), (B, adjoint_b) = _as_it_lies(A, adjoint_a), _as_it_lies(B, adjoint_b)
        flags = adjoint_a * _ADJOINT_LEFT | adjoint_b * _ADJOINT_RIGHT | spreads_nan * _SPREADS_NAN
        native.run("multiply", (A, B), (result,), option=flags)
        return result
    C = matmul(A.mH if adjoint_a else A, B.mH if adjoint_b else B)
    return result.copy_(
        checks.nan_unless(checks.finite(A) & checks.finite(B), C) if spreads_nan else C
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


_product = Operator(
    "multiply(Tensor A, Tensor B, bool adjoint_a, bool adjoint_b) -> Tensor", product_of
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
adjoint = Operator("adjoint(Tensor A) -> Tensor", lambda A: like_first(A).copy_(A.mH))
adjoint.differentiate(
    Rules(lambda _, G: (adjoint(G),), lambda _, dA: adjoint(dA), saves_inputs=False)
)


def _hermitian_part(A: Tensor) -> Tensor:
    A = checks.aligned(A)
    return like_first(A).copy_(A.mH).add_(A).mul_(0.5)


hermitian_part = Operator("hermitian_part(Tensor A) -> Tensor", _hermitian_part)
hermitian_part.differentiate(
    Rules(lambda _, G: (hermitian_part(G),), lambda _, dA: hermitian_part(dA), saves_inputs=False)
)
