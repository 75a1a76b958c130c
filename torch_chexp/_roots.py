"""Square roots of positive definite matrices, and the polar projection onto SU(N)."""

import torch
from torch import Tensor

from . import _checks, _native
from ._autograd import Call, Rules
from ._linear import (
    adjoint_times,
    hermitian_part,
    identity_like,
    project,
    times,
    times_adjoint,
    trace,
)
from ._operators import Operator, like_first
from ._portable_algebra import decompose, matmul
from ._waiting import IF_CHECKED_OR_PORTABLE, IF_PORTABLE

MAX_DEFECT = 1e-3  # as in csrc/core/square_root.h


def _eigh(H: Tensor) -> tuple[Tensor, Tensor]:
    """Of the Hermitian part. Matrices that are not finite count as zero."""
    return decompose(torch.linalg.eigh, torch.where(_checks.finite(H), H / 2 + H.mH / 2, 0))


def _lyapunov(S: Tensor, E: Tensor) -> Tensor:
    _checks.agree("lyapunov", S, (E, S.shape))
    Y = like_first(S)
    if _native.supports(S):
        _native.run("lyapunov", (S, E), (Y,))
        return Y
    values, V = _eigh(S)
    solution = matmul(V, matmul(V.mH, E, V) / (values[..., :, None] + values[..., None, :]), V.mH)
    return Y.copy_(_checks.nan_unless(_checks.finite(S) & _checks.finite(E), solution))


# Y = lyapunov(S, E) solves S Y + Y S = E for a positive definite S, so
# S dY + dY S = dE - dS Y - Y dS.
def _lyapunov_jvp(call: Call, dS: Tensor, dE: Tensor) -> Tensor:
    (Y,) = call.outputs
    return lyapunov(call.inputs[0], dE - times(dS, Y) - times(Y, dS))


def _lyapunov_vjp(call: Call, G: Tensor) -> tuple[Tensor, Tensor]:
    Z, (Y,) = lyapunov(call.inputs[0], G), call.outputs
    return -times_adjoint(Z, Y) - adjoint_times(Y, Z), Z


lyapunov = Operator("lyapunov(Tensor S, Tensor E) -> Tensor", _lyapunov, waits=IF_PORTABLE)
lyapunov.differentiate(Rules(_lyapunov_vjp, _lyapunov_jvp, saved_outputs=(0,)))


def _largest(M: Tensor) -> Tensor:
    return torch.view_as_real(M.resolve_conj()).abs().amax((-3, -2, -1))[..., None, None]


def _square_root(H: Tensor, inverse: bool, check: bool) -> Tensor:
    _checks.agree("square_root", H)
    root = like_first(H)
    if _native.supports(H):
        _native.run("square_root", (H,), (root,), option=inverse)
    elif H.numel():
        values, V = _eigh(H)
        valid = (values[..., :1, None] > 0) & (
            _largest(H / 2 - H.mH / 2) <= MAX_DEFECT * _largest(H)
        )
        result = matmul(V * values[..., None, :] ** (-0.5 if inverse else 0.5), V.mH)
        root.copy_(_checks.nan_unless(valid, hermitian_part(result)))
    if check and (index := _checks.first_failure(H, root)) is not None:
        bad = H[index].cpu().to(torch.complex128)
        raise _checks.DomainError(
            f"{'inv_sqrtm' if inverse else 'sqrtm'}: the matrix at index {index} is not Hermitian "
            f"positive definite: its least eigenvalue is {_eigh(bad)[0][0]:.3g} and max |H - H^H| "
            f"is {(bad - bad.mH).abs().max():.3g}; symmetrise it or add a multiple of the "
            "identity, or pass check=False to get NaN"
        )
    return root


def _root_derivative(call: Call, dH: Tensor, *_: None) -> Tensor:
    # R R = H gives R dR + dR R = dH. For the inverse root, R R = H^-1 has the differential
    # -H^-1 dH H^-1. Either map is self-adjoint.
    (R,), change = call.outputs, hermitian_part(dH)
    if call.inputs[1]:
        square = times(R, R)
        change = -times(times(square, change), square)
    return lyapunov(R, change)


square_root = Operator(
    "square_root(Tensor H, bool inverse, bool check) -> Tensor",
    _square_root,
    waits=IF_CHECKED_OR_PORTABLE,
)
square_root.differentiate(
    Rules(
        lambda call, G: (_root_derivative(call, G),),
        _root_derivative,
        saves_inputs=False,
        saved_outputs=(0,),
    )
)


def _root(function: str, H: Tensor, inverse: bool, check: bool) -> Tensor:
    wide = _checks.as_complex(_checks.matrices(function, H))
    return _checks.narrowed(square_root(wide, inverse, bool(check)), H.dtype)


def sqrtm(H: Tensor, *, check: bool = True) -> Tensor:
    """The positive definite square root of each Hermitian positive definite matrix in `H`.

    Any other finite matrix raises an error, or with `check=False` gives NaN.
    """
    return _root("sqrtm", H, False, check)


def inv_sqrtm(H: Tensor, *, check: bool = True) -> Tensor:
    """The inverse of `sqrtm(H)`."""
    return _root("inv_sqrtm", H, True, check)


def _polar(M: Tensor, check: bool) -> Tensor:
    _checks.agree("project_group", M)
    U = like_first(M)
    if _native.supports(M):
        _native.run("project_group", (M,), (U,))
    elif M.numel():
        left, values, right = decompose(torch.linalg.svd, torch.where(_checks.finite(M), M, 0))
        W = matmul(left, right)
        W = 1.5 * W - matmul(W, matmul(W.mH, W)) / 2
        angle = (decompose(torch.linalg.det, W) + 0j).angle()
        W = W * torch.exp(-1j / M.shape[-1] * angle)[..., None, None]
        regular = values[..., -1] > 2 * torch.finfo(M.dtype).eps * values[..., 0]
        U.copy_(_checks.nan_unless(regular[..., None, None], W))
    if check and (index := _checks.first_failure(M, U)) is not None:
        raise _checks.DomainError(
            f"su.project_group: the matrix at index {index} is singular, so no one element of "
            "SU(N) is nearest; perturb it, or pass check=False to get NaN"
        )
    return U


# M = z U H, with H positive definite and z a phase. Put dU = U X, and let X' be X plus the change
# of the phase. Then H X' + X' H = conj(z) U^H dM - h.c., where the length of z cancels.
# Z is z times the identity: torch's complex product rounds by the place in the batch, ours not.
def _polar_factors(call: Call) -> tuple[Tensor, Tensor, Tensor]:
    M, (U,) = call.inputs[0], call.outputs
    zH = adjoint_times(U, M)
    z = trace(zH)[..., None, None]
    length = torch.view_as_real(z.detach()).abs().sum(-1)
    Z = identity_like(M) * (z * (1 / length))
    return U, Z, times_adjoint(zH, Z)


def _polar_jvp(call: Call, dM: Tensor, _: None) -> Tensor:
    U, Z, H = _polar_factors(call)
    change = times_adjoint(adjoint_times(U, dM), Z)
    return times(U, project(lyapunov(H, change - change.mH)))


def _polar_vjp(call: Call, G: Tensor) -> tuple[Tensor]:
    U, Z, H = _polar_factors(call)
    return (times(times(U, lyapunov(H, project(adjoint_times(U, G)))), Z + Z),)


polar = Operator(
    "project_group(Tensor M, bool check) -> Tensor", _polar, waits=IF_CHECKED_OR_PORTABLE
)
polar.differentiate(Rules(_polar_vjp, _polar_jvp, saved_outputs=(0,)))
