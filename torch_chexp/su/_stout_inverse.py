"""Undoes the stout step that ended at V: U = exp(-Q) V, where Q = P(W exp Q) for W = C V^H."""

from functools import partial

import torch
from torch import Tensor

from .._functions.exponential import unitary
from .._runtime import Call, Launch, Operator, Rules, checks, synchronising, traceable
from ..linalg._portable import decompose
from ..linalg._products import adjoint_times, times, times_adjoint
from ..linalg._projection import project, warn_if_trivial
from . import _update as update
from ._stout import step, step_gradient
from ._stout_jacobian import in_pieces, solve_linearised

_PLAIN_ITERATIONS, _NEWTON_ITERATIONS, _MAX_HALVINGS = 150, 100, 12


def _residual(W: Tensor, Q: Tensor) -> tuple[Tensor, Tensor]:
    """Q - P(W exp Q), and its norm."""
    R = Q - project(times(W, unitary.value(Q)))
    return R, torch.linalg.vector_norm(torch.view_as_real(R), dim=(-3, -2, -1))


def _by_newton(W: Tensor, Q: Tensor) -> Tensor:
    """Steps are halved until they lower the residual, which makes them converge from anywhere."""
    (R, size), tolerance = _residual(W, Q), W.shape[-1] * torch.finfo(W.dtype).eps
    for _ in range(_NEWTON_ITERATIONS):
        change, start = solve_linearised(W, Q, R, adjoint=False), size
        for _ in range(_MAX_HALVINGS):
            trial, trial_size = _residual(W, Q - change)
            better = (trial_size < size) & (size == start)
            Q, R = (torch.where(better[:, None, None], *x) for x in ((Q - change, Q), (trial, R)))
            size, change = torch.where(better, trial_size, size), change * 0.5
            if not bool(((size == start) & (size > tolerance)).any()):
                break
        if not bool(((size < start) & (size > tolerance)).any()):
            break
    return checks.nan_unless((size <= 50 * tolerance)[:, None, None], Q)


def _portable_exponent(W: Tensor, *_: object) -> Tensor:
    # With |W| < 1 in the spectral norm the iteration contracts, so its fixed point is unique.
    n, square = W.shape[-1], adjoint_times(W, W)
    identity = torch.eye(n, dtype=W.dtype, device=W.device)
    margin = identity - torch.where(checks.finite(square), square, identity)
    contracts = (decompose(torch.linalg.cholesky_ex, margin)[1] == 0)[..., None, None]
    W = torch.where(contracts, W, 0)
    Q, tolerance = project(W), n * torch.finfo(W.dtype).eps
    for _step in range(_PLAIN_ITERATIONS):
        R, size = _residual(W, Q)
        Q = Q - R
        if float(size.max()) <= tolerance:
            break
    else:
        slow = size > tolerance
        Q[slow] = in_pieces(_by_newton, W[slow], Q[slow])
    return checks.nan_unless(contracts, Q)


def not_invertible(function: str) -> checks.DomainError:
    causes = {
        "su.stout_inverse": "a matrix C U^H has a spectral norm of 1 or more; keep that of C below "
        "1, or pass check=False to get NaN",
        "nn.LoopCoupling": "a link's weighted paths have a norm of 1 or more; keep the sum of the "
        "absolute weights below 1",
    }
    by_staples = (
        "rho times a link's staples has a norm of 1 or more; keep |rho| below 1 / (2 (d - 1))"
    )
    return checks.DomainError(
        f"{function}: the iteration does not converge to a unique inverse, as "
        + causes.get(function, by_staples)
    )


def _portable_solution(W: Tensor, Q: Tensor, R: Tensor, adjoint: bool) -> Tensor:
    return in_pieces(partial(solve_linearised, adjoint=adjoint), W, Q, R)


# The equation gives K dQ = P(dW exp Q), and this is solve_linearised at its solution.
_solved = Operator(
    "stout_exponent_response(Matrix W, Matrix Q, Matrix R, bool adjoint) -> Matrix result",
    Launch("stout_exponent", exponent="Q", change="R"),
    portable=synchronising(_portable_solution),
    derivative=Rules(composite=solve_linearised),
)


def _exponent_gradient(W: Tensor, Q: Tensor, G: Tensor) -> Tensor:
    return times_adjoint(_solved(W, Q, G, adjoint=True), unitary.value(Q))


def _exponent_jvp(call: Call, dW: Tensor) -> Tensor:
    return _solved(call.W, call.result, times(dW, unitary.value(call.result)), adjoint=False)


exponent = Operator(
    "stout_inverse_exponent(Matrix W, bool check, str function) -> Matrix result",
    Launch("stout_exponent"),
    portable=synchronising(_portable_exponent),
    refusal=lambda *args: not_invertible(args[-1]),
    derivative=Rules(
        lambda call, G: (_exponent_gradient(call.W, call.result, G),),
        _exponent_jvp,
        saves_result=True,
    ),
)


def inverse_step(V: Tensor, C: Tensor, check: bool, function: str) -> tuple[Tensor, Tensor]:
    U = update.move(V, exponent(times_adjoint(C, V), check, function) * -1)
    return U, step(U, C)[1] * -1


def inverse_step_gradient(V: Tensor, C: Tensor, G: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients in V and C, from G and g in the two results of `inverse_step`."""
    W = times_adjoint(C, V)
    Q = exponent(W, False, "")
    back = Q * -1
    grad_U, grad_C = step_gradient(update.move(V, back), C, torch.zeros_like(V), g * -1)
    grad_V, grad_back = update.move_adjoint(V, back, G + grad_U)
    grad_W = _exponent_gradient(W, Q, grad_back * -1)
    return grad_V + adjoint_times(grad_W, C), grad_C + times(grad_W, V)


@traceable
def stout_inverse(U: Tensor, C: Tensor, *, check: bool = True) -> tuple[Tensor, Tensor]:
    """Undoes `stout` with the same C, whose spectral norm must be below 1.

    Args:
        U: Links in SU(N), of shape (..., N, N).
        C: Complex matrices. Batch axes broadcast with those of `U`.
        check: Whether a larger C raises `DomainError`. That test synchronises with the host.
            Without it the result is NaN.

    Returns:
        The links that `stout` maps to `U`, with the broadcast shape and the promoted dtype, and the
        log-determinant of this inverse map, one for each matrix.
    """
    function = "su.stout_inverse"
    links, log_det = inverse_step(*checks.complex_pair(function, U=U, C=C), bool(check), function)
    warn_if_trivial(function, U.shape[-1])
    dtype = checks.promoted(U.dtype, C.dtype)
    return checks.narrowed(links, dtype), checks.narrowed_real(log_det, dtype)
