"""Weighted staples, and their gradients in the links and the weights.

The operators take `weights` of shape (*batch, d, d), whose diagonal plays no part.
"""

from itertools import combinations

import torch
from torch import Tensor

from ..._runtime import Call, Launches, Rules, checks, traceable
from .._fields import NO_HALOS, Field, FieldOperator, Group, Halos, Lattice, site_sum
from .._paths.arguments import CheckedPath
from .._paths.products import sums_of_paths
from .._stencil import Expression, Links, Numbers, Stencil, deficit, formula, step


def staple_paths(mu: int, d: int) -> list[CheckedPath]:
    return [[(nu, s), (mu, 1), (nu, -s)] for nu in range(d) if nu != mu for s in (1, -1)]


def staple_pair(across: Expression, side: Expression, mu: int, nu: int) -> list[Expression]:
    """Above and below, of the mu links `across` and the nu links `side`."""
    # In this order the corners are the same nodes for the nu link.
    if mu < nu:
        top, corner = across.at(step(nu)) @ side.H.at(step(mu)), side.H @ across
    else:
        top, corner = (side.at(step(mu)) @ across.H.at(step(nu))).H, (across.H @ side).H
    return [side @ top, (corner @ side.at(step(mu))).at(step(nu, -1))]


def weighted_staples(U: Links, w: list[Numbers]) -> list[Expression]:
    def plane(mu: int, nu: int) -> Expression:
        return w[mu * len(U) + nu] * Expression.sum(staple_pair(U[mu], U[nu], mu, nu))

    directions = range(len(U))
    return [Expression.sum(plane(mu, nu) for nu in directions if nu != mu) for mu in directions]


_staples = formula("staples(Links U, Reals weights) -> Links")(weighted_staples)
_in_links, _in_weights = _staples.gradient(0), _staples.gradient(1)
_second, _second_with_weights = _in_links.gradient(0, 2), _in_links.gradient(0, 2, 1)


@formula("plaquettes(Links U) -> Totals", channels=lambda U: 1)
def plaquette_deficits(U: Links) -> Expression:
    """N - tr P over all plaquettes P. Its gradient is minus the staples."""
    planes = combinations(range(len(U)), 2)
    return Expression.sum(
        deficit(U[mu] @ U[nu].at(step(mu)), U[nu] @ U[mu].at(step(nu))) for mu, nu in planes
    )


def halos_for_staples(U: Field, *, even: bool = False) -> Halos:
    return plaquette_deficits.halos(U, of_gradient=True, even=even) if U.layout.split else NO_HALOS


def in_a_row(weights: Tensor) -> Tensor:
    """As formulas take them."""
    return weights.reshape(*weights.shape[:-2], weights.shape[-1] ** 2)


def _composite_overlaps(U: Field, G: Field) -> Tensor:
    corner = (0,) * (U.d + 3)
    unread = torch.zeros_like(U.tensor.real[(..., *corner, None)])
    return _in_weights(U, unread.expand(*U.batch, U.d**2), G).reshape(*U.batch, U.d, U.d)


def _fill_staples(U: Field, weights: Tensor, C: Field) -> None:
    stencil = Stencil(U)
    stencil.run("staples", weights=stencil.everywhere(weights), out_staples=C)


def _fill_adjoint(U: Field, weights: Tensor, G: Field, result: Field) -> None:
    stencil = Stencil(U)
    weights, G = stencil.everywhere(weights), stencil.for_neighbours(G, "staples_adjoint")
    stencil.run("staples_adjoint", weights=weights, gradient=G, out_gradient=result)


def overlaps_by_plane(stencil: Stencil, **fields: Field) -> Tensor:
    """The sums of the kernel `staple_overlaps` over the sites, in double precision."""
    d = stencil.links.d
    by_site, first = stencil.real_by_site(d, d), len(stencil.shape) - d
    stencil.run("staple_overlaps", **fields, out_overlaps=by_site)
    return site_sum(stencil.inside(by_site.movedim((-2, -1), (first, first + 1))), d)


