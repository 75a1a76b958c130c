"""Staples and the Wilson action with a weight for each plaquette.

The weights are a real field of numbers, with a channel for each plane.
"""

from itertools import combinations

from torch import Tensor

from ..._runtime import Call, Launches, Rules, checks, native
from ...linalg._parts import real_part
from .._fields import Field, FieldOperator, plane_count, site_sum
from .._stencil import Expression, Links, Numbers, Stencil, formula, step
from .hand_over import can_hand_over, handed_over
from .loops import halos_for_staples, plaquette_deficits, plaquette_terms, staple_pair

Staple = tuple[int, int, int]  # of link mu, in direction nu, and above (1) or below (-1)


def staples_of(mu: int, d: int) -> list[Staple]:
    return [(mu, nu, side) for nu in range(d) if nu != mu for side in (1, -1)]


@formula(
    "weighted_staples(Links U, Numbers w, list groups) -> Matrices",
    channels=lambda U, w, groups: len(groups),
)
def _sums(U: Links, w: list[Numbers], groups: list[list[Staple]]) -> list[Expression]:
    by_plane = dict(zip(combinations(range(len(U)), 2), w, strict=True))

    def staple(mu: int, nu: int, side: int) -> Expression:
        above, below = staple_pair(U[mu], U[nu], mu, nu)
        weight = by_plane[min(mu, nu), max(mu, nu)]
        return weight * above if side > 0 else weight.at(step(nu, -1)) * below

    return [Expression.sum(staple(*x) for x in group) for group in groups]


_in_links, _in_weights = _sums.gradient(0), _sums.gradient(1)


def _all(d: int) -> list[list[Staple]]:
    return [staples_of(mu, d) for mu in range(d)]


def sums_of_staples(U: Field, weights: Field, groups: list[list[Staple]]) -> Field:
    return _sums(U, weights.map(checks.as_complex), groups)


def for_kernel(numbers: Field) -> Tensor:
    """[*batch, *sites, channel]"""
    return native.resolved(numbers.sites_first[..., 0, 0])


def _fill_staples(U: Field, weights: Field, C: Field) -> None:
    Stencil(U).run("staples", weights=for_kernel(weights), by_plaquette=True, out_staples=C)


def _staples_vjp(call: Call, G: Field) -> tuple[Field | None, Field | None]:
    operands = call.U, call.weights.map(checks.as_complex), G, _all(G.d)
    in_links = _in_links(*operands) if call.needs_grad("U") else None
    return in_links, _in_weights(*operands).map(real_part) if call.needs_grad("weights") else None


_staples = FieldOperator(
    "weighted_staples(Links U, Plaquettes weights) -> Links C",
    Launches(_fill_staples, "staples"),
    portable=lambda U, weights: sums_of_staples(U, weights, _all(U.d)),
    derivative=Rules(_staples_vjp),
)


def weighted_staples(U: Field, weights: Field) -> Field:
    halos = halos_for_staples(U)
    return halos.inside(_staples(halos.padded(U), halos.padded(weights)))


@formula("plaquette_terms(Links U) -> Numbers", channels=plane_count)
def _terms(U: Links) -> list[Expression]:
    return plaquette_terms(U)


def _composite_total(U: Field, weights: Field) -> Tensor:
    terms = real_part(_terms(U).tensor) * weights.tensor
    return -site_sum(terms, U.d + 3).to(terms.dtype)


def _fill_total(U: Field, weights: Field, total: Tensor, gradient: Field | None = None) -> None:
    stencil = Stencil(U)
    named = {"weights": for_kernel(weights), "factor": -1.0}
    named["out_deficit"] = by_site = stencil.real_by_site()
    if gradient:
        stencil.run("staples", **named, by_plaquette=True, out_staples=gradient)
    else:
        stencil.run("plaquette_deficit", **named)
    stencil.total(by_site, total)


def _handing_over(call: Call, g: Tensor) -> tuple[Field | Tensor]:
    gradient = handed_over(call, call.cache.tensor, g)
    return (_staples(call.U, call.weights.scaled(g)) if gradient is None else gradient,)


def _total_vjp(call: Call, g: Tensor) -> tuple[Field | None, Field | None]:
    in_links = _staples(call.U, call.weights.scaled(g)) if call.needs_grad("U") else None
    in_weights = _terms(call.U).map(real_part).scaled(-g) if call.needs_grad("weights") else None
    return in_links, in_weights


_with_gradient = FieldOperator(
    "weighted_traces_forward(Links U, Plaquettes weights) -> (Real total, Links cache)",
    Launches(_fill_total, "staples"),
    portable=lambda U, weights: (_composite_total(U, weights), _staples(U, weights)),
    derivative=Rules(_handing_over, has_cache=True),
    eager_only=True,
)
_total = FieldOperator(
    "weighted_traces(Links U, Plaquettes weights) -> Real total",
    Launches(_fill_total, "plaquette_deficit"),
    portable=_composite_total,
    derivative=Rules(_total_vjp),
)


def weighted_traces(U: Field, weights: Field) -> Tensor:
    """This rank's share of the sum of w (Re tr P - N), whose gradient is the weighted staples."""
    if can_hand_over(U, weights.tensor):
        return _with_gradient(U, weights, without_cache=True)
    halos = plaquette_deficits.halos(U)
    return _total(halos.padded(U), halos.embedded(weights))
