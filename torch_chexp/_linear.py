"""Linear and bilinear operators that derivative rules are written in."""

import torch
from torch import Tensor

from . import _checks, _native
from ._autograd import Call, Rules
from ._operators import Operator, like_first


def _project(M: Tensor) -> Tensor:
    _checks.agree("project_algebra", M)
    result = like_first(M)
    if _native.supports(M):
        _native.run("project_algebra", (M,), (result,))
        return result
    result.copy_(M / 2 - M.mH / 2)
    diagonal = result.diagonal(0, -2, -1)
    diagonal.sub_((diagonal / max(M.shape[-1], 1)).sum(-1, keepdim=True))
    return _checks.nan_unless(_checks.finite(M), result)


# The traceless anti-Hermitian part. It is self-adjoint.
project = Operator("project_algebra(Tensor M) -> Tensor", _project)
project.differentiate(
    Rules(lambda _, G: (project(G),), lambda _, dM: project(dM), saves_inputs=False)
)


def _multiply(A: Tensor, B: Tensor, adjoint_a: bool, adjoint_b: bool) -> Tensor:
    _checks.agree("multiply", A, (B, A.shape))
    result = like_first(A)
    if _native.supports(A):
        _native.run("multiply", (A, B), (result,), option=adjoint_a + 2 * adjoint_b)
        return result
    return result.copy_(torch.matmul(A.mH if adjoint_a else A, B.mH if adjoint_b else B))


def _multiply_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    A, B, adjoint_a, adjoint_b = call.inputs
    grad_A = grad_B = None
    if call.needs_grad[0]:
        grad_A = _product(B, G, adjoint_b, True) if adjoint_a else _product(G, B, False, not adjoint_b)
    if call.needs_grad[1]:
        grad_B = _product(G, A, True, adjoint_a) if adjoint_b else _product(A, G, not adjoint_a, False)
    return grad_A, grad_B


def _multiply_jvp(call: Call, dA: Tensor, dB: Tensor, *_: None) -> Tensor:
    A, B, *adjoints = call.inputs
    return _product(dA, B, *adjoints) + _product(A, dB, *adjoints)


_product = Operator("multiply(Tensor A, Tensor B, bool adjoint_a, bool adjoint_b) -> Tensor", _multiply)
_product.differentiate(Rules(_multiply_vjp, _multiply_jvp))


# Products of complex batches of one shape. torch.matmul is several times slower on small matrices.
def times(A: Tensor, B: Tensor) -> Tensor:
    return _product(A, B, False, False)


def adjoint_times(A: Tensor, B: Tensor) -> Tensor:
    return _product(A, B, True, False)


def times_adjoint(A: Tensor, B: Tensor) -> Tensor:
    return _product(A, B, False, True)


def trace(A: Tensor) -> Tensor:
    return A.diagonal(0, -2, -1).sum(-1)


def hermitian_part(A: Tensor) -> Tensor:
    return (A + A.mH) / 2
