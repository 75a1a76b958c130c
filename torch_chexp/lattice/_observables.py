"""Staples, the action and other observables."""

import math

from torch import Tensor

from .._runtime import checks
from .._runtime.tracing import traceable
from . import _action, _clover, _staples
from ._field import Field


@traceable
def staples(U: Tensor, link_dim: int = -3) -> Tensor:
    """The sum C of the 2 (d - 1) three-link paths from x to x + mu. C U^H sums plaquettes.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        The field C, with the shape and dtype of `U`.
    """
    field = Field("lattice.staples", U, link_dim, needs_su=False)
    return field.result(_staples.uniform_staples(field.links, field.real("1", 1.0), field.link_dim))


@traceable
def plaquette(U: Tensor, link_dim: int = -3) -> Tensor:
    """The mean of Re tr P / N over all plaquettes P.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Real values, of shape (*batch).
    """
    field = Field("lattice.plaquette", U, link_dim, needs_su=False)
    count = math.prod(field.extents) * (field.d * (field.d - 1) // 2)
    return 1 - _action.plaquette_deficit(field.links, field.link_dim) / (count * field.n)


@traceable
def wilson_action(U: Tensor, beta: float | Tensor, link_dim: int = -3) -> Tensor:
    """beta times the sum of 1 - Re tr P / N over all plaquettes P.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        beta: A real number, or a tensor with one for each batch entry.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Real values, of shape (*batch).
    """
    field = Field("lattice.wilson_action", U, link_dim, needs_su=False)
    # Under torch.jit.trace N is a tensor, and a number over it would be in single precision.
    plain = type(beta) in (float, int) and isinstance(field.n, int)
    coupling = (beta if plain else field.number("beta", beta)) / field.n
    return _action.action(field.links, coupling, field.link_dim)


@traceable
def energy_density(U: Tensor, link_dim: int = -3) -> Tensor:
    """The site mean of -sum_{mu < nu} tr F^2, with the clover field strength F.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Real values, of shape (*batch).
    """
    field = Field("lattice.energy_density", U, link_dim)
    return _clover.square(field.links, dual=False, link_dim=field.link_dim) / math.prod(
        field.extents
    )


@traceable
def topological_charge(U: Tensor, link_dim: int = -3) -> Tensor:
    """-1 / (4 pi^2) sum_x tr(F01 F23 - F02 F13 + F03 F12), with the clover F. Needs d = 4.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Real values, of shape (*batch).
    """
    field = Field("lattice.topological_charge", U, link_dim)
    if field.d != 4:
        raise checks.DomainError(
            f"{field.function}: the field has d = {field.d}; pass a four-dimensional one"
        )
    return _clover.square(field.links, dual=True, link_dim=field.link_dim) / (8 * math.pi**2)
