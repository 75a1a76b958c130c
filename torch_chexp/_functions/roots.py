"""Square roots of positive definite matrices."""

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Call, Rules
from .._runtime.operators import Operator, like_first
from .._runtime.waiting import IF_CHECKED_OR_PORTABLE, IF_PORTABLE
from ..linalg._portable import decompose, matmul
from ..linalg._products import adjoint_times, hermitian_part, times, times_adjoint

MAX_DEFECT = 1e-3  # as in csrc/core/functions/square_root.h


def _eigh(H: Tensor) -> tuple[Tensor, Tensor]:
    """Of the Hermitian part. Matrices that are not finite count as zero."""
    return decompose(torch.linalg.eigh, torch.where(checks.finite(H), H / 2 + H.mH / 2, 0))


def _lyapunov(S: Tensor, E: Tensor) -> Tensor:
    checks.agree("lyapunov", S, (E, S.shape))
    Y = like_first(S)
    if native.supports(S):
        native.run("lyapunov", (S, E), (Y,))
        return Y
    values, V = _eigh(S)
    solution = matmul(V, matmul(V.mH, E, V) / (values[..., :, None] + values[..., None, :]), V.mH)
    return Y.copy_(checks.nan_unless(checks.finite(S) & checks.finite(E), solution))


# Y = lyapunov(S, E) solves S Y + Y S = E for a positive definite S, so
# S dY + dY S = dE - dS Y - Y dS.
def _lyapunov_jvp(call: Call, dS: Tensor, dE: Tensor) -> Tensor:
    Y = call.result
    return lyapunov(call.S, dE - times(dS, Y) - times(Y, dS))


def _lyapunov_vjp(call: Call, G: Tensor) -> tuple[Tensor, Tensor]:
    Z, Y = lyapunov(call.S, G), call.result
    return -times_adjoint(Z, Y) - adjoint_times(Y, Z), Z


lyapunov = Operator("lyapunov(Tensor S, Tensor E) -> Tensor", _lyapunov, waits=IF_PORTABLE)
lyapunov.differentiate(Rules(_lyapunov_vjp, _lyapunov_jvp, saves_result=True))


def _largest(M: Tensor) -> Tensor:
    return torch.view_as_real(M.resolve_conj()).abs().amax((-3, -2, -1))[..., None, None]


def _square_root(H: Tensor, inverse: bool, check: bool) -> Tensor:
    checks.agree("square_root", H)
    root = like_first(H)
    if native.supports(H):
        native.run("square_root", (H,), (root,), option=inverse)
    elif H.numel():
        values, V = _eigh(H)
        valid = (values[..., :1, None] > 0) & (
            _largest(H / 2 - H.mH / 2) <= MAX_DEFECT * _largest(H)
        )
        result = matmul(V * values[..., None, :] ** (-0.5 if inverse else 0.5), V.mH)
        root.copy_(checks.nan_unless(valid, hermitian_part(result)))
    if check and (index := checks.first_failure(H, root)) is not None:
        bad = H[index].cpu().to(torch.complex128)
        raise checks.DomainError(
            f"{'inv_sqrtm' if inverse else 'sqrtm'}: the matrix at index {index} is not Hermitian "
            f"positive definite: its least eigenvalue is {_eigh(bad)[0][0]:.3g} and max |H - H^H| "
            f"is {(bad - bad.mH).abs().max():.3g}; symmetrise it or add a multiple of the "
            "identity, or pass check=False to get NaN"
        )
    return root


def _root_derivative(call: Call, dH: Tensor) -> Tensor:
    # R R = H gives R dR + dR R = dH. For the inverse root, R R = H^-1 has the differential
    # -H^-1 dH H^-1. Either map is self-adjoint.
    R, change = call.result, hermitian_part(dH)
    if call.inverse:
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
        saves_result=True,
    )
)


def _root(function: str, H: Tensor, *, inverse: bool, check: bool) -> Tensor:
    wide = checks.as_complex(checks.matrices(function, H))
    return checks.narrowed(square_root(wide, inverse, bool(check)), H.dtype)


def sqrtm(H: Tensor, *, check: bool = True) -> Tensor:
    """The positive definite square root of each matrix.

    Args:
        H: Real or complex Hermitian positive definite matrices, of shape (..., N, N).
        check: Whether any other finite matrix raises `DomainError`, for which the call waits for
            the device. Otherwise it gives NaN.

    Returns:
        Hermitian positive definite matrices, with the shape and dtype of `H`.
    """
    return _root("sqrtm", H, inverse=False, check=check)


def inv_sqrtm(H: Tensor, *, check: bool = True) -> Tensor:
    """The inverse of the positive definite square root of each matrix.

    Args:
        H: Real or complex Hermitian positive definite matrices, of shape (..., N, N).
        check: Whether any other finite matrix raises `DomainError`, for which the call waits for
            the device. Otherwise it gives NaN.

    Returns:
        Hermitian positive definite matrices, with the shape and dtype of `H`.
    """
    return _root("inv_sqrtm", H, inverse=True, check=check)
