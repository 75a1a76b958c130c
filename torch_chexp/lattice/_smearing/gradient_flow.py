"""The gradient flow of an action with rectangles, with step-size control."""

from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, traceable
from .._fields import Boundary, Lattice
from .flow_operators import general, plain, with_group
from .integration import Flow

_NAME = "lattice.gradient_flow"


def operands_of_flow(
    lattice: Lattice, ends: Boundary, c1: float | Tensor, weights: Any = None
) -> dict[str, Any]:
    """The fields of a `Flow` that follow from its action."""
    return {
        "c1": lattice.number("c1", c1).expand(lattice.links.batch),
        "weights": ends.plaquettes(weights),
        "link_factors": ends.link_factors(),
        "rectangles": not (isinstance(c1, (float, int)) and c1 == 0),
        "is_weighted": ends.is_open or weights is not None,
        "function": lattice.function,
        "keeps_trace": lattice.keeps_trace,
    }


@traceable
def gradient_flow(
    U: Tensor,
    time: float | Tensor,
    *,
    c1: float | Tensor = 0.0,
    tolerance: float = 1e-6,
    link_dim: int = -3,
    weights: Any = None,
    boundary: str = "periodic",
    group: str = "su",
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
        weights: Real factors of the plaquettes, as for `wilson_action`. Rectangles have none.
        boundary: As for `wilson_flow`.
        group: "su", or "u" for U(N), which keeps the trace of the force.

    Returns:
        A new field, with the shape and dtype of `U`.
    """
    given = {"time": time, "c1": c1, "tolerance": tolerance, "weights": weights}
    lattice = Lattice(_NAME, U, link_dim, group=group, boundary=boundary, **given)
    tolerance = checks.plain_float(_NAME, "tolerance", tolerance)
    least = 1e-14 if lattice.real_dtype == torch.float64 else 1e-8
    if not least <= tolerance:
        raise checks.DomainError(
            f"{_NAME}: tolerance is {tolerance}; in this precision it must be at least {least}"
        )
    ends, span = Boundary(lattice, boundary), lattice.number("time", time)
    span, operands = span.expand(lattice.links.batch), operands_of_flow(lattice, ends, c1, weights)
    flow = Flow(time=span, start=torch.zeros_like(span), tolerance=tolerance, **operands)
    family = with_group if flow.keeps_trace else general if flow.is_weighted else plain
    with lattice.split.together(_NAME):
        V = family.flowed(ends.links(), flow)
    return lattice.result(ends.restored(V))
