"""The gradient flow of an action with rectangles, with step-size control.

The steps are those of `wilson_flow`. Its stages Z_0, Z_1, Z_2 add up to the exponent
Z_0 / 4 + 3 Z_2 / 4, and 2 Z_1 - Z_0 is one of second order (Fritzsch and Ramos, arXiv:1301.4388).
Their difference estimates a step's error, and unlike one of links has no floor of rounding.

Each lattice of a batch takes its own steps. Their number depends on the data, so the loop stays
inside the operators. Derivatives take the same steps, as fixed shares of the time.
"""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..._runtime import Call, Rules, checks, internals, traceable
from ..._runtime.distributed.collectives import reduced
from ...su._update import kick_and_drift
from .._actions.improved import improved_staples
from .._actions.staples import halos_for_staples, uniform_staples
from .._fields import Field, FieldOperator, Lattice, Shape, slices
from .wilson_flow import STABILITY_LIMIT, STAGES, flow_step

_NAME = "lattice.gradient_flow"
MAX_STEPS = 100_000
_FIRST_STEP = 0.01
_ERROR_WEIGHTS = 3 / 4, -5 / 4, 1  # of the exponents of the stages


def _by_link(x: Tensor, U: Field) -> Tensor:
    return x[(..., *[None] * (U.d + 3))].expand(*U.tensor.shape[:-2], 1, 1)


def _stages(U: Field, size: Tensor, c1: Tensor | None) -> list[tuple[Field, Tensor, Tensor]]:
    """The links after each stage, and its exponent as momenta and their factor."""
    ones, stages = torch.ones_like(size), []
    drift = ones
    momenta = U.tensor.new_zeros(U.n, U.n).expand(U.tensor.shape)
    for weight, carry in STAGES:
        C = uniform_staples(U, ones) if c1 is None else improved_staples(U, ones, c1)
        drift = drift * (carry or 1)
        factors = _by_link(size * weight / drift, U), _by_link(drift, U)
        links, momenta = kick_and_drift(U.tensor, momenta, C.tensor, *factors)
        stages.append((U := U.like(links), momenta, drift))
    return stages


def _step(U: Field, size: Tensor, c1: Tensor, rectangles: bool) -> Field:
    return _stages(U, size, c1 if rectangles else None)[-1][0]


# Keeps one field, and makes the stages again for a gradient.
_recorded_step = FieldOperator(
    "flow_step(Links U, Real size, Real c1, bool rectangles) -> Links V",
    _step,
    derivative=Rules(composite=_step),
    blocks=True,
    eager_only=True,
)


def _trial(U: Field, size: Tensor, c1: Tensor | None) -> tuple[Field, Tensor]:
    """The links after a step, and for each lattice the largest norm of a finite link's error."""
    stages = _stages(U, size, c1)
    error = torch.view_as_real(stages[0][1]).mul_(_ERROR_WEIGHTS[0])
    for (_, momenta, drift), weight in zip(stages[1:], _ERROR_WEIGHTS[1:]):
        error.addcmul_(torch.view_as_real(momenta), _by_link(weight * drift, U)[..., None])
    norms = torch.linalg.vector_norm(error.flatten(-3), dim=-1).nan_to_num_(0.0, math.inf)
    largest = norms.flatten(size.ndim).amax(-1) if norms.numel() else torch.zeros_like(size)
    if U.layout.split:
        largest = reduced(largest, halos_for_staples(U).groups(), "max")
    return stages[-1][0], largest


