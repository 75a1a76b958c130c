"""The operators of linear algebra that derivative rules are written in."""

import torch
from torch import Tensor

from . import _checks, _native
from ._autograd import Call, Rules
from ._operators import Operator, constant_for, like_first
from ._portable_algebra import decompose, matmul
from ._waiting import Waits


def portable_projection(M: Tensor) -> Tensor:
    result = like_first(M).copy_(M / 2 - M.mH / 2)
    diagonal = result.diagonal(0, -2, -1)
    diagonal.sub_((diagonal / max(M.shape[-1], 1)).sum(-1, keepdim=True))
    return _checks.nan_unless(_checks.finite(M), result)


def _project(M: Tensor) -> Tensor:
    _checks.agree("project_algebra", M)
    if not _native.supports(M):
        return portable_projection(M)
    result = like_first(M)
    _native.run("project_algebra", (M,), (result,))
    return result


# The traceless anti-Hermitian part. It is self-adjoint.
project = Operator("project_algebra(Tensor M) -> Tensor", _project)
project.differentiate(
    Rules(lambda _, G: (project(G),), lambda _, dM: project(dM), saves_inputs=False)
)


def _multiply(A: Tensor, B: Tensor, adjoint_a: bool, adjoint_b: bool) -> Tensor:
    _checks.agree("multiply", A, (B, A.shape))
    result = like_first(A)
    if _native.supports(A) and A.is_complex():
        _native.run("multiply", (A, B), (result,), option=adjoint_a + 2 * adjoint_b)
        return result
    return result.copy_(matmul(A.mH if adjoint_a else A, B.mH if adjoint_b else B))


def _multiply_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    A, B, adjoint_a, adjoint_b = call.inputs
    grad_A = grad_B = None
    if call.needs_grad[0]:
        grad_A = (
            _product(B, G, adjoint_b, True) if adjoint_a else _product(G, B, False, not adjoint_b)
        )
    if call.needs_grad[1]:
        grad_B = (
            _product(G, A, True, adjoint_a) if adjoint_b else _product(A, G, not adjoint_a, False)
        )
    return grad_A, grad_B


def _multiply_jvp(call: Call, dA: Tensor, dB: Tensor, *_: None) -> Tensor:
    A, B, *adjoints = call.inputs
    return _product(dA, B, *adjoints) + _product(A, dB, *adjoints)


_product = Operator(
    "multiply(Tensor A, Tensor B, bool adjoint_a, bool adjoint_b) -> Tensor", _multiply
)
_product.differentiate(Rules(_multiply_vjp, _multiply_jvp))


# Products of batches of one shape. torch.matmul is several times slower on small matrices.
def times(A: Tensor, B: Tensor) -> Tensor:
    return _product(A, B, False, False)


def adjoint_times(A: Tensor, B: Tensor) -> Tensor:
    return _product(A, B, True, False)


def times_adjoint(A: Tensor, B: Tensor) -> Tensor:
    return _product(A, B, False, True)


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


def hermitian_part(A: Tensor) -> Tensor:
    return (A + A.mH) / 2


def _inverse(A: Tensor, check: bool) -> Tensor:
    _checks.agree("inverse", A)
    result = like_first(A)
    if _native.supports(A) and A.is_complex():
        _native.run("inverse", (A,), (result,))
    elif A.numel():
        size = A.abs().amax((-2, -1), keepdim=True)
        scaled, info = decompose(torch.linalg.inv_ex, torch.where(_checks.finite(A), A / size, 0))
        condition = torch.linalg.matrix_norm(A / size) * torch.linalg.matrix_norm(scaled)
        regular = (info == 0) & (condition < 0.5 / torch.finfo(A.dtype).eps)
        result.copy_(_checks.nan_unless(regular[..., None, None], scaled / size))
    if check and (index := _checks.first_failure(A, result)) is not None:
        raise _checks.DomainError(
            f"power_series, CayleyHamilton.power: the matrix at index {index} is singular to "
            "working precision, so it has no negative powers; use powers from 0 up, or another "
            "`center`"
        )
    return result


inverse = Operator(
    "inverse(Tensor A, bool check) -> Tensor", _inverse, waits=Waits(if_argument="check")
)
inverse.differentiate(
    Rules(
        lambda call, G: (-times_adjoint(adjoint_times(call.outputs[0], G), call.outputs[0]),),
        lambda call, dA, _: -times(times(call.outputs[0], dA), call.outputs[0]),
        saves_inputs=False,
        saved_outputs=(0,),
    )
)

# Of real matrices. Unlike torch's own, it stays sharded under DTensor.
log_abs_det = Operator(
    "log_abs_det(Tensor A) -> Tensor",
    lambda A: _checks.nan_unless(
        _checks.finite(A)[..., 0, 0], decompose(torch.linalg.slogdet, A)[1]
    ).contiguous(),
    lambda A: A.new_empty(A.shape[:-2]),
)
log_abs_det.differentiate(
    Rules(
        lambda call, g: (inverse(call.inputs[0], False).mT * g[..., None, None],),
        lambda call, dA: (inverse(call.inputs[0], False).mT * dA).sum((-2, -1)),
    )
)
