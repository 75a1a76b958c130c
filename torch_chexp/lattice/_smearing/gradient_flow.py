"""The gradient flow of an action with rectangles, with step-size control.

The steps are those of `wilson_flow`. Its stages Z_0, Z_1, Z_2 add up to the exponent
Z_0 / 4 + 3 Z_2 / 4, and 2 Z_1 - Z_0 is one of second order (Fritzsch and Ramos, arXiv:1301.4388).
Their difference estimates a step's error, and unlike one of links has no floor of rounding.

Each lattice of a batch takes its own steps. Their number depends on the data, so the loop stays
inside the operators. Derivatives take the same steps, as fixed shares of the time.

The gradient integrates once more to find those steps, keeps checkpoints on the way, and goes back
step by step. The forward mode and higher derivatives record all steps instead.
"""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..._runtime import Call, Rules, checks, internals, traceable
from ..._runtime.distributed.collectives import reduced
from ...linalg._products import adjoint_times, times, times_adjoint
from ...su._update import adjoint as move_adjoint
from ...su._update import kick_and_drift, move
from .._actions.improved import improved_staples
from .._actions.staples import halos_for_staples, uniform_staples
from .._fields import Field, FieldOperator, Lattice, Shape, slices
from .checkpoints import Checkpoints
from .wilson_flow import STABILITY_LIMIT, STAGES, flow_step
from .wilson_flow import _adjoint as flow_step_adjoint

_NAME = "lattice.gradient_flow"
MAX_STEPS = 100_000
_FIRST_STEP = 0.01
_ERROR_WEIGHTS = 3 / 4, -5 / 4, 1  # of the exponents of the stages


def _by_link(x: Tensor, U: Field) -> Tensor:
    return x[(..., *[None] * (U.d + 3))].expand(*U.tensor.shape[:-2], 1, 1)


def _stages(U: Field, size: Tensor, c1: Tensor | None) -> Iterator[tuple[Field, Tensor, Tensor]]:
    """The links after each stage, and its exponent as momenta and their factor."""
    drift = ones = torch.ones_like(size)
    momenta = U.tensor.new_zeros(U.n, U.n).expand(U.tensor.shape)
    for weight, carry in STAGES:
        C = uniform_staples(U, ones) if c1 is None else improved_staples(U, ones, c1)
        drift = drift * (carry or 1)
        factors = _by_link(size * weight / drift, U), _by_link(drift, U)
        links, momenta = kick_and_drift(U.tensor, momenta, C.tensor, *factors)
        del C
        yield (U := U.like(links)), momenta, drift


def _step(U: Field, size: Tensor, c1: Tensor, rectangles: bool) -> Field:
    for stage in _stages(U, size, c1 if rectangles else None):
        U = stage[0]
    return U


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
    error = torch.view_as_real(next(stages)[1])
    for k, weight in enumerate(_ERROR_WEIGHTS[1:]):
        U, momenta, drift = next(stages)
        if not k:  # until now the first momenta were in use
            error.mul_(_ERROR_WEIGHTS[0])
        error.addcmul_(torch.view_as_real(momenta), _by_link(weight * drift, U)[..., None])
    norms = torch.linalg.vector_norm(error.flatten(-3), dim=-1).nan_to_num_(0.0, math.inf)
    largest = norms.flatten(size.ndim).amax(-1) if norms.numel() else torch.zeros_like(size)
    if U.layout.split:
        largest = reduced(largest, halos_for_staples(U).groups(), "max")
    return U, largest


def _integrate(
    U: Field,
    time: Tensor,
    c1: Tensor,
    rectangles: bool,
    tolerance: float,
    starts: Checkpoints | None = None,
) -> tuple[Field, list[Tensor]]:
    """The flowed field, and each step's share of the time: zero where a lattice stood still.

    `starts` gets the field that each step begins with.
    """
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
            if starts is not None:
                starts.append(U)
            U = moved
            shares.append(taken.to(time))
        del moved  # a rejected one would outlast the next trial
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


