"""Chooses the steps of a flow, and takes them. Each lattice of a batch takes its own.

The steps are those of `wilson_flow`. Its stages Z_0, Z_1, Z_2 add up to the exponent
Z_0 / 4 + 3 Z_2 / 4, and 2 Z_1 - Z_0 is one of second order (Fritzsch and Ramos, arXiv:1301.4388).
Their difference estimates a step's error, and unlike one of links has no floor of rounding.

Without a tolerance the steps follow a schedule instead. That needs no estimate, and so can take the
fused steps.
"""

import math
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime import checks
from ..._runtime.distributed.collectives import reduced
from .._actions.loops import halos_for_staples
from .._fields import Field
from .checkpoints import Checkpoints
from .force import Force, largest_weight
from .general_step import by_link, fused_stages, general_step
from .wilson_flow import STABILITY_LIMIT, equal_steps

MAX_STEPS = 100_000
_FIRST_STEP = 0.01
_ERROR_WEIGHTS = 3 / 4, -5 / 4, 1  # of the exponents of the stages
# In a schedule, the step at time t is (1 + t / _SMOOTHING_TIME) times the first, up to the largest.
_GROWTH, _SMOOTHING_TIME = 5, 0.8


class Flow(NamedTuple):
    """The operands and options of a flow from `start` to `start + time`."""

    time: Tensor
    c1: Tensor
    weights: Field | None = None
    link_factors: Field | None = None
    start: Tensor | None = None
    rectangles: bool = False
    is_weighted: bool = False
    tolerance: float = 0.0
    step_size: float = 0.0  # the largest of a schedule
    function: str = "lattice.gradient_flow"
    keeps_trace: bool = False

    @property
    def force(self) -> Force:
        c1 = self.c1 if self.rectangles else None
        tables = (self.weights, self.link_factors) if self.is_weighted else (None, None)
        return Force(c1, *tables, self.keeps_trace)

    def detach(self) -> "Flow":
        return Flow._make(x.detach() if isinstance(x, (Tensor, Field)) else x for x in self)


def step(U: Field, size: Tensor, force: Force) -> Field:
    if force.c1 is None:
        return equal_steps(U, size, force, 1)
    return general_step(U, size, force)


def _largest_on_ranks(x: Tensor, U: Field) -> Tensor:
    return reduced(x, halos_for_staples(U).groups(), "max") if U.layout.split else x


def _trial(U: Field, size: Tensor, force: Force) -> tuple[Field, Tensor]:
    """The links after a step, and for each lattice the largest norm of a finite link's error."""
    stages = fused_stages(U, size, force)
    error = torch.view_as_real(next(stages)[1])
    for k, weight in enumerate(_ERROR_WEIGHTS[1:]):
        U, momenta, drift = next(stages)
        if not k:  # until now the first momenta were in use
            error.mul_(_ERROR_WEIGHTS[0])
        error.addcmul_(torch.view_as_real(momenta), by_link(weight * drift, U)[..., None])
    norms = torch.linalg.vector_norm(error.flatten(-3), dim=-1).nan_to_num_(0.0, math.inf)
    largest = norms.flatten(size.ndim).amax(-1) if norms.numel() else torch.zeros_like(size)
    return U, _largest_on_ranks(largest, U)


def _longest_stable_step(U: Field, flow: Flow) -> Tensor:
    c1 = flow.c1.cpu().double().abs()
    rate = 4 * U.d * (1 + 8 * c1)  # of the fastest mode, at most
    if flow.is_weighted and flow.weights:
        weight = _largest_on_ranks(largest_weight(flow.weights), U).cpu().double()
        rate = rate * weight.clamp(min=1)
    return 0.9 * STABILITY_LIMIT / rate


def _require_few_steps(shares: Tensor, flow: Flow) -> None:
    if not bool((shares * MAX_STEPS >= 1).all()):
        raise checks.DomainError(
            f"{flow.function}: time or c1 is not finite, or needs more than {MAX_STEPS} steps; "
            "pass finite numbers, and flow in parts, with longer steps or with smaller weights"
        )


def _scheduled_shares(U: Field, flow: Flow) -> list[Tensor]:
    assert flow.start is not None
    start, span = flow.start.cpu().double(), flow.time.cpu().double()
    if bool(((start < 0) | (span < 0)).any()):
        raise checks.DomainError(
            f"{flow.function}: times are negative or fall; pass times from 0 on, in rising order"
        )
    wanted = flow.step_size / (1 + 8 * flow.c1.cpu().double().abs())
    largest = wanted.minimum(_longest_stable_step(U, flow))
    _require_few_steps(largest / span, flow)
    left, shares = torch.ones_like(span), []
    share = last_parts = torch.zeros_like(span)
    while bool(left.any()):
        now = start + (1 - left) * span
        size = largest * ((1 + now / _SMOOTHING_TIME) / _GROWTH).clamp(max=1)
        # Whole numbers of parts, so that a small change of the times changes no share.
        parts = (left * span / size - 0.03).ceil().clamp(min=1)
        # The same bits for equal shares, which can then be taken together.
        share = torch.where(parts == last_parts - 1, share, left / parts)
        left, last_parts = torch.where(parts > 1, left - share, 0), parts
        shares.append(share)
    return [x.to(flow.time) for x in shares]


def integrate(
    U: Field, flow: Flow, starts: Checkpoints | None = None
) -> tuple[Field, list[Tensor]]:
    """The flowed field, and each step's share of the time: zero where a lattice stood still.

    `starts` gets the field that each step begins with.
    """
    U, flow = U.detach(), flow.detach()
    if flow.tolerance:
        return _adaptively(U, flow, starts)
    shares = _scheduled_shares(U, flow)
    if starts is None and not flow.rectangles:
        for _, run in groupby(shares, Tensor.tolist):
            share, *others = run
            U = equal_steps(U, share * flow.time, flow.force, 1 + len(others))
        return U, shares
    for share in shares:
        if starts is not None:
            starts.append(U)
        U = step(U, share * flow.time, flow.force)
    return U, shares


def _adaptively(U: Field, flow: Flow, starts: Checkpoints | None) -> tuple[Field, list[Tensor]]:
    time, span = flow.time, flow.time.cpu().double().abs()
    longest = _longest_stable_step(U, flow) / span
    _require_few_steps(longest, flow)
    proposed, left, shares = longest.minimum(_FIRST_STEP / span), torch.ones_like(span), []
    for _ in range(MAX_STEPS):
        # On this grid a small change of the input changes no step, so derivatives are exact.
        share = (proposed.log2().mul(8).floor() / 8).exp2().minimum(left)
        size = (share * time.cpu()).to(time)
        moved, error = _trial(U, size, flow.force)
        excess = error.cpu().double() / flow.tolerance
        taken = torch.where(excess <= 1, share, 0)
        if bool(taken.any()):
            if not bool(taken.all()):
                moved = U.like(moved.tensor.where(by_link(taken.to(time), U) > 0, U.tensor))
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
        f"{flow.function}: tolerance={flow.tolerance} needs more than {MAX_STEPS} steps; raise it, "
        "and check that the links are unitary"
    )
