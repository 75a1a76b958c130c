"""The stout step on single links, U -> exp(P(C U^H)) U, given their weighted staples C."""

import math

import torch
from torch import Tensor

from . import _checks, _native, su
from ._autograd import Call, Rules, rules_from
from ._coordinates import to_matrix, to_vector
from ._expm import cache_shape, unitary
from ._linear import adjoint_times, inverse, log_abs_det, project, times, times_adjoint
from ._operators import Operator, constant_for, like_first
from ._portable_algebra import decompose
from ._staples import field_axes, staples
from ._waiting import IF_PORTABLE, Waits

_MAX_ITERATIONS = 2000


def _composite_forward(C: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
    F, cache = unitary.forward(times_adjoint(C, U))
    return times(F, U), cache


def _composite_adjoint(C: Tensor, U: Tensor, cache: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    loop = times_adjoint(C, U)
    force = unitary.derivative(loop, cache, times_adjoint(G, U), True)
    return times(force, U), adjoint_times(unitary.value(loop), G) + adjoint_times(force, C)


def _allocate(C: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
    return like_first(C), C.new_empty(cache_shape(C))


def _value(C: Tensor, U: Tensor) -> Tensor:
    _checks.agree("stout_link", C, (U, C.shape))
    if not _native.supports(C):
        return _composite_forward(C, U)[0]
    result = like_first(C)
    _native.run("stout_link", (C, U), (result, None))
    return result


def _forward(C: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
    _checks.agree("stout_link", C, (U, C.shape))
    if not _native.supports(C) or cache_shape(C)[-1] == 0:
        return _value(C, U), C.new_zeros(cache_shape(C))
    outputs = _allocate(C, U)
    _native.run("stout_link", (C, U), outputs)
    return outputs


def _adjoint(C: Tensor, U: Tensor, cache: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    _checks.agree("stout_link_adjoint", C, (U, C.shape), (cache, cache_shape(C)), (G, C.shape))
    if not _native.supports(C):
        return _composite_adjoint(C, U, cache, G)
    outputs = like_first(C), like_first(C)
    _native.run("stout_link_adjoint", (C, U, cache, G), outputs)
    return outputs


# As for the exponential, `smear` defers to `forward`, which keeps the r_ij, for a derivative.
smear = Operator("stout_link(Tensor C, Tensor U) -> Tensor", _value, waits=IF_PORTABLE)
forward = Operator(
    "stout_link_forward(Tensor C, Tensor U) -> (Tensor, Tensor)",
    _forward,
    _allocate,
    waits=IF_PORTABLE,
)
adjoint = Operator(
    "stout_link_adjoint(Tensor C, Tensor U, Tensor cache, Tensor G) -> (Tensor, Tensor)",
    _adjoint,
    lambda C, *_: (like_first(C), like_first(C)),
    waits=IF_PORTABLE,
)
smear.differentiate(lambda C, U: forward(C, U)[0])
forward.differentiate(
    Rules(
        lambda call, G, _: adjoint(*call.inputs, call.outputs[1], G),
        caches=(1,),
        composite=_composite_forward,
    )
)
adjoint.differentiate(rules_from(_composite_adjoint))


def _step(U: Tensor, weights: Tensor, link_dim: int) -> Tensor:
    C = staples.kernel(U, weights, link_dim)
    if not _native.supports(U):
        return _value(C, U)
    # A kernel loads a link before it stores it. Reusing C saves the page faults of a whole field.
    _native.run("stout_link", (C, U), (C, None))
    return C


# The step on a whole field, for the weights of `staples`.
step = Operator(
    "stout_step(Tensor U, Tensor weights, int link_dim) -> Tensor",
    _step,
    own_axes=field_axes,
    waits=IF_PORTABLE,
)
step.differentiate(lambda U, weights, link_dim: smear(staples(U, weights, link_dim), U))


def _along_generators(*tensors: Tensor) -> tuple[Tensor, ...]:
    """The generators T_a, and each of `tensors` repeated along a new axis a before its matrices."""
    first = tensors[0]
    T = constant_for(
        first, su.generators(int(first.shape[-1]), dtype=first.dtype, device=first.device)
    )
    shape = (*first.shape[:-2], *T.shape)
    return T.expand(shape), *(x.unsqueeze(-3).expand(shape) for x in tensors)


def _exponential_along(A: Tensor, E: Tensor) -> tuple[Tensor, Tensor]:
    """exp(P A), and its derivatives along the directions E[..., a, :, :]."""
    F, cache = unitary.forward(A)
    A = A.unsqueeze(-3).expand(E.shape)
    return F, unitary.derivative(A, cache.unsqueeze(-2).expand(cache_shape(A)), E, False)


def log_jacobian(loop: Tensor) -> Tensor:
    """The log-determinant of the step on each link, for the Haar measure, from the loop C U^H.

    Moving U to (1 + X) U changes the loop by -loop X. The image F U then moves by dF U + F X U,
    which is F (F^H dF + X) U, and conjugating by F preserves the measure.
    """
    T, loops = _along_generators(loop)
    F, dF = _exponential_along(loop, times(loops, T))
    return log_abs_det(to_vector(T - adjoint_times(F.unsqueeze(-3).expand(T.shape), dF)))


def _solve_exponent(W: Tensor) -> Tensor:
    Q, finite = project(W), _checks.finite(W)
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
    raise _checks.DomainError(
        "lattice.stout_coupling_inverse: the iteration does not converge to a unique inverse, as "
        "rho times a link's staples has a norm near or above 1; keep |rho| below 1 / (2 (d - 1))"
    )


# Q = P(W exp Q) gives K dQ = P(dW exp Q), where K X = X - P(W L(Q, X)).
def _linearised(call: Call) -> tuple[Tensor, Tensor]:
    """exp Q, and the inverse of K's transpose in the basis of the generators."""
    T, W = _along_generators(call.inputs[0])
    F, dF = _exponential_along(call.outputs[0], T)
    return F, inverse(to_vector(T - times(W, dF)), False)


def _exponent_jvp(call: Call, dW: Tensor) -> Tensor:
    F, solver = _linearised(call)
    return to_matrix((to_vector(times(dW, F))[..., None] * solver).sum(-2), F.shape[-1])


def _exponent_vjp(call: Call, G: Tensor) -> tuple[Tensor]:
    F, solver = _linearised(call)
    return (
        times_adjoint(to_matrix((solver * to_vector(G)[..., None, :]).sum(-1), F.shape[-1]), F),
    )


# The Q of the step that ended at V, from W = C V^H.
exponent = Operator("stout_exponent(Tensor W) -> Tensor", _solve_exponent, waits=Waits(always=True))
exponent.differentiate(Rules(_exponent_vjp, _exponent_jvp, saved_outputs=(0,)))
