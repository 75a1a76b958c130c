"""The gradient flow of the Wilson action, in steps of one size."""

import torch
from torch import Tensor

from ..._runtime import Launches, Rules, checks, number_for, synchronising, traceable, warn, warn_if
from ..._runtime.lists import known_to_host
from ...linalg._products import times_adjoint
from ...su._update import move
from .._actions.staples import halos_for_staples, uniform_staples, uniform_weights
from .._fields import Field, FieldOperator, Lattice, is_number
from .._stencil import Stencil

# Each stage is X <- weight h P(C V^H) + carry X, then V <- exp(X) V.
STAGES = [(1 / 4, 0), (8 / 9, -17 / 9), (3 / 4, -1)]
# The scheme damps a mode of rate r only for r h below this. The fastest has the rate 4 d.
STABILITY_LIMIT = 2.5127


def _composite_step(U: Field, step_size: Tensor) -> Field:
    X = U.tensor
    for weight, carry in STAGES:
        C = uniform_staples(U, step_size * number_for(step_size, weight))
        loops = times_adjoint(C.tensor, U.tensor)
        X = loops + X * carry if carry else loops
        U = U.like(move(U.tensor, X))
    return U


def _step_by_step(U: Field, step_size: Tensor, steps: int) -> Field:
    checks.count("torch_chexp::wilson_flow", "steps", steps, least=1)
    for _ in range(steps):
        U = _step(U, step_size)
    return U


def _fill(U: Field, step_size: Tensor, steps: int, result: Field) -> None:
    checks.count("torch_chexp::wilson_flow", "steps", steps, least=1)
    halos = halos_for_staples(U)
    stencil = Stencil(halos.padded(U), halos)
    X, stages = stencil.scratch(real=True), []
    for k, (weight, carry) in enumerate(STAGES):
        weights = stencil.everywhere(uniform_weights(U, step_size * weight))
        stage: dict[str, object] = {"weights": weights}
        if carry:
            stage |= {"exponent": X, "carry": step_size.new_full((), carry).expand(stencil.shape)}
        stages.append(stage | ({"out_exponent": X} if k < 2 else {"removes_drift": True}))
    for k, (source, target) in enumerate(stencil.chain(3 * steps, result)):
        stencil.run("smearing_step", links=source, out_links=target, **stages[k % 3])


# Autograd keeps one field for each of these, and backward makes the stages again.
_step = FieldOperator(
    "wilson_flow_step(Links U, Real step_size) -> Links V",
    Launches(lambda U, step_size, V: _fill(U, step_size, 1, V), "smearing_step"),
    portable=synchronising(_composite_step),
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


def _checked_step(lattice: Lattice, step_size: float | Tensor) -> Tensor:
    size, limit = lattice.number("step_size", step_size), STABILITY_LIMIT / (4 * lattice.d)
    message = (
        f"{lattice.function}: step_size exceeds {round(limit, 3)}, where the scheme is unstable "
        f"for d = {lattice.d} and its result means nothing; take more and smaller steps"
    )
    on_host = None if is_number(step_size) or size.is_cpu else known_to_host(step_size)
    given = [step_size] if is_number(step_size) else on_host
    if given is None:
        return warn_if(size, size.abs() > limit, message)
    if any(x > limit or x < -limit for x in given):
        warn(message)
    return size


@traceable
def wilson_flow(U: Tensor, step_size: float | Tensor, steps: int, link_dim: int = -3) -> Tensor:
    """The field at flow time step_size * steps, by Luescher's third-order Runge-Kutta scheme.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        step_size: A real number, or a tensor with one for each batch entry. Beyond 0.628 / d the
            scheme is unstable, which gives a warning.
        steps: How many steps to take.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field, with the shape and dtype of `U`.
    """
    lattice = Lattice("lattice.wilson_flow", U, link_dim, step_size=step_size, steps=steps)
    checks.count(lattice.function, "steps", steps, least=0)
    size, V = _checked_step(lattice, step_size).expand(lattice.links.batch), lattice.links
    return lattice.result(_flow(V, size, int(steps)) if steps != 0 else V.map(torch.clone))
