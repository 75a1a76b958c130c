"""The log-determinant of the stout step on single links, and the exponent that undoes the step."""

import torch
from torch import Tensor

from .._functions.exponential import cache_shape, unitary
from .._runtime import checks
from .._runtime.autograd import Call, Rules
from .._runtime.operators import Operator, constant_for
from .._runtime.waiting import Waits
from ..linalg._inverse import inverse, log_abs_det
from ..linalg._portable import decompose
from ..linalg._products import adjoint_times, times, times_adjoint
from ..linalg._projection import project
from ._coordinates import components_of, generators, matrix_of

_PLAIN_ITERATIONS, _NEWTON_ITERATIONS, _MAX_HALVINGS = 150, 100, 12


def _along_generators(*tensors: Tensor) -> tuple[Tensor, ...]:
    """The generators T_a, and each of `tensors` repeated along a new axis a before its matrices."""
    first = tensors[0]
    T = constant_for(
        first, generators(int(first.shape[-1]), dtype=first.dtype, device=first.device)
    )
    shape = (*first.shape[:-2], *T.shape)
    return T.expand(shape), *(x.unsqueeze(-3).expand(shape) for x in tensors)


def _exponential_along(A: Tensor, E: Tensor) -> tuple[Tensor, Tensor]:
    """exp(P A), and its derivatives along the directions E[..., a, :, :]."""
    F, cache = unitary.forward(A)
    A = A.unsqueeze(-3).expand(E.shape)
    return F, unitary.derivative(A, cache.unsqueeze(-2).expand(cache_shape(A)), E, adjoint=False)


def log_jacobian(loop: Tensor) -> Tensor:
    """The log-determinant of the step on each link, for the Haar measure, from the loop C U^H.

    Moving U to (1 + X) U changes the loop by -loop X. The image F U then moves by dF U + F X U,
    which is F (F^H dF + X) U, and conjugating by F preserves the measure.
    """
    T, loops = _along_generators(loop)
    F, dF = _exponential_along(loop, times(loops, T))
    return log_abs_det(components_of(T - adjoint_times(F.unsqueeze(-3).expand(T.shape), dF)))


# Q = P(W exp Q) gives K dQ = P(dW exp Q), where K X = X - P(W L(Q, X)).
def _linearised(W: Tensor, Q: Tensor) -> tuple[Tensor, Tensor]:
    """exp Q, and the inverse of K's transpose in the basis of the generators."""
    T, W = _along_generators(W)
    F, dF = _exponential_along(Q, T)
    return F, inverse(components_of(T - times(W, dF)), check=False)


def _solved(solver: Tensor, X: Tensor) -> Tensor:
    """The Y with K Y = P X."""
    return matrix_of((components_of(X)[..., None] * solver).sum(-2), X.shape[-1])


def _residual(W: Tensor, Q: Tensor) -> tuple[Tensor, Tensor]:
    """Q - P(W exp Q), and its norm, which is zero for a matrix that is not finite."""
    R = Q - project(times(W, unitary.value(Q)))
    return R, torch.linalg.vector_norm(torch.view_as_real(R), dim=(-3, -2, -1)).nan_to_num_(0)


def _by_newton(W: Tensor, Q: Tensor, tolerance: float) -> Tensor | None:
    """Steps are halved until they lower the residual, which makes them converge from anywhere."""
    R, size = _residual(W, Q)
    for _ in range(_NEWTON_ITERATIONS):
        step, start = _solved(_linearised(W, Q)[1], R), size
        for _ in range(_MAX_HALVINGS):
            trial, trial_size = _residual(W, Q - step)
            better = (trial_size < size) & (size == start) & checks.finite(step)[..., 0, 0]
            Q, R = (torch.where(better[:, None, None], *x) for x in ((Q - step, Q), (trial, R)))
            size, step = torch.where(better, trial_size, size), step * 0.5
            if not bool(((size == start) & (size > tolerance)).any()):
                break
        if not bool(((size < start) & (size > tolerance)).any()):
            break
    return Q if bool((size <= 50 * tolerance).all()) else None


def _solve_exponent(W: Tensor) -> Tensor:
    Q, n = project(W), W.shape[-1]
    if W.numel() == 0:
        return Q
    # With |W| < 1 in the spectral norm the iteration contracts, so its fixed point is unique.
    identity = torch.eye(n, dtype=W.dtype, device=W.device)
    margin = identity - torch.where(checks.finite(W), adjoint_times(W, W), 0)
    if not decompose(torch.linalg.cholesky_ex, margin)[1].any():
        tolerance = n * torch.finfo(W.dtype).eps
        for _ in range(_PLAIN_ITERATIONS):
            R, size = _residual(W, Q)
            Q = Q - R
            if float(size.max()) <= tolerance:
                return Q
        slow = size > tolerance
        if (solution := _by_newton(W[slow], Q[slow], tolerance)) is not None:
            Q[slow] = solution
            return Q
    raise checks.DomainError(
        "lattice.stout_coupling_inverse: the iteration does not converge to a unique inverse, as "
        "rho times a link's staples has a norm of 1 or more; keep |rho| below 1 / (2 (d - 1))"
    )


def _exponent_jvp(call: Call, dW: Tensor) -> Tensor:
    F, solver = _linearised(call.W, call.result)
    return _solved(solver, times(dW, F))


def _exponent_vjp(call: Call, G: Tensor) -> tuple[Tensor]:
    F, solver = _linearised(call.W, call.result)
    return (
        times_adjoint(matrix_of((solver * components_of(G)[..., None, :]).sum(-1), F.shape[-1]), F),
    )


# The Q of the step that ended at V, from W = C V^H.
exponent = Operator("stout_exponent(Tensor W) -> Tensor", _solve_exponent, waits=Waits(always=True))
exponent.differentiate(Rules(_exponent_vjp, _exponent_jvp, saves_result=True))