def _integrate(
    U: Field, time: Tensor, c1: Tensor, rectangles: bool, tolerance: float
) -> tuple[Field, list[Tensor]]:
    """The flowed field, and each step's share of the time: zero where a lattice stood still."""
    U, time, c1 = U.detach(), time.detach(), c1.detach()
    rate = 4 * U.d * (1 + 8 * c1.cpu().double().abs())  # of the fastest mode, at most
    span = time.cpu().double().abs()
    longest = 0.9 * STABILITY_LIMIT / rate / span
    if not bool((longest * MAX_STEPS >= 1).all()):
        raise checks.DomainError(
            f"{_NAME}: time or c1 is not finite, or needs more than {MAX_STEPS} steps; pass "
            "finite numbers, and flow in parts"
        )
    proposed, left, shares = longest.minimum(_FIRST_STEP / span), torch.ones_like(span), []
    for _ in range(MAX_STEPS):
        # On this grid a small change of the input changes no step, so derivatives are exact.
        share = (proposed.log2().mul(8).floor() / 8).exp2().minimum(left)
        size = (share * time.cpu()).to(time)
        moved, error = _trial(U, size, c1 if rectangles else None)
        excess = error.cpu().double() / tolerance
        taken = torch.where(excess <= 1, share, 0)
        if bool(taken.any()):
            if not bool(taken.all()):
                moved = U.like(moved.tensor.where(_by_link(taken.to(time), U) > 0, U.tensor))
            U = moved
            shares.append(taken.to(time))
        left = left - taken
        if not bool(left.any()):
            return U, shares
        proposed = longest.minimum(share * (0.9 * excess ** (-1 / 3)).clamp(0.2, 3))
        if bool((proposed * MAX_STEPS**2 < left).any()):
            break
    raise checks.DomainError(
        f"{_NAME}: tolerance={tolerance} needs more than {MAX_STEPS} steps; raise it, and check "
        "that the links are unitary"
    )


def _flow(U: Field, time: Tensor, c1: Tensor, rectangles: bool, tolerance: float) -> Field:
    if not time.numel():
        return U.new()
    return _integrate(U, time, c1, rectangles, tolerance)[0].map(Tensor.contiguous)


# All derivatives are those of one function, Re <G, flow(U, time, c1)>, of these four. Packed into a
# real vector for each lattice, any number of directions fits into one operand.
def _packed(U: Field, G: Field, time: Tensor, c1: Tensor) -> Tensor:
    # Not flatten, which the vectorised Jacobians of torch.autograd lack.
    shape = *time.shape, _packed_size(U) // 2 - 1
    fields = [torch.view_as_real(x.tensor.resolve_conj()).reshape(shape) for x in (U, G)]
    return torch.cat([*fields, time[..., None], c1[..., None]], time.ndim)


def _packed_size(U: Field) -> int:
    return 4 * math.prod(U.tensor.shape[-3 - U.d :]) + 2


def _unpacked(vector: Tensor, like: Field) -> tuple[Field, Field, Tensor, Tensor]:
    axis, size, shape = vector.ndim - 1, vector.shape[-1] // 2 - 1, like.tensor.shape
    parts = (vector.narrow(axis, start, size).reshape(*shape, 2) for start in (0, size))
    U, G = (torch.view_as_complex(x.clone(memory_format=torch.contiguous_format)) for x in parts)
    time, c1 = vector.select(axis, 2 * size), vector.select(axis, 2 * size + 1)
    return like.like(U), like.like(G), time, c1


def _derivative(U: Field, G: Field, time: Tensor, c1: Tensor, *args: Any) -> Tensor:
    directions, rectangles, tolerance = args
    if not time.numel():
        return time.new_empty((*time.shape, _packed_size(U)))
    shares = _integrate(U, time, c1, rectangles, tolerance)[1]
    with internals.recording_in_a_kernel():
        point = _packed(U.detach(), G.detach(), time.detach(), c1.detach()).requires_grad_()
        V, G, time, c1 = _unpacked(point, U)
        for share in shares:
            size = share.clone() * time
            V = _recorded_step(V, size, c1, rectangles) if rectangles else flow_step(V, size)
        total = (torch.view_as_real(G.tensor) * torch.view_as_real(V.tensor)).sum()
        for direction in directions.detach().unbind(-2):
            (gradient,) = torch.autograd.grad(total, point, create_graph=True)
            total = (gradient * direction.clone()).sum()
        return torch.autograd.grad(total, point)[0]


def _along(call: Call, G: Field, directions: list[Tensor]) -> Tensor:
    U, time = call.U, call.time
    if directions:
        stacked = torch.stack(directions, time.ndim)
    else:
        stacked = time.detach()[..., None, None].expand(*time.shape, 0, _packed_size(U))
    return derivative(U, G, time, call.c1, stacked, call.rectangles, call.tolerance)


