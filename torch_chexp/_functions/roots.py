"""Square roots of positive semidefinite matrices."""

import torch
from torch import Tensor

from .._runtime import Call, Launch, Operator, Rules, checks, self_adjoint, synchronising, traceable
from ..linalg._portable import decompose, matmul
from ..linalg._products import adjoint_times, hermitian_part, times, times_adjoint

MAX_DEFECT = 1e-3  # as in csrc/core/functions/square_root.h


def _eigh(H: Tensor) -> tuple[Tensor, Tensor]:
    """Of the Hermitian part, with zero for each eigenvalue that is no larger than its own error.
    Matrices that are not finite count as zero."""
    H = torch.where(checks.finite(H), H / 2 + H.mH / 2, 0)
    values, V = decompose(torch.linalg.eigh, H)
    residuals = (matmul(H, V) - V * values[..., None, :]).abs().sum(-2)
    sizes = (V.abs().square() * H.diagonal(0, -2, -1).abs()[..., None]).sum(-2)
    return torch.where(values.abs() <= residuals + _rounding(H) * sizes, 0, values), V


def _rounding(H: Tensor) -> float:
    return (4 + H.shape[-1]) * torch.finfo(H.dtype).eps


def _portable_lyapunov(S: Tensor, E: Tensor) -> Tensor:
    values, V = _eigh(S)
    solution = matmul(V, matmul(V.mH, E, V) / (values[..., :, None] + values[..., None, :]), V.mH)
    regular = (values > 0).all(-1)[..., None, None]
    return checks.nan_unless(regular & checks.finite(E), solution)


# Y = lyapunov(S, E) solves S Y + Y S = E for a positive definite S, so
# S dY + dY S = dE - dS Y - Y dS.
def _lyapunov_jvp(call: Call, dS: Tensor, dE: Tensor) -> Tensor:
    Y = call.result
    return lyapunov(call.S, dE - times(dS, Y) - times(Y, dS))


def _lyapunov_vjp(call: Call, G: Tensor) -> tuple[Tensor, Tensor]:
    Z, Y = lyapunov(call.S, G), call.result
    return -times_adjoint(Z, Y) - adjoint_times(Y, Z), Z


lyapunov: Operator = Operator(
    "lyapunov(Matrix S, Matrix E) -> Matrix solution",
    Launch("lyapunov", change="E"),
    portable=synchronising(_portable_lyapunov),
    derivative=Rules(_lyapunov_vjp, _lyapunov_jvp, saves_result=True),
)


def _largest(M: Tensor) -> Tensor:
    return torch.view_as_real(M.resolve_conj()).abs().amax((-3, -2, -1))[..., None, None]


def _portable_root(H: Tensor, inverse: bool, _check: bool) -> Tensor:
    values, V = _eigh(H)
    least, size = values.amin(-1)[..., None, None], _largest(H)
    valid = least > 0 if inverse else least >= -4 * _rounding(H) * size
    valid &= checks.finite(H) & (_largest(H / 2 - H.mH / 2) <= MAX_DEFECT * size)
    roots = values.clamp(min=0) ** (-0.5 if inverse else 0.5)
    return checks.nan_unless(valid, hermitian_part.kernel(matmul(V * roots[..., None, :], V.mH)))


def _not_positive(index: tuple[int, ...], H: Tensor, inverse: bool, _check: bool) -> Exception:
    bad = H[index].cpu().to(torch.complex128)
    values = torch.linalg.eigvalsh(bad / 2 + bad.mH / 2)
    function, kind = ("inv_sqrtm", "definite") if inverse else ("sqrtm", "definite or semidefinite")
    return checks.DomainError(
        f"{function}: the matrix at index {index} is not Hermitian positive {kind}"
        f"{', or is singular to rounding' * inverse}: its eigenvalues go from {values[0]:.3g} "
        f"to {values[-1]:.3g} and max |H - H^H| is {(bad - bad.mH).abs().max():.3g}; "
        "symmetrise it or add a multiple of the identity, or pass check=False to get NaN"
    )


def _root_derivative(call: Call, dH: Tensor) -> Tensor:
    # R R = H gives R dR + dR R = dH. For the inverse root, R R = H^-1 has the differential
    # -R R dH R R. Either map is self-adjoint.
    R, change = call.result, hermitian_part(dH)
    if not call.inverse:
        return lyapunov(R, change)
    # Products with R commute with solving. In this order no step leaves the range of floats early.
    # In the vectorised Hessians of torch.autograd, the tangent of a complex -x has no real view.
    return times(R, times(times(lyapunov(R, times(R, change * -1)), R), R))


square_root = Operator(
    "square_root(Matrix H, bool inverse, bool check) -> Matrix root",
    Launch("square_root"),
    portable=synchronising(_portable_root),
    refusal=_not_positive,
    derivative=self_adjoint(_root_derivative, saves_inputs=False, saves_result=True),
)


def _root(function: str, H: Tensor, *, inverse: bool, check: bool) -> Tensor:
    wide = checks.as_complex(checks.matrices(function, H))
    return checks.narrowed(square_root(wide, inverse, bool(check)), H.dtype)


@traceable
def sqrtm(H: Tensor, *, check: bool = True) -> Tensor:
    """The positive semidefinite square root of each matrix.

    Args:
        H: Real or complex Hermitian positive semidefinite matrices, of shape (..., N, N).
        check: Whether any other finite matrix raises `DomainError`. That test synchronises with the
            host. Without it the result is NaN.

    Returns:
        Matrices of that kind, with the shape and dtype of `H`. At a singular one the derivative
        is NaN.
    """
    return _root("sqrtm", H, inverse=False, check=check)


@traceable
def inv_sqrtm(H: Tensor, *, check: bool = True) -> Tensor:
    """The inverse of the positive definite square root of each matrix.

    Args:
        H: Real or complex Hermitian positive definite matrices, of shape (..., N, N).
        check: Whether any other finite matrix raises `DomainError`. That test synchronises with the
            host. Without it the result is NaN.

    Returns:
        Hermitian positive definite matrices, with the shape and dtype of `H`.
    """
    return _root("inv_sqrtm", H, inverse=True, check=check)
