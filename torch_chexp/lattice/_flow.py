"""The gradient flow."""

from torch import Tensor

from .._functions.exponential import unitary
from .._runtime import checks
from ..linalg._products import times, times_adjoint
from ._field import Field
from ._staples import uniform_staples


def wilson_flow(U: Tensor, step_size: float | Tensor, steps: int, link_dim: int = -3) -> Tensor:
    """The field at flow time step_size * steps, by Luescher's third-order Runge-Kutta scheme.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        step_size: A real number, or a tensor with one for each batch entry.
        steps: How many steps to take.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field, with the shape and dtype of `U`.
    """
    field = Field("lattice.wilson_flow", U, link_dim)
    checks.count(field.function, "steps", steps, least=0)
    size, V = field.number("step_size", step_size), field.links

    def loops(V: Tensor, weight: float) -> Tensor:
        return times_adjoint(uniform_staples(V, size * weight, field.link_dim), V)

    for _ in range(steps):
        X = loops(V, 1 / 4)
        V = times(unitary.value(X), V)
        X = loops(V, 8 / 9) - X * (17 / 9)
        V = times(unitary.value(X), V)
        V = times(unitary.value(loops(V, 3 / 4) - X), V)
    return field.result(V if steps else V.clone())
