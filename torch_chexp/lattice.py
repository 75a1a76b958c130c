"""Gauge fields on a periodic lattice: observables, smearing, flow and Monte Carlo.

A field is U[*batch, x_0, ..., x_{d-1}, mu, N, N] with d = 2, 3 or 4, where direction mu runs along
axis x_mu. If mu stands before the sites instead, `link_dim` says where. Observables return one
value per batch entry.
"""

import math

from torch import Tensor

from . import _checks, _staples, _stout
from ._coupling import stout_coupling, stout_coupling_inverse
from ._expm import unitary
from ._field import Field, shifted, site_sum
from ._hmc import hmc_step
from ._linear import adjoint_times, inner, project, times, times_adjoint

__all__ = [
    "energy_density",
    "hmc_step",
    "plaquette",
    "staples",
    "stout_coupling",
    "stout_coupling_inverse",
    "stout_smear",
    "topological_charge",
    "wilson_action",
    "wilson_flow",
]


def staples(U: Tensor, link_dim: int = -3) -> Tensor:
    """The sum C of the 2 (d - 1) three-link paths from x to x + mu. C U^H sums plaquettes."""
    field = Field("lattice.staples", U, link_dim)
    return field.result(_staples.uniform_staples(field.links, field.real("1", 1.0), field.link_dim))


def plaquette(U: Tensor, link_dim: int = -3) -> Tensor:
    """The mean of Re tr P / N over all plaquettes P."""
    field = Field("lattice.plaquette", U, link_dim)
    count = math.prod(field.extents) * (field.d * (field.d - 1) // 2)
    return 1 - _staples.plaquette_deficit(field.links, field.link_dim) / (count * field.n)


def wilson_action(U: Tensor, beta: float | Tensor, link_dim: int = -3) -> Tensor:
    """beta times the sum of 1 - Re tr P / N over all plaquettes P."""
    field = Field("lattice.wilson_action", U, link_dim)
    coupling = field.number("beta", beta) / field.n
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
        + shifted(times(falling, rising), mu, d, -1)
        + shifted(shifted(adjoint_times(upper, lower), mu, d, -1), nu, d, -1)
        + shifted(times(rising, falling), nu, d, -1)
    )
    return project(clover) / 4


def energy_density(U: Tensor, link_dim: int = -3) -> Tensor:
    """The site mean of -sum_{mu < nu} tr F^2, with the clover field strength F."""
    field = Field("lattice.energy_density", U, link_dim)
    strengths = (_field_strength(field, mu, nu) for nu in range(field.d) for mu in range(nu))
    first, *others = [site_sum(inner(F, F), field.d) for F in strengths]
    return (sum(others, first) / math.prod(field.extents)).to(field.real_dtype)


def topological_charge(U: Tensor, link_dim: int = -3) -> Tensor:
    """-1 / (4 pi^2) sum_x tr(F01 F23 - F02 F13 + F03 F12), with the clover field strength F."""
    field = Field("lattice.topological_charge", U, link_dim)
    if field.d != 4:
        raise _checks.DomainError(
            f"{field.function}: the field has d = {field.d}; pass a four-dimensional one"
        )
    first, *others = [
        site_sum(inner(_field_strength(field, 0, nu), _field_strength(field, rho, sigma)), 4)
        for nu, rho, sigma in ((1, 2, 3), (2, 3, 1), (3, 1, 2))
    ]
    return (sum(others, first) / (4 * math.pi**2)).to(field.real_dtype)


def stout_smear(U: Tensor, rho: float | Tensor, steps: int = 1, link_dim: int = -3) -> Tensor:
    """Repeats U -> exp(P(C U^H)) U, with C the staples weighted by `rho`.

    `rho` is one number, or a d x d matrix whose entry (mu, nu) weights the staples of the mu links
    that reach out in direction nu.
    """
    field = Field("lattice.stout_smear", U, link_dim)
    _checks.count(field.function, "steps", steps, least=0)
    weights, d, V = field.real("rho", rho), field.d, field.links
    isotropic = weights.shape in ((), (1,))
    if not isotropic and weights.shape != (d, d):
        raise _checks.DomainError(
            f"{field.function}: rho has shape {tuple(weights.shape)}; pass a number or a {d} x {d} "
            "matrix"
        )
    # The gradient in a matrix of weights takes d passes over the staples; in a factor, none.
    factor = weights if isotropic and weights.requires_grad else None
    weights = (weights if factor is None else field.real("1", 1.0)).expand(*field.batch, d, d)
    for _ in range(steps):
        if factor is None:
            V = _stout.step(V, weights, field.link_dim)
        else:
            V = _stout.smear(_staples.staples(V, weights, field.link_dim) * factor, V)
    return field.result(V if steps else V.clone())


def wilson_flow(U: Tensor, step_size: float | Tensor, steps: int, link_dim: int = -3) -> Tensor:
    """The field after flow time step_size * steps, by Luescher's third-order Runge-Kutta scheme."""
    field = Field("lattice.wilson_flow", U, link_dim)
    _checks.count(field.function, "steps", steps, least=0)
    size, V = field.number("step_size", step_size), field.links

    def loops(V: Tensor, weight: float) -> Tensor:
        return times_adjoint(_staples.uniform_staples(V, size * weight, field.link_dim), V)

    for _ in range(steps):
        X = loops(V, 1 / 4)
        V = times(unitary.value(X), V)
        X = loops(V, 8 / 9) - X * (17 / 9)
        V = times(unitary.value(X), V)
        V = times(unitary.value(loops(V, 3 / 4) - X), V)
    return field.result(V if steps else V.clone())