def _flow_vjp(call: Call, G: Field) -> tuple[Field, Tensor, Tensor]:
    grad_U, _, grad_time, grad_c1 = _unpacked(_along(call, G, []), call.U)
    return grad_U, grad_time, grad_c1


def _flow_jvp(call: Call, dU: Field, dtime: Tensor, dc1: Tensor) -> Field:
    zero = call.U.map(torch.zeros_like)
    return _unpacked(_along(call, zero, [_packed(dU, zero, dtime, dc1)]), call.U)[1]


# A higher derivative is symmetric in its directions and in the one that its gradient is taken in.
def _with_each_replaced(call: Call, replacements: list[Tensor]) -> list[Tensor]:
    given = slices(call.directions, -2)
    return [
        _along(call, call.G, [*given[:k], x, *given[k + 1 :]]) for k, x in enumerate(replacements)
    ]


def _derivative_vjp(call: Call, H: Tensor) -> tuple[Field | Tensor, ...]:
    given = slices(call.directions, -2)
    in_point = _unpacked(_along(call, call.G, [*given, H]), call.U)
    if not given or not call.needs_grad("directions"):
        return in_point
    return *in_point, torch.stack(_with_each_replaced(call, [H] * len(given)), H.ndim - 1)


def _derivative_jvp(call: Call, *tangents: Any) -> Tensor:
    in_point = _along(call, call.G, [*slices(call.directions, -2), _packed(*tangents[:4])])
    return sum(_with_each_replaced(call, slices(tangents[4], -2)), in_point)


flow = FieldOperator(
    "gradient_flow(Links U, Real time, Real c1, bool rectangles, float tolerance) -> Links V",
    _flow,
    derivative=Rules(_flow_vjp, _flow_jvp),
    synchronises=True,
    blocks=True,
)
# The packed gradient of that function's derivative along all of directions[*batch, order, :].
derivative: FieldOperator = FieldOperator(
    "gradient_flow_derivative(Links U, Links G, Real time, Real c1, Tensor directions, "
    "bool rectangles, float tolerance) -> Packed gradient",
    _derivative,
    derivative=Rules(_derivative_vjp, _derivative_jvp),
    synchronises=True,
    blocks=True,
    shapes={"Packed": Shape(lambda U, *_: (*U.batch, _packed_size(U)), None, torch.dtype.to_real)},
)


@traceable
def gradient_flow(
    U: Tensor,
    time: float | Tensor,
    *,
    c1: float | Tensor = 0.0,
    tolerance: float = 1e-6,
    link_dim: int = -3,
) -> Tensor:
    """The field at a flow time, for the force of `gauge_action`, in steps of adaptive size.

    The call synchronises with the host at each step, and refuses to take more than 100000.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        time: A real number, or a tensor with one for each batch entry.
        c1: Likewise, the weight of the rectangles. With 0 the flow is that of `wilson_flow`.
        tolerance: The most that a step's estimated error may be for any link, in the Frobenius
            norm. The number of steps grows with its inverse cube root.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field, with the shape and dtype of `U`.
    """
    lattice = Lattice(_NAME, U, link_dim, time=time, c1=c1, tolerance=tolerance)
    if not isinstance(tolerance, (float, Real, torch.SymFloat, Tensor)):
        raise TypeError(f"{_NAME}: tolerance is {tolerance!r}; pass a float")
    tolerance, least = float(tolerance), 1e-14 if lattice.real_dtype == torch.float64 else 1e-8
    if not least <= tolerance:
        raise checks.DomainError(
            f"{_NAME}: tolerance is {tolerance}; in this precision it must be at least {least}"
        )
    rectangles = not (isinstance(c1, (float, int)) and c1 == 0)
    span, weight = lattice.number("time", time), lattice.number("c1", c1)
    span, weight = span.expand(lattice.links.batch), weight.expand(lattice.links.batch)
    with lattice.split.together(_NAME):
        V = flow(lattice.links, span, weight, rectangles, tolerance)
    return lattice.result(V)
