"""Staples, the action and other observables."""

import math

from torch import Tensor

from .._runtime import checks
from .._runtime.tracing import traceable
from ..linalg._products import adjoint_times, inner, times, times_adjoint
from ..linalg._projection import project
from . import _staples
from ._field import Field, shifted, site_sum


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
    return 1 - _staples.plaquette_deficit(field.links, field.link_dim) / (count * field.n)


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
    return _staples.plaquette_deficit(field.links, field.link_dim) * coupling


def _field_strength(field: Field, mu: int, nu: int) -> Tensor:
    """The traceless anti-Hermitian part of the mean of the four plaquettes around each site."""
    d, a, b = field.d, field.direction(field.links, mu), field.direction(field.links, nu)
    right, top = shifted(b, mu, d), shifted(a, nu, d)
    lower, upper = times(a, right), times(b, top)
    # One plaquette, starting from each of its corners in turn.
    rising, falling = adjoint_times(b, a), times_adjoint(right, top)
    clover = (
        times_adjoint(lower, upper)
        + shifted(times(falling, rising), mu, d, step=-1)
        + shifted(shifted(adjoint_times(upper, lower), mu, d, step=-1), nu, d, step=-1)
        + shifted(times(rising, falling), nu, d, step=-1)
    )
    return project(clover) / 4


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
    strengths = (_field_strength(field, mu, nu) for nu in range(field.d) for mu in range(nu))
    first, *others = [site_sum(inner(F, F), field.d) for F in strengths]
    return (sum(others, first) / math.prod(field.extents)).to(field.real_dtype)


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
    first, *others = [
        site_sum(inner(_field_strength(field, 0, nu), _field_strength(field, rho, sigma)), 4)
        for nu, rho, sigma in ((1, 2, 3), (2, 3, 1), (3, 1, 2))
    ]
    return (sum(others, first) / (4 * math.pi**2)).to(field.real_dtype)
