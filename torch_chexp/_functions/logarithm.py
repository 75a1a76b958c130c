"""The logarithm on SU(N)."""

import math

import torch
from torch import Tensor

from .._runtime import Call, Launch, Operator, Rules, checks, linear_map, synchronising, traceable
from ..linalg._portable import argument, decompose, matmul
from ..linalg._projection import project
from .exponential import general, unitary
from .polar import near_polar_derivative

MAX_DEFECT = 1e-3  # as in csrc/core/matrices/group.h


def _nearer_to_unitary(U: Tensor) -> Tensor:
    identity = torch.eye(U.shape[-1], dtype=U.dtype, device=U.device)
    return U - matmul(U, matmul(U.mH, U) - identity) / 2


def portable_angles(U: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Those of the logarithm in no order, their vectors, which U are valid, and U made unitary."""
    n = U.shape[-1]
    identity = torch.eye(n, dtype=U.dtype, device=U.device)
    defect = torch.view_as_real(matmul(U.mH, U) - identity).abs().amax((-3, -2, -1))
    valid = (defect <= MAX_DEFECT)[..., None, None]
    U = torch.where(valid, U, identity)
    for _ in range(4):
        U = _nearer_to_unitary(U)

    # The Cayley transform has the same eigenvectors and is Hermitian. Put its pole in the widest
    # gap of the angles, which the Hermitian part gives up to their signs.
    known = decompose(torch.linalg.eigvalsh, U + U.mH).div(2).clamp(-1, 1).acos()
    known = torch.cat([-known, known], -1).sort().values
    gap, place = known.diff(append=known[..., :1] + 2 * math.pi).max(-1, keepdim=True)
    turned = U * torch.exp(-1j * (known.gather(-1, place) + gap / 2))[..., None]
    cayley = 1j * decompose(torch.linalg.solve, identity - turned, identity + turned)
    V = _nearer_to_unitary(decompose(torch.linalg.eigh, cayley)[1])
    angles = argument((V.conj() * matmul(U, V)).sum(-2))

    turns = (angles.sum(-1, keepdim=True) / (2 * math.pi)).round()
    rank = angles.argsort(dim=-1, stable=True).argsort(-1)
    angles = angles + 2 * math.pi * ((rank < -turns).to(turns) - (rank >= n - turns).to(turns))
    excess = angles.mean(-1, keepdim=True)
    return angles - excess, V, valid & (excess.abs() <= MAX_DEFECT)[..., None], U


def _portable_logarithm(U: Tensor, _check: bool) -> Tensor:
    angles, V, valid, U = portable_angles(U)
    A = matmul(V * (1j * angles)[..., None, :], V.mH)
    # Near the identity the eigenvectors' absolute error would swamp a small logarithm.
    sine = project(U * U.diagonal(0, -2, -1).sum(-1).sgn().conj()[..., None, None])
    centred = angles - argument(torch.exp(1j * angles).sum(-1, keepdim=True))
    rest = matmul(V * (1j * (centred - centred.sin()))[..., None, :], V.mH)
    A = torch.where(angles.abs().amax(-1)[..., None, None] < 1, sine + rest, A)
    return checks.nan_unless(valid, project(A))


def off_the_group(function: str, batch: Tensor, index: tuple[int, ...]) -> checks.DomainError:
    U = batch[index].cpu().to(torch.complex128)
    defect, det = checks.unitarity_defect(U), complex(U.det())
    if not U.any():
        remedy = "it is zero, as at an open boundary, and has no logarithm; leave such links out"
    elif defect <= 2 * MAX_DEFECT and abs(det - 1) > MAX_DEFECT:
        remedy = (
            f"it is unitary with determinant {det:.3g}, which may be a boundary condition that a "
            "projection would lose; divide that sign or phase out and keep it"
        )
    else:
        remedy = "divide out any factor that matters and take the rest through su.project_group"
    return checks.DomainError(
        f"{function}: the matrix at index {index} is not in SU({len(U)}): its defect from "
        f"unitary, max |U^H U - I|, is {defect:.3g} and |det U - 1| is {abs(det - 1):.3g}; "
        f"{remedy}, or pass check=False to get NaN"
    )


def _portable_solve(A: Tensor, E: Tensor, adjoint: bool) -> Tensor:
    finite = checks.finite(A) & checks.finite(E)
    angles, V = decompose(torch.linalg.eigh, torch.where(finite, A, 0) * (1j if adjoint else -1j))
    row, column = angles[..., :, None] / 2, angles[..., None, :] / 2
    gap = row - column  # not torch.sinc, which MPS lacks in older releases
    factor = torch.exp(-1j * (row + column)) * torch.where(gap == 0, 1, gap / gap.sin())
    return checks.nan_unless(finite, matmul(V, matmul(V.mH, E, V) * factor, V.mH))


# Y = solve(A, E) is defined by L(A, Y) = E, with L the derivative of exp and A in su(N); `adjoint`
# puts A^H for A. Differentiating the definition gives L(A, dY) = dE - L2(A, Y, dA).
def _solve_jvp(call: Call, dA: Tensor, dE: Tensor) -> Tensor:
    A, Y, adjoint = call.A, call.result, call.adjoint
    return solve(A, dE - general.second(A, dA, Y, adjoint), adjoint)


def _solve_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor]:
    A, Y, adjoint = call.A, call.result, call.adjoint
    grad_E = solve(A, G, adjoint=not adjoint)
    if not call.needs_grad("A"):
        return None, grad_E
    direction, gradient = (grad_E, Y) if adjoint else (Y, grad_E)
    return -general.second(A, direction, gradient, adjoint=True), grad_E


solve: Operator = Operator(
    "expm_derivative_inverse(Matrix A, Matrix E, bool adjoint) -> Matrix solution",
    Launch("expm_derivative_inverse", change="E"),
    portable=synchronising(_portable_solve),
    derivative=Rules(_solve_vjp, _solve_jvp, saves_result=True),
)


# exp(A) = W gives L(A, dA) = dW, where W is the projection of U onto SU(N).
def _derivative(call: Call, E: Tensor, adjoint: bool) -> Tensor:
    U, A = call.U, call.result
    if adjoint:
        return near_polar_derivative(U, unitary.value(A), solve(A, project(E), True), True)
    return project(solve(A, near_polar_derivative(U, unitary.value(A), E, False), False))


logarithm = Operator(
    "logm_su(Matrix U, bool check) -> Matrix logarithm",
    Launch("logm_su"),
    portable=synchronising(_portable_logarithm),
    refusal=lambda index, U, _: off_the_group("logm_su", U, index),
    derivative=linear_map(_derivative, saves_result=True),
)


@traceable
def logm_su(U: Tensor, *, check: bool = True) -> Tensor:
    """The traceless anti-Hermitian logarithm of least norm of each SU(N) matrix.

    Args:
        U: Complex matrices, of shape (..., N, N). One within 1e-3 of SU(N) is first projected
            onto it.
        check: Whether a matrix farther away raises `DomainError`. That test synchronises with the
            host. Without it the result is NaN.

    Returns:
        Elements of su(N), with the shape and dtype of `U`. NaN or inf in a matrix gives NaN.
    """
    if not (wide := checks.matrices("logm_su", U)).is_complex():
        raise RuntimeError(
            f"logm_su: SU(N) and su(N) need a complex dtype, got {U.dtype}; for the real logarithm "
            "of a rotation, or of any other real matrix, use logm"
        )
    return checks.narrowed(logarithm(wide, bool(check)), U.dtype)
