"""The log-determinant of the stout step on single links, and the exponent that undoes the step."""

import math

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

_MAX_ITERATIONS = 2000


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


def _solve_exponent(W: Tensor) -> Tensor:
    Q, finite = project(W), checks.finite(W)
    if W.numel() == 0:
        return Q
    identity = torch.eye(W.shape[-1], dtype=W.dtype, device=W.device)
    # With |W| < 1 in the spectral norm the iteration contracts, so its fixed point is unique.
    margin = identity - torch.where(finite, adjoint_times(W, W), 0)
    _, not_positive = decompose(torch.linalg.cholesky_ex, margin)
    if not not_positive.any():
        least, stalled, eps = math.inf, 0, torch.finfo(W.dtype).eps
        for _ in range(_MAX_ITERATIONS):
            Q, previous = project(times(W, unitary.value(Q))), Q
            change = float(torch.view_as_real(Q - previous).nan_to_num_().abs_().max())
            least, stalled = (change, 0) if change < least else (least, stalled + 1)
            # A weak contraction can keep rounding errors circling a little above epsilon.
            if change <= 2 * eps or (stalled > 8 and change <= 100 * eps):
                return Q
    raise checks.DomainError(
        "lattice.stout_coupling_inverse: the iteration does not converge to a unique inverse, as "
        "rho times a link's staples has a norm near or above 1; keep |rho| below 1 / (2 (d - 1))"
    )


# Q = P(W exp Q) gives K dQ = P(dW exp Q), where K X = X - P(W L(Q, X)).
def _linearised(call: Call) -> tuple[Tensor, Tensor]:
    """exp Q, and the inverse of K's transpose in the basis of the generators."""
    T, W = _along_generators(call.W)
    F, dF = _exponential_along(call.result, T)
    return F, inverse(components_of(T - times(W, dF)), check=False)


def _exponent_jvp(call: Call, dW: Tensor) -> Tensor:
    F, solver = _linearised(call)
    return matrix_of((components_of(times(dW, F))[..., None] * solver).sum(-2), F.shape[-1])


def _exponent_vjp(call: Call, G: Tensor) -> tuple[Tensor]:
    F, solver = _linearised(call)
    return (
        times_adjoint(matrix_of((solver * components_of(G)[..., None, :]).sum(-1), F.shape[-1]), F),
    )


# The Q of the step that ended at V, from W = C V^H.
exponent = Operator("stout_exponent(Tensor W) -> Tensor", _solve_exponent, waits=Waits(always=True))
exponent.differentiate(Rules(_exponent_vjp, _exponent_jvp, saves_result=True))
