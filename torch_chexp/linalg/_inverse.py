"""Inverses."""

import torch
from torch import Tensor

from .._runtime import Launch, Operator, Rules, checks, traceable
from ._equilibration import equilibrated, times_power_of_two
from ._portable import decompose, matmul
from ._products import adjoint_times, times, times_adjoint


def _is_regular(A: Tensor, X: Tensor) -> Tensor:
    """As in csrc/core/matrices/regularity.h."""
    identity = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
    residuals = (torch.stack([matmul(A, X), matmul(X, A)]) - identity).abs()
    bears_rounding = (A * X.mT).abs().sum((-2, -1)) < 2 / torch.finfo(A.dtype).eps
    return bears_rounding & ((residuals * residuals.mT).sum((-2, -1)) < 0.25).any(0)


def _portable_inverse(A: Tensor, well_conditioned: bool) -> Tensor:
    is_lower = checks.is_zero(A.triu(1))  # exchanges of rows would spoil it, but not its transpose
    A = torch.where(is_lower, A.mT, A)
    B, rows, columns = equilibrated(A)
    scaled, info = decompose(torch.linalg.inv_ex, B)
    result, eps = times_power_of_two(scaled, -(rows + columns).mT), torch.finfo(A.dtype).eps
    if well_conditioned:
        size, norm = A.abs().amax((-2, -1), keepdim=True), torch.linalg.matrix_norm
        regular = norm(A / size) * norm(result * size) < 0.5 / eps
    else:
        regular = _is_regular(B, scaled)
    result = torch.where(is_lower, result.mT, result)
    return checks.nan_unless(
        (regular & (info == 0))[..., None, None] & checks.finite(result), result
    )


def _no_negative_powers(index: tuple[int, ...], *_: object) -> Exception:
    return checks.DomainError(
        f"power_series, CayleyHamilton.power: the matrix at index {index} is singular to working "
        "precision, so it has no negative powers; use powers from 0 up, or another `center`"
    )


def _singular(index: tuple[int, ...], *_: object) -> Exception:
    return torch.linalg.LinAlgError(
        f"linalg.inv: the matrix at index {index} is singular within the rounding of its entries, "
        "or its inverse overflows; use torch.linalg.pinv, or pass check=False to get NaN"
    )


# With the sign on the result, torch 2.6 cannot compile transforms of these rules.
_RULES = Rules(
    lambda call, G: (times_adjoint(adjoint_times(call.result, -G), call.result),),
    lambda call, dA: times(times(call.result, -dA), call.result),
    saves_inputs=False,
    saves_result=True,
)
# This one refuses a matrix whose condition number is beyond the precision.
inverse = Operator(
    "inverse(Matrix A, bool check) -> Matrix matrix",
    Launch("elimination", well_conditioned=True),
    portable=lambda A, _: _portable_inverse(A, well_conditioned=True),
    refusal=_no_negative_powers,
    derivative=_RULES,
)
# This one does not mind the scales of rows and columns.
any_inverse = Operator(
    "inv(Matrix A, bool check) -> Matrix matrix",
    Launch("elimination"),
    portable=lambda A, _: _portable_inverse(A, well_conditioned=False),
    refusal=_singular,
    derivative=_RULES,
)


@traceable
def inv(A: Tensor, *, check: bool = True) -> Tensor:
    """The inverse of each matrix. Replaces `torch.linalg.inv`.

    A matrix counts as singular if the rounding errors of its entries, or those of the elimination,
    could make it so.

    Args:
        A: Real or complex matrices, of shape (..., N, N).
        check: Whether a singular matrix raises `torch.linalg.LinAlgError`. That test synchronises
            with the host. Without it the result is NaN.

    Returns:
        The inverses, with the shape and dtype of `A`. NaN or inf in a matrix gives NaN.
    """
    return checks.narrowed(any_inverse(checks.matrices("linalg.inv", A), bool(check)), A.dtype)
