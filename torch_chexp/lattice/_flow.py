"""The gradient flow."""

from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import rules_from
from .._runtime.lists import known_to_host
from .._runtime.operators import like_first, number_for
from .._runtime.tracing import traceable
from .._runtime.waiting import if_portable
from .._runtime.warning import warn, warn_if
from ..linalg._products import times_adjoint
from ..su._update import move
from ._field import Field, is_number
from ._halos import Halos, SplitOperator
from ._smearing import REMOVE_DRIFT
from ._staples import uniform_staples, uniform_weights
from ._stencil import Stencil, batch_of, field_axes

# Each stage is X <- weight h P(C V^H) + carry X, then V <- exp(X) V.
STAGES = [(1 / 4, 0), (8 / 9, -17 / 9), (3 / 4, -1)]
# The scheme damps a mode of rate r only for r h below this. The fastest has the rate 4 d.
STABILITY_LIMIT = 2.5127


def _composite_step(U: Tensor, step_size: Tensor, link_dim: int, split: str = "") -> Tensor:
    X, halos = U, Halos(split, link_dim)
    for weight, carry in STAGES:
        size = step_size * number_for(step_size, weight)
        loops = times_adjoint(halos.around(uniform_staples, U, size, link_dim), U)
        X = loops + X * carry if carry else loops
        U = move(U, X)
    return U


def _step_by_step(
    U: Tensor, step_size: Tensor, steps: int, link_dim: int, split: str = ""
) -> Tensor:
    for _ in range(steps):
        U = step(U, step_size, link_dim, split=split)
    return U


def _flow(U: Tensor, step_size: Tensor, steps: int, link_dim: int, split: str = "") -> Tensor:
    checks.agree("wilson_flow", U, (step_size, batch_of(U, link_dim)), real=True)
    checks.count("torch_chexp::wilson_flow", "steps", steps, least=1)
    if not native.supports(U, "smearing_step"):
        for _ in range(steps):
            U = _composite_step(U, step_size, link_dim, split)
        return U
    stencil, result = Stencil.of_block(U, link_dim, split), like_first(U)
    X, stages = stencil.scratch(real=True), []
    for weight, carry in STAGES:
        weights = stencil.everywhere(uniform_weights(U, step_size * weight, link_dim))
        earlier = (
            (X, step_size.new_full((), carry).expand(stencil.shape)) if carry else (None, None)
        )
        stages.append((weights, *earlier))
    for k, (source, target) in enumerate(stencil.chain(3 * steps, result)):
        is_last = k % 3 == 2
        outputs = target, None if is_last else X
        stencil.run("smearing_step", (source, *stages[k % 3]), outputs, REMOVE_DRIFT * is_last)
    return result


flow = SplitOperator(
    "wilson_flow(Tensor U, Tensor step_size, int steps, int link_dim) -> Tensor",
    _flow,
    own_axes=field_axes,
    waits=if_portable("smearing_step"),
)
# Autograd keeps one field for each of these, and backward makes the stages again.
step = SplitOperator(
    "wilson_flow_step(Tensor U, Tensor step_size, int link_dim) -> Tensor",
    lambda U, step_size, *where: _flow(U, step_size, 1, *where),
    own_axes=field_axes,
    waits=if_portable("smearing_step"),
)
flow.differentiate(_step_by_step)
step.differentiate(rules_from(_composite_step))


def _checked_step(field: Field, step_size: float | Tensor) -> Tensor:
    size, limit = field.number("step_size", step_size), STABILITY_LIMIT / (4 * field.d)
    message = (
        f"{field.function}: step_size exceeds {round(limit, 3)}, where the scheme is unstable for "
        f"d = {field.d} and its result means nothing; take more and smaller steps"
    )
    given = (
        [step_size] if is_number(step_size) else None if size.is_cpu else known_to_host(step_size)
    )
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
    field = Field("lattice.wilson_flow", U, link_dim, step_size=step_size, steps=steps)
    checks.count(field.function, "steps", steps, least=0)
    size, V = _checked_step(field, step_size).expand(field.own_batch), field.links
    if steps == 0:
        return field.result(V.clone())
    return field.result(flow(V, size, int(steps), field.link_dim, split=field.split.sites))
