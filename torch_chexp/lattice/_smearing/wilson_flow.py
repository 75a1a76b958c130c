"""The gradient flow of the Wilson action, in steps of one size."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._runtime import (
    Call,
    Launches,
    Rules,
    checks,
    internals,
    is_number,
    number_for,
    synchronising,
    traceable,
    warn,
    warn_if,
)
from ..._runtime.lists import known_to_host
from ...linalg._products import adjoint_times, times, times_adjoint
from ...su._calculus.scheme import STAGES
from ...su._update import move, move_adjoint
from .._actions.loops import halos_for_staples
from .._actions.staples import overlaps_by_plane, staple_overlaps, staples_adjoint, uniform_weights
from .._actions.weighted import for_kernel
from .._fields import Boundary, Field, FieldOperator, Lattice, unexpanded
from .._stencil import Stencil
from .force import WILSON, Force, largest_weight
from .general_step import general_step

# The scheme damps a mode of rate r only for r h below this. The fastest has the rate 4 d.
STABILITY_LIMIT = 2.5127


def _stages(
    U: Field, step_size: Tensor, force: Force = WILSON
) -> Iterator[tuple[Field, Field, Tensor]]:
    """The links that each begins with, their weighted staples, and its exponent."""
    X = U.tensor
    for k, (weight, carry) in enumerate(STAGES):
        U = U.like(move(U.tensor, X)) if k else U
        C = force.staples(U, step_size * number_for(step_size, weight))
        loops = times_adjoint(C.tensor, U.tensor)
        X = loops + X * carry if carry else loops
        yield U, C, X


def _composite_step(
    U: Field, step_size: Tensor, weights: Field | None = None, link_factors: Field | None = None
) -> Field:
    for V, _, X in _stages(U, step_size, Force(None, weights, link_factors)):
        last = V, X
    return U.like(move(last[0].tensor, last[1]))


def _composite_adjoint(
    U: Field, step_size: Tensor, G: Field, for_step_size: bool
) -> tuple[Field, Tensor]:
    halos, carried, grad_size = halos_for_staples(U), None, torch.zeros_like(step_size)
    for (V, C, X), (weight, carry) in reversed(list(zip(_stages(U, step_size), STAGES))):
        direct, in_X = move_adjoint(V.tensor, X, G.tensor)
        in_X = in_X if carried is None else in_X + carried
        carried, in_C = in_X * carry, V.like(times(in_X, V.tensor))
        V, w = halos.padded(V), uniform_weights(U, step_size * number_for(step_size, weight))
        G = halos.inside(staples_adjoint(V, w, halos.padded(in_C)))
        G = G.like(G.tensor + direct + adjoint_times(in_X, C.tensor))
        if for_step_size:
            by_plane = staple_overlaps(V, halos.embedded(in_C))
            share = by_plane.sum((by_plane.ndim - 2, by_plane.ndim - 1))
            grad_size = grad_size + share * number_for(share, weight)
    return G, grad_size


def _step_by_step(U: Field, step_size: Tensor, *args: Any) -> Field:
    *tables, steps = args
    checks.count("torch_chexp::wilson_flow", "steps", steps, least=1)
    for _ in range(steps):
        U = (_weighted_step if tables else flow_step)(U, step_size, *tables)
    return U


def _stage(k: int, weights: Tensor, X: Field | None) -> dict[str, Any]:
    """Its operands, with the exponent of the stage before."""
    factor, carry = STAGES[k]
    return {"weights": weights, "factor": factor, "exponent": X if k else None, "carry": carry}


def _run_stages(
    stencil: Stencil, weights: Tensor, own: list[dict[str, Any]], steps: int, result: Field
) -> None:
    """Each stage may have operands of its `own`."""
    checks.count("torch_chexp::wilson_flow", "steps", steps, least=1)
    X = stencil.scratch(real=True)
    stages = [_stage(k, weights, X) | {"out_exponent": X} | own[k] for k in (0, 1)]
    stages.append(_stage(2, weights, X) | {"removes_drift": True} | own[2])
    for k, (source, target) in enumerate(stencil.chain(3 * steps, result)):
        stencil.run("smearing_step", links=source, out_links=target, **stages[k % 3])


def _fill(U: Field, step_size: Tensor, steps: int, result: Field) -> None:
    stencil = Stencil.around(U, halos_for_staples(U))
    _run_stages(stencil, stencil.everywhere(uniform_weights(U, step_size)), [{}] * 3, steps, result)


def _fill_weighted(
    U: Field, step_size: Tensor, weights: Field, link_factors: Field, steps: int, result: Field
) -> None:
    halos = halos_for_staples(U)
    weights, factors = halos.padded(weights), for_kernel(halos.embedded(link_factors))
    sizes = unexpanded(factors) * step_size[(..., *[None] * (U.d + 1))]
    own = [
        {"factor": (sizes * weight).expand(factors.shape)[..., None], "by_plaquette": True}
        for weight, _ in STAGES
    ]
    _run_stages(Stencil.around(U, halos), for_kernel(weights), own, steps, result)


def _fill_adjoint(
    U: Field, step_size: Tensor, G: Field, for_step_size: bool, grad_U: Field, grad_size: Tensor
) -> None:
    """It makes the first two stages again, and keeps their links and exponents."""
    halos = halos_for_staples(U)
    stencil = Stencil.around(U, halos)
    weights = stencil.everywhere(uniform_weights(U, step_size))
    stages = [_stage(0, weights, None)]
    for k in 0, 1:
        V, X = stencil.scratch(), stencil.scratch(real=True)
        stencil.run("smearing_step", **stages[k], out_links=V, out_exponent=X)
        stencil.needs_halos(V)
        stages.append(_stage(k + 1, weights, X) | {"links": V})

    G, in_X, shares = halos.embedded(G), None, []
    direct, in_C = stencil.scratch(), stencil.scratch()
    for k, stage in reversed(list(enumerate(stages))):
        # The gradient in an exponent takes its place.
        wanted = {
            "out_gradient": direct,
            "out_staple_gradient": in_C,
            "out_exponent_gradient": stage["exponent"],
        }
        stencil.run("smearing_step_adjoint", **stage, gradient=G, exponent_gradient=in_X, **wanted)
        links, in_X = stage.get("links", stencil.links), stage["exponent"]
        G = direct if k or halos.split else grad_U
        stencil.needs_halos(in_C)
        given = {"links": links, "gradient": in_C}
        stencil.run("staples_adjoint", **given, weights=weights, addend=direct, out_gradient=G)
        if for_step_size:
            shares.append(overlaps_by_plane(stencil, **given))
    if halos.split:
        stencil.crop(G, grad_U)
    if for_step_size:
        grad_size.copy_(torch.stack(shares).sum((0, -2, -1)))
    else:
        grad_size.zero_()


def _step_vjp(call: Call, G: Field) -> tuple[Field, Tensor | None]:
    # A second derivative keeps the stages that it makes, which then have derivatives.
    keeps = torch.is_grad_enabled() and not internals.transforms_are_active()
    for_step_size = call.needs_grad("step_size")
    grad_U, grad_size = (_composite_adjoint if keeps else _adjoint)(
        call.U, call.step_size, G, for_step_size
    )
    return grad_U, grad_size if for_step_size else None


# Autograd keeps one field for each of these, and backward makes the stages again.
flow_step = FieldOperator(
    "wilson_flow_step(Links U, Real step_size) -> Links V",
    Launches(lambda U, step_size, V: _fill(U, step_size, 1, V), "smearing_step"),
    portable=synchronising(_composite_step),
    derivative=Rules(_step_vjp),
    blocks=True,
)
# The gradient in the step size is zero unless it is asked for. Of a block it is this rank's share.
_adjoint = FieldOperator(
    "wilson_flow_step_adjoint(Links U, Real step_size, Links G, bool for_step_size) "
    "-> (Links grad_U, Real grad_step_size)",
    Launches(
        _fill_adjoint,
        "smearing_step",
        "smearing_step_adjoint",
        "staples_adjoint",
        "staple_overlaps",
    ),
    portable=synchronising(_composite_adjoint),
    derivative=Rules(),
    blocks=True,
)
_flow = FieldOperator(
    "wilson_flow(Links U, Real step_size, int steps) -> Links V",
    Launches(_fill, "smearing_step"),
    portable=synchronising(_step_by_step),
    derivative=_step_by_step,
    blocks=True,
)
_WEIGHTED = "Links U, Real step_size, Plaquettes weights, LinkFactors link_factors"
_weighted_step = FieldOperator(
    f"weighted_flow_step({_WEIGHTED}) -> Links V",
    Launches(
        lambda U, size, w, factors, V: _fill_weighted(U, size, w, factors, 1, V), "smearing_step"
    ),
    portable=synchronising(_composite_step),
    derivative=Rules(),
    blocks=True,
)
_weighted_flow = FieldOperator(
    f"weighted_flow({_WEIGHTED}, int steps) -> Links V",
    Launches(_fill_weighted, "smearing_step"),
    portable=synchronising(_step_by_step),
    derivative=_step_by_step,
    blocks=True,
)


def equal_steps(U: Field, size: Tensor, force: Force, steps: int) -> Field:
    """For a force without rectangles."""
    if force.keeps_trace:
        for _ in range(steps):
            U = general_step(U, size, force)
        return U
    if force.weights is None:
        return _flow(U, size, steps)
    return _weighted_flow(U, size, force.weights, force.link_factors, steps)


def _checked_step(lattice: Lattice, step_size: float | Tensor, weights: Field | None) -> Tensor:
    size, limit = lattice.number("step_size", step_size), STABILITY_LIMIT / (4 * lattice.d)
    message = (
        f"{lattice.function}: step_size{'' if weights is None else ' times the largest weight'} "
        f"exceeds {round(limit, 3)}, where the scheme is unstable for d = {lattice.d} and its "
        "result means nothing; take more and smaller steps"
    )
    if weights is not None:
        is_unstable = size.abs() * largest_weight(weights) > limit
        return warn_if(size.expand(weights.batch), lattice.split.anywhere(is_unstable), message)
    on_host = None if is_number(step_size) or size.is_cpu else known_to_host(step_size)
    given = [step_size] if is_number(step_size) else on_host
    if given is None:
        return warn_if(size, size.abs() > limit, message)
    if any(x > limit or x < -limit for x in given):
        warn(message)
    return size


@traceable
def wilson_flow(
    U: Tensor,
    step_size: float | Tensor,
    steps: int,
    link_dim: int = -3,
    *,
    weights: Any = None,
    boundary: str = "periodic",
    group: str = "su",
) -> Tensor:
    """The field at flow time step_size * steps, by Luescher's third-order Runge-Kutta scheme.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        step_size: A real number, or a tensor with one for each batch entry. Beyond 0.628 / d the
            scheme is unstable, which gives a warning.
        steps: How many steps to take.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        weights: Real factors of the plaquettes, as for `wilson_action`. The largest one divides
            the limit of the step, and finding it synchronises with the host.
        boundary: As for `wilson_action`. With "open", the force on the spatial links of the first
            and last slice is doubled, and the links that leave the last come back unchanged.
        group: "su", or "u" for U(N), which keeps the trace of the force.

    Returns:
        A new field, with the shape and dtype of `U`.
    """
    given = {"step_size": step_size, "steps": steps, "weights": weights, "boundary": boundary}
    lattice = Lattice("lattice.wilson_flow", U, link_dim, group=group, **given)
    checks.count(lattice.function, "steps", steps, least=0)
    ends, force = Boundary(lattice, boundary), Force(keeps_trace=lattice.keeps_trace)
    if ends.is_open or weights is not None:
        force = Force(None, ends.plaquettes(weights), ends.link_factors(), lattice.keeps_trace)
    size = _checked_step(lattice, step_size, None if weights is None else force.weights)
    if steps == 0:
        return lattice.result(lattice.links.map(torch.clone))
    V = equal_steps(ends.links(), size.expand(lattice.links.batch), force, int(steps))
    return lattice.result(ends.restored(V))
