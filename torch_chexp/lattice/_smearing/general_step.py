"""A step of the flow for any force, from its staples and one kernel for each stage."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._runtime import Launches, Rules, synchronising
from ...su._calculus.scheme import STAGES
from ...su._update import updates
from .._fields import Field, FieldOperator, Kind, plane_count
from .force import Force


def by_link(x: Tensor, U: Field) -> Tensor:
    return x[(..., *[None] * (U.d + 3))].expand(*U.tensor.shape[:-2], 1, 1)


def fused_stages(U: Field, size: Tensor, force: Force) -> Iterator[tuple[Field, Tensor, Tensor]]:
    """The links after each stage, and its exponent as momenta and their factor."""
    drift = ones = torch.ones_like(size)
    momenta = U.tensor.new_zeros(U.n, U.n).expand(U.tensor.shape)
    kick_and_drift = updates(force.keeps_trace).kick_and_drift
    for weight, carry in STAGES:
        C = force.staples(U, ones)
        drift = drift * (carry or 1)
        factors = by_link(size * weight / drift, U), by_link(drift, U)
        links, momenta = kick_and_drift(U.tensor, momenta, C.tensor, *factors)
        del C
        yield (U := U.like(links)), momenta, drift


def _step(
    U: Field,
    size: Tensor,
    c1: Tensor,
    weights: Field,
    link_factors: Field,
    rectangles: bool,
    is_weighted: bool,
    keeps_trace: bool,
) -> Field:
    first, second = (weights, link_factors) if is_weighted else (None, None)
    for stage in fused_stages(
        U, size, Force(c1 if rectangles else None, first, second, keeps_trace)
    ):
        U = stage[0]
    return U


def _fill(*args: Any) -> None:
    args[-1].tensor.copy_(_step(*args[:-1]).tensor)


# Autograd keeps one field for it, and backward makes the stages again.
_operator = FieldOperator(
    "general_flow_step(Links U, Real size, Real c1, Plaquettes weights, LinkFactors link_factors, "
    "bool rectangles, bool is_weighted, bool keeps_trace) -> Links V",
    Launches(_fill, "link_update"),
    portable=synchronising(_step),
    derivative=Rules(),
    blocks=True,
)


def _table(U: Field, by_lattice: Tensor, channels: int) -> Field:
    shape = *U.shape_with(channels)[:-2], 1, 1
    return U.like(by_lattice[(..., *[None] * (U.d + 3))].expand(shape), Kind.NUMBERS)


def general_step(U: Field, size: Tensor, force: Force) -> Field:
    c1, weights, link_factors, keeps_trace = force
    unread = torch.zeros_like(size)
    tables = weights or _table(U, unread, plane_count(U.d)), link_factors or _table(U, unread, U.d)
    options = c1 is not None, weights is not None, keeps_trace
    return _operator(U, size, unread if c1 is None else c1, *tables, *options)
