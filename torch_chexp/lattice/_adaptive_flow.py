"""The gradient flow of an action with rectangles, with step-size control.

The steps are those of `wilson_flow`. Its stages Z_0, Z_1, Z_2 add up to the exponent
Z_0 / 4 + 3 Z_2 / 4, and 2 Z_1 - Z_0 is one of second order (Fritzsch and Ramos, arXiv:1301.4388).
Their difference estimates a step's error, and unlike one of links has no floor of rounding.

Each lattice of a batch takes its own steps. Their number depends on the data, so the loop stays
inside the operators. Derivatives take the same steps, as fixed shares of the time.
"""

import math
from numbers import Real

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime import torch_internals as internals
from .._runtime.autograd import Call, Rules, Signature, node, rules_from
from .._runtime.collectives import reduced
from .._runtime.tracing import traceable
from .._runtime.waiting import Waits
from ..su._update import kick_and_drift
from ._field import Field, slices
from ._flow import STABILITY_LIMIT, STAGES
from ._halos import TWO_DEEP, Halos, SplitOperator
from ._improved_action import improved_staples
from ._staples import uniform_staples
from ._stencil import batch_of, field_axes

_NAME = "lattice.gradient_flow"
MAX_STEPS = 100_000
_FIRST_STEP = 0.01
_ERROR_WEIGHTS = 3 / 4, -5 / 4, 1  # of the exponents of the stages


def _by_link(x: Tensor, U: Tensor) -> Tensor:
    return x[(..., *[None] * (U.ndim - x.ndim))].expand(*U.shape[:-2], 1, 1)


