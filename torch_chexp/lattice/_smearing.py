"""Stout smearing of a whole field."""

from torch import Tensor

from .._runtime import checks, native
from .._runtime.operators import Operator
from .._runtime.tracing import traceable
from .._runtime.waiting import IF_PORTABLE
from ..su._stout import smear
from ._field import Field
from ._staples import field_axes, staples


def _step(U: Tensor, weights: Tensor, link_dim: int) -> Tensor:
    C = staples.kernel(U, weights, link_dim)
    if not native.supports(U):
        return smear.kernel(C, U)
    # A kernel loads a link before it stores it. Reusing C saves the page faults of a whole field.
    native.run("stout_link", (C, U), (C, None))
    return C


# The step on a whole field, for the weights of `staples`.
step = Operator(
    "stout_step(Tensor U, Tensor weights, int link_dim) -> Tensor",
    _step,
    own_axes=field_axes,
    waits=IF_PORTABLE,
)
step.differentiate(lambda U, weights, link_dim: smear(staples(U, weights, link_dim), U))


@traceable
def stout_smear(U: Tensor, rho: float | Tensor, steps: int = 1, link_dim: int = -3) -> Tensor:
    """Repeats U -> exp(P(C U^H)) U, with C the weighted staples and P `su.project_algebra`.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        rho: One real number, or a d x d matrix whose entry (mu, nu) weights the staples of the mu
            links that reach out in direction nu. A tensor gets a gradient.
        steps: How often to smear.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field, with the shape and dtype of `U`.
    """
    field = Field("lattice.stout_smear", U, link_dim)
    checks.count(field.function, "steps", steps, least=0)
    weights, d, V = field.real("rho", rho), field.d, field.links
    isotropic = weights.shape in ((), (1,))
    if not isotropic and weights.shape != (d, d):
        raise checks.DomainError(
            f"{field.function}: rho has shape {tuple(weights.shape)}; pass a number or a {d} x {d} "
            "matrix"
        )
    # The gradient in a matrix of weights takes d passes over the staples; in a factor, none.
    factor = weights if isotropic and weights.requires_grad else None
    weights = (weights if factor is None else field.real("1", 1.0)).expand(*field.batch, d, d)
    for _ in range(steps):
        if factor is None:
            V = step(V, weights, field.link_dim)
        else:
            V = smear(staples(V, weights, field.link_dim) * factor, V)
    return field.result(V if steps else V.clone())