def _recorded_stages(U: Field, size: Tensor, c1: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """The links V that each begins with, their weighted staples C, and its exponent. Autograd
    records only the way from V, `size` and `c1` to C."""
    stages: list[tuple[Tensor, Tensor, Tensor]] = []
    V = U.tensor.clone() if U.tensor.is_inference() else U.tensor
    for weight, carry in STAGES:
        V = move(V, stages[-1][2]) if stages else V
        leaf = V.detach().requires_grad_()
        C = improved_staples(U.like(leaf), size * weight, c1).tensor
        X = times_adjoint(C.detach(), V)
        stages.append((leaf, C, X.add_(stages[-1][2], alpha=carry) if carry else X))
    return stages


class _Gradients:
    """Those in the links, the time and c1, on their way back through the steps.

    They are attributes so that a step can free the old gradient in the links before it ends.
    """

    def __init__(self, G: Field, time: Tensor, for_parameters: bool) -> None:
        self.links, self._for_parameters = G, for_parameters
        self.time, self.c1 = time.new_zeros(time.shape), time.new_zeros(time.shape)

    def through_step(self, U: Field, share: Tensor, time: Tensor) -> None:
        self.links, in_size = flow_step_adjoint(U, share * time, self.links, self._for_parameters)
        self.time += share * in_size

    def through_improved_step(self, U: Field, share: Tensor, time: Tensor, c1: Tensor) -> None:
        """Autograd on the whole step would hold twice as many fields."""
        size, c1 = (x.requires_grad_(self._for_parameters) for x in (share * time, c1.clone()))
        stages, carried = _recorded_stages(U, size, c1), None
        for _, carry in reversed(STAGES):
            V, C, X = stages.pop()
            G, in_X = move_adjoint(V.detach(), X, self.links.tensor)
            self.links = U.like(G)
            carried = in_X if carried is None else in_X.add_(carried)
            del X, in_X
            G += adjoint_times(carried, C.detach())
            wanted = (V, size, c1) if self._for_parameters else (V,)
            found = list(torch.autograd.grad(C, wanted, times(carried, V.detach())))
            G += found.pop(0)
            carried *= carry
            if self._for_parameters:
                self.time += share * found[0]
                self.c1 += found[1]
            del V, C, wanted


def _adjoint(
    U: Field, G: Field, time: Tensor, c1: Tensor, *args: Any
) -> tuple[Field, Tensor, Tensor]:
    rectangles, tolerance, for_parameters = args
    if not time.numel():
        return U.new(), time.new_empty(time.shape), time.new_empty(time.shape)
    U, G, time, c1 = U.detach(), G.detach(), time.detach(), c1.detach()

    def advance(V: Field, k: int) -> Field:
        size = shares[k] * time
        return _step(V, size, c1, rectangles) if rectangles else flow_step(V, size)

    with internals.recording_in_a_kernel():
        starts, gradients = Checkpoints(advance), _Gradients(G, time, for_parameters)
        shares = _integrate(U, time, c1, rectangles, tolerance, starts)[1]
        for k, V in starts.backwards():
            if rectangles:
                gradients.through_improved_step(V, shares[k], time, c1)
            else:
                gradients.through_step(V, shares[k], time)
    return gradients.links, gradients.time, gradients.c1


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
    stacked = torch.stack(directions, call.time.ndim)
    return derivative(call.U, G, call.time, call.c1, stacked, call.rectangles, call.tolerance)


def _flow_vjp(call: Call, G: Field) -> tuple[Field | Tensor, ...]:
    for_parameters = call.needs_grad("time") or call.needs_grad("c1")
    found = adjoint(call.U, G, call.time, call.c1, call.rectangles, call.tolerance, for_parameters)
    return found if for_parameters else found[:1]


def _flow_jvp(call: Call, dU: Field, dtime: Tensor, dc1: Tensor) -> Field:
    zero = call.U.map(torch.zeros_like)
    return _unpacked(_along(call, zero, [_packed(dU, zero, dtime, dc1)]), call.U)[1]


def _second_along(call: Call, *parts: Any) -> tuple[Field, Field, Tensor, Tensor]:
    """The direction has parts for U, G, time and c1, of which any may be None."""
    dU, dG = (call.U.map(torch.zeros_like) if x is None else x for x in parts[:2])
    dtime, dc1 = (torch.zeros_like(call.time) if x is None else x for x in parts[2:])
    return _unpacked(_along(call, call.G, [_packed(dU, dG, dtime, dc1)]), call.U)


def _adjoint_vjp(call: Call, H: Field | None, *others: Tensor | None) -> tuple[Field | Tensor, ...]:
    return _second_along(call, H, None, *(others if call.for_parameters else (None, None)))


def _adjoint_jvp(call: Call, *tangents: Any) -> tuple[Field | Tensor, ...]:
    in_U, _, in_time, in_c1 = _second_along(call, *tangents)
    return in_U, *(x if call.for_parameters else torch.zeros_like(x) for x in (in_time, in_c1))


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
# The gradients in time and c1 are zero unless they are asked for. Of a block they are this rank's
# share.
adjoint: FieldOperator = FieldOperator(
    "gradient_flow_adjoint(Links U, Links G, Real time, Real c1, bool rectangles, float tolerance, "
    "bool for_parameters) -> (Links grad_U, Real grad_time, Real grad_c1)",
    _adjoint,
    derivative=Rules(_adjoint_vjp, _adjoint_jvp),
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

    The call synchronises with the host at each step, and refuses to take more than 100000. Its
    gradient holds at most about 2 sqrt(steps) + 10 fields.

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