def _fill_overlaps(U: Field, G: Field, result: Tensor) -> None:
    result.copy_(overlaps_by_plane(Stencil(U), gradient=G))


def _staples_vjp(call: Call, G: Field) -> tuple[Field | None, Tensor | None]:
    grad_U = staples_adjoint(call.U, call.weights, G) if call.needs_grad("U") else None
    return grad_U, staple_overlaps(call.U, G) if call.needs_grad("weights") else None


def _overlaps_vjp(call: Call, weights: Tensor) -> tuple[Field | None, Field | None]:
    grad_U = staples_adjoint(call.U, weights, call.G) if call.needs_grad("U") else None
    return grad_U, staple_sums(call.U, weights) if call.needs_grad("G") else None


def _adjoint_vjp(call: Call, H: Field) -> tuple[Field, Tensor | None, Field]:
    second = _second_with_weights if call.needs_grad("weights") else _second
    grad_U, grad_G, *by_plane = second(call.U, in_a_row(call.weights), call.G, H)
    return grad_U, by_plane[0].reshape(call.weights.shape) if by_plane else None, grad_G


staple_sums: FieldOperator = FieldOperator(
    "staples(Links U, PlaneWeights weights) -> Links C",
    Launches(_fill_staples, "staples"),
    portable=lambda U, weights: _staples(U, in_a_row(weights)),
    derivative=Rules(_staples_vjp),
)
# The gradients of Re <G, staples(U, weights)> in U, and in the weights.
staples_adjoint: FieldOperator = FieldOperator(
    "staples_adjoint(Links U, PlaneWeights weights, Links G) -> Links gradient",
    Launches(_fill_adjoint, "staples_adjoint"),
    portable=lambda U, weights, G: _in_links(U, in_a_row(weights), G),
    derivative=Rules(_adjoint_vjp),
)
staple_overlaps: FieldOperator = FieldOperator(
    "staple_overlaps(Links U, Links G) -> PlaneWeights gradient",
    Launches(_fill_overlaps, "staple_overlaps"),
    portable=_composite_overlaps,
    derivative=Rules(_overlaps_vjp),
)


def uniform_weights(U: Field, weight: Tensor) -> Tensor:
    """One weight for all directions, which may differ between batch entries."""
    return (weight[..., None, None] if weight.ndim else weight).expand(*U.batch, U.d, U.d)


def uniform_staples(U: Field, weight: Tensor) -> Field:
    halos = halos_for_staples(U)
    return halos.inside(staple_sums(halos.padded(U), uniform_weights(U, weight)))


@traceable
def staples(
    U: Tensor, link_dim: int = -3, *, direction: int | None = None, summed: bool = True
) -> Tensor:
    """The sum C of the 2 (d - 1) three-link paths from x to x + mu. C U^H sums plaquettes.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.
        direction: The only mu to compute, if any. Negative ones count from the last.
        summed: Whether to add the staples of a link.

    Returns:
        The field C, with the shape and dtype of `U`. With `direction` it lacks the axis of mu.
        Unless `summed`, an axis over the staples follows that or takes its place: the other
        directions nu ascending, and for each the staple above before the one below.
    """
    lattice = Lattice(
        "lattice.staples", U, link_dim, group=Group.U, direction=direction, summed=summed
    )
    if direction is None and summed:
        return lattice.result(uniform_staples(lattice.links, lattice.real("1", 1.0)))
    d, axis = lattice.d, U.ndim + lattice.layout.channel_axis
    directions = range(d) if direction is None else [lattice.direction(direction)]
    paths = [path for mu in directions for path in staple_paths(mu, d)]
    C = sums_of_paths(lattice.links, [paths] if summed else [[path] for path in paths], 1).tensor
    sizes = [d] * (direction is None) + [2 * d - 2] * (not summed)
    C = checks.narrowed(C.view(*C.shape[:axis], *sizes, *C.shape[axis + 1 :]), U.dtype)
    return lattice.split.joined(C, (d + 2 + len(sizes), 2 + len(sizes) * (axis == U.ndim - 3)))
