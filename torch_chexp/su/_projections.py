"""Projections onto su(N) and onto SU(N)."""

import torch
from torch import Tensor

from .._functions.roots import lyapunov
from .._runtime import checks, native
from .._runtime.autograd import Call, Rules
from .._runtime.operators import Operator, like_first
from .._runtime.waiting import IF_CHECKED_OR_PORTABLE
from ..linalg._portable import argument, decompose, matmul
from ..linalg._products import adjoint, adjoint_times, identity_like, times, times_adjoint, trace
from ..linalg._projection import project


def _polar(M: Tensor, check: bool) -> Tensor:
    checks.agree("project_group", M)
    U = like_first(M)
    if native.supports(M):
        native.run("project_group", (M,), (U,))
    elif M.numel():
        left, values, right = decompose(torch.linalg.svd, torch.where(checks.finite(M), M, 0))
        W = matmul(left, right)
        W = 1.5 * W - matmul(W, matmul(W.mH, W)) / 2
        angle = argument(decompose(torch.linalg.det, W))
        W = W * torch.exp(-1j / M.shape[-1] * angle)[..., None, None]
        regular = values[..., -1] > 2 * torch.finfo(M.dtype).eps * values[..., 0]
        U.copy_(checks.nan_unless(regular[..., None, None], W))
    if check and (index := checks.first_failure(M, U)) is not None:
        raise checks.DomainError(
            f"su.project_group: the matrix at index {index} is singular, so no one element of "
            "SU(N) is nearest; perturb it, or pass check=False to get NaN"
        )
    return U


# M = z U H, with H positive definite and z a phase. Put dU = U X, and let X' be X plus the change
# of the phase. Then H X' + X' H = conj(z) U^H dM - h.c., where the length of z cancels.
# Z is z times the identity: torch's complex product rounds by the place in the batch, ours not.
def _polar_factors(call: Call) -> tuple[Tensor, Tensor, Tensor]:
    M, U = call.M, call.result
    zH = adjoint_times(U, M)
    z = trace(zH)[..., None, None]
    length = torch.view_as_real(z.detach()).abs().sum(-1)
    Z = identity_like(M) * (z * (1 / length))
    return U, Z, times_adjoint(zH, Z)


def _polar_jvp(call: Call, dM: Tensor) -> Tensor:
    U, Z, H = _polar_factors(call)
    change = times_adjoint(adjoint_times(U, dM), Z)
    return times(U, project(lyapunov(H, change - adjoint(change))))


def _polar_vjp(call: Call, G: Tensor) -> tuple[Tensor]:
    U, Z, H = _polar_factors(call)
    return (times(times(U, lyapunov(H, project(adjoint_times(U, G)))), Z + Z),)


polar = Operator(
    "project_group(Tensor M, bool check) -> Tensor", _polar, waits=IF_CHECKED_OR_PORTABLE
)
polar.differentiate(Rules(_polar_vjp, _polar_jvp, saves_result=True))


def project_algebra(M: Tensor) -> Tensor:
    """The traceless anti-Hermitian part of each matrix.

    Args:
        M: Real or complex matrices, of shape (..., N, N).

    Returns:
        (M - M^H) / 2 without its trace, with the shape and dtype of `M`.
    """
    wide = checks.as_complex(checks.matrices("su.project_algebra", M))
    return checks.narrowed(project(wide), M.dtype)


def project_group(M: Tensor, *, check: bool = True) -> Tensor:
    """The unitary polar factor of each matrix, over the principal N-th root of its determinant.

    Args:
        M: Complex matrices, of shape (..., N, N).
        check: Whether a singular matrix raises `DomainError`, for which the call waits for
            the device. Otherwise it gives NaN.

    Returns:
        Elements of SU(N), with the shape and dtype of `M`.
    """
    wide = checks.complex_matrices("su.project_group", M)
    return checks.narrowed(polar(wide, bool(check)), M.dtype)
