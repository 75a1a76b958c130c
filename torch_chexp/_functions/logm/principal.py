"""The operators of the principal logarithm; csrc/core/functions/logm has the method."""

import torch
from torch import Tensor

from ..._runtime import Call, Launch, Operator, Rules, checks, synchronising, traceable
from ...linalg._products import adjoint as dagger
from ..higher_order import second_derivative
from .portable import portable_logarithm


def _in_kind(X: Tensor, A: Tensor) -> Tensor:
    return X if A.is_complex() else X.real


def _portable_derivative(A: Tensor, E: Tensor, adjoint: bool) -> Tensor:
    change = portable_logarithm(A, E.mH).mH if adjoint else portable_logarithm(A, E)
    return _in_kind(change, A)


def _second(A: Tensor, E: Tensor, F: Tensor, adjoint: bool) -> Tensor:
    """The second derivative along E and F, or the adjoint of that map of F."""
    if adjoint:
        A, E = dagger(A), dagger(E)
    return second_derivative(lambda X, change: _derivative(X, change, False), A, E, F)


def _derivative_jvp(call: Call, dA: Tensor, dE: Tensor) -> Tensor:
    return _second(call.A, dA, call.E, call.adjoint) + _derivative(call.A, dE, call.adjoint)


def _derivative_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    direction, gradient = (G, call.E) if call.adjoint else (call.E, G)
    return (
        _second(call.A, direction, gradient, True) if call.needs_grad("A") else None,
        _derivative(call.A, G, not call.adjoint) if call.needs_grad("E") else None,
    )


_derivative: Operator = Operator(
    "logm_derivative(Matrix A, Matrix E, bool adjoint) -> Matrix change",
    Launch("logm_derivative", direction="E", out_derivative="change"),
    portable=synchronising(_portable_derivative),
    derivative=Rules(_derivative_vjp, _derivative_jvp),
)


def _on_the_cut(index: tuple[int, ...], A: Tensor, _check: bool) -> Exception:
    bad = A[index].cpu().to(torch.complex128)
    values = torch.linalg.eigvals(bad)
    nearest = complex(values[torch.where(values.real < 0, values.imag, values).abs().argmin()])
    return checks.DomainError(
        f"logm: the matrix at index {index} has no principal logarithm, or that overflows: the "
        "matrix is singular or has an eigenvalue on the negative real axis, within the rounding of "
        f"its entries. The nearest is {nearest:.3g}. Take a shorter step or a rotation by less "
        "than a half turn, use logm_su on SU(N), or pass check=False to get NaN"
    )


_logarithm = Operator(
    "logm(Matrix A, bool check) -> Matrix logarithm",
    Launch("logm"),
    portable=synchronising(lambda A, _: _in_kind(portable_logarithm(A), A)),
    refusal=_on_the_cut,
    derivative=Rules(
        lambda call, G: (_derivative(call.A, G, True),),
        lambda call, dA: _derivative(call.A, dA, False),
    ),
)


@traceable
def logm(A: Tensor, *, check: bool = True) -> Tensor:
    """The principal logarithm of each matrix, whose eigenvalues have imaginary parts in (-pi, pi).

    It inverts `expm`. Repeated eigenvalues and defective matrices are no special case, for
    derivatives either. Single precision is computed in double.

    Args:
        A: Real or complex matrices, of shape (..., N, N), with no eigenvalue that is zero or on the
            negative real axis, or that the rounding of their entries could put there.
        check: Whether any other finite matrix raises `DomainError`. That test synchronises with the
            host. Without it the result is NaN.

    Returns:
        log A, with the shape and dtype of `A`. NaN or inf in a matrix gives NaN.
    """
    return checks.narrowed(_logarithm(checks.matrices("logm", A), bool(check)), A.dtype)
