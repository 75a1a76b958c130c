"""The unitary polar factor, and the derivative of the projection onto SU(N).

M = z U H, with H positive definite and z a phase. Put dU = U X, and let X' be X plus the change of
the phase. Then H X' + X' H = conj(z) U^H dM - h.c., where the length of z cancels.
"""

import torch
from torch import Tensor

from .._runtime import Call, Launch, Operator, Rules, checks, self_adjoint, synchronising
from ..linalg._portable import decompose, matmul
from ..linalg._products import adjoint as dagger
from ..linalg._products import adjoint_times, identity_like, times, times_adjoint, trace
from ..linalg._projection import project
from .roots import lyapunov


def portable_unitary_factor(M: Tensor) -> tuple[Tensor, Tensor]:
    """With whether each matrix is finite and regular, of shape (..., 1, 1)."""
    left, values, right = decompose(torch.linalg.svd, torch.where(checks.finite(M), M, 0))
    W = matmul(left, right)
    regular = values[..., -1] > 2 * torch.finfo(M.dtype).eps * values[..., 0]
    return 1.5 * W - matmul(W, matmul(W.mH, W)) / 2, regular[..., None, None]


def _portable_factor(M: Tensor) -> Tensor:
    W, regular = portable_unitary_factor(M)
    return checks.nan_unless(regular, W).masked_fill_(checks.is_zero(M), 0)


def _composite_derivative(M: Tensor, U: Tensor, E: Tensor) -> Tensor:
    change, H = adjoint_times(U, E), adjoint_times(U, M) + identity_like(M) * checks.is_zero(U)
    return times(U, lyapunov(H, change - dagger(change)))


# Along E, at an M whose unitary factor is U. The map is its own adjoint.
_unitary_derivative = Operator(
    "unitary_factor_derivative(Matrix M, Matrix U, Matrix E) -> Matrix solution",
    Launch("lyapunov", s="M", factor="U", change="E"),
    portable=synchronising(_composite_derivative),
    derivative=Rules(),
)
# Zero for zero, with the derivative zero, and NaN for any other singular matrix.
unitary_factor = Operator(
    "unitary_factor(Matrix M) -> Matrix projection",
    Launch("project_group", keeps_phase=True),
    portable=synchronising(_portable_factor),
    derivative=self_adjoint(
        lambda call, E: _unitary_derivative(call.M, call.result, E), saves_result=True
    ),
)


def _phase(zH: Tensor, x: Tensor) -> Tensor:
    """A multiple of z for x = z H, and of its change for the change of z H.

    It is a matrix, since torch's complex product rounds by the place in the batch, and ours does
    not.
    """
    length = torch.view_as_real(trace(zH)[..., None, None].detach()).abs().sum(-1)
    return identity_like(x) * (trace(x)[..., None, None] * (1 / length))


def polar_derivative(M: Tensor, U: Tensor, E: Tensor, adjoint: bool) -> Tensor:
    """Along E, at an M whose projection is U; or the adjoint of that map."""
    zH = adjoint_times(U, M)
    Z = _phase(zH, zH)
    H = times_adjoint(zH, Z)
    if adjoint:
        return times(times(U, lyapunov(H, project(adjoint_times(U, E)))), Z + Z)
    change = times_adjoint(adjoint_times(U, E), Z)
    return times(U, project(lyapunov(H, change - dagger(change))))


def _composite_hessian(M: Tensor, U: Tensor, E: Tensor, G: Tensor) -> Tensor:
    dU = polar_derivative(M, U, E, adjoint=False)
    zH, change = adjoint_times(U, M), adjoint_times(dU, M) + adjoint_times(U, E)
    Z, dZ = _phase(zH, zH), _phase(zH, change)
    H, dH = times_adjoint(zH, Z), times_adjoint(change, Z) + times_adjoint(zH, dZ)
    Y = lyapunov(H, project(adjoint_times(U, G)))
    dY = lyapunov(H, project(adjoint_times(dU, G)) - times(dH, Y) - times(Y, dH))
    return times(times(dU, Y) + times(U, dY), Z + Z) + times(times(U, Y), dZ + dZ)


# The change along E of the adjoint map of G, with U moving as M does.
_near_hessian = Operator(
    "near_polar_hessian(Matrix M, Matrix U, Matrix E, Matrix G) -> Matrix change",
    Launch("near_polar_hessian", projection="U", direction="E", gradient="G"),
    portable=synchronising(_composite_hessian),
    derivative=Rules(),
)


def _near_group_vjp(call: Call, K: Tensor) -> tuple[Tensor | None, None, Tensor | None]:
    """As U is a function of M, the gradient in M has its share too."""
    M, U, E, adjoint = call.M, call.U, call.E, call.adjoint
    direction, gradient = (K, E) if adjoint else (E, K)
    grad_M = _near_hessian(M, U, direction, gradient) if call.needs_grad("M") else None
    grad_E = near_polar_derivative(M, U, K, adjoint=not adjoint) if call.needs_grad("E") else None
    return grad_M, None, grad_E


# As polar_derivative, for an M close to SU(N), where it needs no eigenvectors.
near_polar_derivative: Operator = Operator(
    "near_polar_derivative(Matrix M, Matrix U, Matrix E, bool adjoint) -> Matrix derivative",
    Launch("near_polar_derivative", projection="U", direction="E"),
    portable=synchronising(polar_derivative),
    derivative=Rules(_near_group_vjp),
)
