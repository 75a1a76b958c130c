"""The gradient flow."""

from torch import Tensor

from .._functions.exponential import unitary
from .._runtime import checks
from .._runtime.tracing import traceable
from .._runtime.warning import warn, warn_if
from ..linalg._products import times, times_adjoint
from ..su._drift import without_drift
from ._field import Field
from ._staples import uniform_staples

# The scheme damps a mode of rate r only for r h below this. The fastest has the rate 4 d.
_STABILITY_LIMIT = 2.5127


def _checked_step(field: Field, step_size: float | Tensor) -> Tensor:
    size, limit = field.number("step_size", step_size), _STABILITY_LIMIT / (4 * field.d)
    message = (
        f"{field.function}: step_size exceeds {round(limit, 3)}, where the scheme is unstable for "
        f"d = {field.d} and its result means nothing; take more and smaller steps"
    )
    if isinstance(step_size, (Tensor, list, tuple)):
        return warn_if(size, size.abs() > limit, message)
    if abs(step_size) > limit:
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
    field = Field("lattice.wilson_flow", U, link_dim)
    checks.count(field.function, "steps", steps, least=0)
    size, V = _checked_step(field, step_size), field.links

    def loops(V: Tensor, weight: float) -> Tensor:
        return times_adjoint(uniform_staples(V, size * weight, field.link_dim), V)

    for _ in range(steps):
        X = loops(V, 1 / 4)
        V = times(unitary.value(X), V)
        X = loops(V, 8 / 9) - X * (17 / 9)
        V = times(unitary.value(X), V)
        V = without_drift(times(unitary.value(loops(V, 3 / 4) - X), V))
    return field.result(V if steps else V.clone())
