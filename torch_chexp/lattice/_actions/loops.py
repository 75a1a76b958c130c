"""Staples and plaquettes, in the terms of formulas."""

from itertools import combinations

from .._fields import NO_HALOS, Field, Halos
from .._stencil import Expression, Links, deficit, formula, step


def staple_pair(across: Expression, side: Expression, mu: int, nu: int) -> list[Expression]:
    """Above and below, of the mu links `across` and the nu links `side`."""
    # In this order the corners are the same nodes for the nu link.
    if mu < nu:
        top, corner = across.at(step(nu)) @ side.H.at(step(mu)), side.H @ across
    else:
        top, corner = (side.at(step(mu)) @ across.H.at(step(nu))).H, (across.H @ side).H
    return [side @ top, (corner @ side.at(step(mu))).at(step(nu, -1))]


def plaquette_terms(U: Links) -> list[Expression]:
    """N - tr P for each plane."""
    planes = combinations(range(len(U)), 2)
    return [deficit(U[mu] @ U[nu].at(step(mu)), U[nu] @ U[mu].at(step(nu))) for mu, nu in planes]


@formula("plaquettes(Links U) -> Totals", channels=lambda U: 1)
def plaquette_deficits(U: Links) -> Expression:
    """N - tr P over all plaquettes P. Its gradient is minus the staples."""
    return Expression.sum(plaquette_terms(U))


def halos_for_staples(U: Field, *, even: bool = False) -> Halos:
    return plaquette_deficits.halos(U, of_gradient=True, even=even) if U.layout.split else NO_HALOS