def _stages(
    U: Tensor, size: Tensor, c1: Tensor | None, link_dim: int, split: str
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """The links after each stage, and its exponent as momenta and their factor."""
    ones, stages = torch.ones_like(size), []
    drift = ones
    momenta = U.new_zeros(U.shape[-2:]).expand(U.shape)
    for weight, carry in STAGES:
        if c1 is None:
            C = Halos(split, link_dim).around(uniform_staples, U, ones, link_dim)
        else:
            C = Halos(split, link_dim, TWO_DEEP).around(improved_staples, U, ones, c1, link_dim)
        drift = drift * (carry or 1)
        kick = size * weight / drift
        U, momenta = kick_and_drift(U, momenta, C, _by_link(kick, U), _by_link(drift, U))
        stages.append((U, momenta, drift))
    return stages


def _step(
    U: Tensor, size: Tensor, c1: Tensor, rectangles: bool, link_dim: int, split: str
) -> Tensor:
    return _stages(U, size, c1 if rectangles else None, link_dim, split)[-1][0]


# Keeps one field, and makes the stages again for a gradient.
_recorded_step = node(
    Signature(
        "flow_step", ("U", "size", "c1", "rectangles", "link_dim", "split"), tensors=3, results=1
    ),
    rules_from(_step),
)


def _trial(
    U: Tensor, size: Tensor, c1: Tensor | None, link_dim: int, split: str
) -> tuple[Tensor, Tensor]:
    """The links after a step, and for each lattice the largest norm of a finite link's error."""
    stages = _stages(U, size, c1, link_dim, split)
    error = torch.view_as_real(stages[0][1]).mul_(_ERROR_WEIGHTS[0])
    for (_, momenta, drift), weight in zip(stages[1:], _ERROR_WEIGHTS[1:]):
        error.addcmul_(torch.view_as_real(momenta), _by_link(weight * drift, U)[..., None])
    norms = torch.linalg.vector_norm(error.flatten(-3), dim=-1).nan_to_num_(0.0, math.inf)
    largest = norms.flatten(size.ndim).amax(-1) if norms.numel() else torch.zeros_like(size)
    if split:
        largest = reduced(largest, Halos(split, link_dim).groups(), "max")
    return stages[-1][0], largest


def _integrate(
    U: Tensor,
    time: Tensor,
    c1: Tensor,
    rectangles: bool,
    tolerance: float,
    link_dim: int,
    split: str,
) -> tuple[Tensor, list[Tensor]]:
    """The flowed field, and each step's share of the time: zero where a lattice stood still."""
    rate = 4 * U.shape[link_dim] * (1 + 8 * c1.cpu().double().abs())  # of the fastest mode, at most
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
        moved, error = _trial(U, size, c1 if rectangles else None, link_dim, split)
        excess = error.cpu().double() / tolerance
        taken = torch.where(excess <= 1, share, 0)
        if bool(taken.any()):
            U = moved if bool(taken.all()) else moved.where(_by_link(taken.to(time), U) > 0, U)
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


def _check(operator: str, U: Tensor, time: Tensor, c1: Tensor, link_dim: int) -> None:
    batch = batch_of(U, link_dim)
    checks.agree(operator, U, (time, batch), (c1, batch), real=True)


def _flow(
    U: Tensor,
    time: Tensor,
    c1: Tensor,
    rectangles: bool,
    tolerance: float,
    link_dim: int,
    split: str = "",
) -> Tensor:
    _check("gradient_flow", U, time, c1, link_dim)
    if not time.numel():
        return U.new_empty(U.shape)
    given = U.detach(), time.detach(), c1.detach()
    return _integrate(*given, rectangles, tolerance, link_dim, split)[0].contiguous()


# All derivatives are those of one function, Re <G, flow(U, time, c1)>, of these four. Packed into a
# real vector for each lattice, any number of directions fits into one operand.
def _packed(U: Tensor, G: Tensor, time: Tensor, c1: Tensor) -> Tensor:
    # Not flatten, which the vectorised Jacobians of torch.autograd lack.
    shape = *time.shape, 2 * math.prod(U.shape[time.ndim :])
    fields = [torch.view_as_real(x.resolve_conj()).reshape(shape) for x in (U, G)]
    return torch.cat([*fields, time[..., None], c1[..., None]], time.ndim)


def _unpacked(vector: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    axis, size = vector.ndim - 1, vector.shape[-1] // 2 - 1
    parts = (vector.narrow(axis, start, size).reshape(*like.shape, 2) for start in (0, size))
    fields = (torch.view_as_complex(x.clone(memory_format=torch.contiguous_format)) for x in parts)
    return *fields, vector.select(axis, 2 * size), vector.select(axis, 2 * size + 1)


def _derivative(
    U: Tensor,
    G: Tensor,
    time: Tensor,
    c1: Tensor,
    directions: Tensor,
    rectangles: bool,
    tolerance: float,
    link_dim: int,
    split: str = "",
) -> Tensor:
    _check("gradient_flow_derivative", U, time, c1, link_dim)
    checks.agree("gradient_flow_derivative", U, (G, U.shape))
    if not time.numel():
        return _allocate(U, G, time, c1, directions)
    given = U.detach(), time.detach(), c1.detach()
    shares = _integrate(*given, rectangles, tolerance, link_dim, split)[1]
    with internals.recording_in_a_kernel():
        point = _packed(*(x.detach() for x in (U, G, time, c1))).requires_grad_()
        V, G, time, c1 = _unpacked(point, U)
        for share in shares:
            V = _recorded_step(_step, V, share.clone() * time, c1, rectangles, link_dim, split)
        total = (torch.view_as_real(G) * torch.view_as_real(V)).sum()
        for direction in directions.detach().unbind(-2):
            (gradient,) = torch.autograd.grad(total, point, create_graph=True)
            total = (gradient * direction.clone()).sum()
        return torch.autograd.grad(total, point)[0]


def _allocate(
    U: Tensor, G: Tensor, time: Tensor, c1: Tensor, directions: Tensor, *_: object
) -> Tensor:
    return time.new_empty((*time.shape, directions.shape[-1]))


_OPTIONS = "bool rectangles, float tolerance, int link_dim"
flow = SplitOperator(
    f"gradient_flow(Tensor U, Tensor time, Tensor c1, {_OPTIONS}) -> Tensor",
    _flow,
    own_axes=field_axes,
    waits=Waits(always=True),
)
# The packed gradient of that function's derivative along all of directions[*batch, order, :].
derivative = SplitOperator(
    "gradient_flow_derivative(Tensor U, Tensor G, Tensor time, Tensor c1, Tensor directions, "
    f"{_OPTIONS}) -> Tensor",
    _derivative,
    _allocate,
    own_axes=field_axes,
    waits=Waits(always=True),
)


def _along(call: Call, G: Tensor, directions: list[Tensor]) -> Tensor:
    U, time = call.U, call.time
    if directions:
        stacked = torch.stack(directions, time.ndim)
    else:
        size = 4 * math.prod(U.shape[time.ndim :]) + 2
        stacked = time.detach()[..., None, None].expand(*time.shape, 0, size)
    options = call.rectangles, call.tolerance, call.link_dim
    return derivative(U, G, time, call.c1, stacked, *options, split=getattr(call, "split", ""))


def _flow_vjp(call: Call, G: Tensor) -> tuple[Tensor, ...]:
    grad_U, _, *others = _unpacked(_along(call, G, []), call.U)
    return grad_U, *others


def _flow_jvp(call: Call, dU: Tensor, dtime: Tensor, dc1: Tensor) -> Tensor:
    zero = torch.zeros_like(call.U)
    return _unpacked(_along(call, zero, [_packed(dU, zero, dtime, dc1)]), call.U)[1]


# A higher derivative is symmetric in its directions and in the one that its gradient is taken in.
def _with_each_replaced(call: Call, replacements: list[Tensor]) -> list[Tensor]:
    given = slices(call.directions, -2)
    return [
        _along(call, call.G, [*given[:k], x, *given[k + 1 :]]) for k, x in enumerate(replacements)
    ]


def _derivative_vjp(call: Call, H: Tensor) -> tuple[Tensor | None, ...]:
    given = slices(call.directions, -2)
    in_point = _unpacked(_along(call, call.G, [*given, H]), call.U)
    if not given or not call.needs_grad("directions"):
        return in_point
    return *in_point, torch.stack(_with_each_replaced(call, [H] * len(given)), H.ndim - 1)


def _derivative_jvp(call: Call, *tangents: Tensor) -> Tensor:
    in_point = _along(call, call.G, [*slices(call.directions, -2), _packed(*tangents[:4])])
    return sum(_with_each_replaced(call, slices(tangents[4], -2)), in_point)


flow.differentiate(Rules(_flow_vjp, _flow_jvp))
derivative.differentiate(Rules(_derivative_vjp, _derivative_jvp))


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

    The call waits for the device at each step, and refuses to take more than 100000.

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
    field = Field(_NAME, U, link_dim, time=time, c1=c1, tolerance=tolerance)
    if not isinstance(tolerance, (float, Real, torch.SymFloat, Tensor)):
        raise TypeError(f"{_NAME}: tolerance is {tolerance!r}; pass a float")
    tolerance, least = float(tolerance), 1e-14 if field.real_dtype == torch.float64 else 1e-8
    if not least <= tolerance:
        raise checks.DomainError(
            f"{_NAME}: tolerance is {tolerance}; in this precision it must be at least {least}"
        )
    rectangles = not (isinstance(c1, (float, int)) and c1 == 0)
    span, weight = field.number("time", time), field.number("c1", c1)
    given = field.links, span.expand(field.own_batch), weight.expand(field.own_batch)
    with field.split.together(_NAME):
        V = flow(*given, rectangles, tolerance, field.link_dim, split=field.split.sites)
    return field.result(V)
