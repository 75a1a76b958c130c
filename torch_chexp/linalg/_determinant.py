"""Determinants. Their derivatives are made of cofactors, and so exist at singular matrices too."""

import math
from typing import TypeAlias

import torch
from torch import Tensor

from .._runtime import Call, Launch, Operator, Rules, checks, self_adjoint, synchronising, traceable
from ._equilibration import times_power_of_two
from ._inverse import any_inverse
from ._parts import conjugated, from_parts, imaginary_part, real_part, times_i
from ._perturbation import off_diagonal_like
from ._portable_determinant import portable_cofactors, portable_det
from ._products import adjoint, identity_like, times, trace

_Pair: TypeAlias = torch.return_types.linalg_slogdet  # type: ignore[attr-defined,name-defined]


def _portable_slogdet(A: Tensor) -> tuple[Tensor, Tensor]:
    mantissa, power = portable_det(A)
    sign = checks.nan_unless(mantissa.isfinite(), mantissa.sgn())
    return sign, mantissa.abs().log() + power * math.log(2)


def _change_of_cofactors(A: Tensor, E: Tensor) -> Tensor:
    """The cofactors of a row are linear in each other row. This map is its own adjoint."""
    row, others = identity_like(A)[..., None], off_diagonal_like(A)[..., None]
    changed = A.unsqueeze(-3) * others + E.unsqueeze(-3) * row
    return (cofactors(changed) * others).sum(-3)


def _slogdet_vjp(call: Call, G: Tensor | None, g: Tensor | None) -> tuple[Tensor]:
    sign, logarithm = call.results
    factor = torch.zeros_like(logarithm) if g is None else g
    if G is not None and sign.is_complex():
        factor = from_parts(factor, imaginary_part(G * conjugated(sign)))
    return (adjoint(any_inverse(call.A, check=False)) * factor[..., None, None],)


def _slogdet_jvp(call: Call, dA: Tensor) -> tuple[Tensor, Tensor]:
    sign, change = call.results[0], trace(times(any_inverse(call.A, check=False), dA))
    if not sign.is_complex():
        return torch.zeros_like(sign), change
    return sign * times_i(imaginary_part(change)), real_part(change)


# The conjugates of the cofactors: det(A)^* A^-H for a regular matrix.
cofactors: Operator = Operator(
    "cofactors(Matrix A) -> Matrix matrix",
    Launch("elimination", cofactors=True),
    portable=synchronising(portable_cofactors),
    derivative=self_adjoint(lambda call, E: _change_of_cofactors(call.A, E)),
)
_determinant = Operator(
    "det(Matrix A) -> Number determinant",
    Launch("elimination"),
    portable=lambda A: times_power_of_two(*portable_det(A)),
    derivative=Rules(
        lambda call, g: (cofactors(call.A) * g[..., None, None],),
        lambda call, dA: (conjugated(cofactors(call.A)) * dA).sum((-2, -1)),
    ),
    takes_empty=True,
)
sign_and_logarithm = Operator(
    "slogdet(Matrix A) -> (Number sign, Real logarithm)",
    Launch("elimination", out_determinant="sign"),
    portable=_portable_slogdet,
    derivative=Rules(_slogdet_vjp, _slogdet_jvp, saves_result=True),
    takes_empty=True,
)


@traceable
def det(A: Tensor) -> Tensor:
    """The determinant of each matrix. Replaces `torch.linalg.det`.

    Args:
        A: Real or complex matrices, of shape (..., N, N).

    Returns:
        Values of shape (...), with the dtype of `A`. NaN or inf in a matrix gives NaN.
    """
    return checks.narrowed(_determinant(checks.matrices("linalg.det", A)), A.dtype)


@traceable
def slogdet(A: Tensor) -> _Pair:
    """The determinant of each matrix, as sign * exp(logabsdet). Replaces `torch.linalg.slogdet`.

    Args:
        A: Real or complex matrices, of shape (..., N, N).

    Returns:
        The named pair (sign, logabsdet), each of shape (...). The sign has the dtype of `A` and
        length one. A singular matrix gives (0, -inf), and one that holds NaN or inf gives NaN.
    """
    sign, logarithm = sign_and_logarithm(checks.matrices("linalg.slogdet", A))
    pair = checks.narrowed(sign, A.dtype), checks.narrowed_real(logarithm, A.dtype)
    return _Pair(pair)
