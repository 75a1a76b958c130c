"""Staples with a weight for each plane, and their gradients in the links and the weights.

The operators take `weights` of shape (*batch, d, d), whose diagonal plays no part.
"""

from typing import Any

import torch
from torch import Tensor

from ..._runtime import Call, Launches, Rules, checks, traceable
from .._fields import Boundary, Field, FieldOperator, Group, Lattice, site_sum
from .._paths.arguments import CheckedPath
from .._paths.products import sums_of_paths
from .._stencil import Expression, Links, Numbers, Stencil, formula
from .loops import halos_for_staples, staple_pair
from .weighted import staples_of, sums_of_staples, weighted_staples


def staple_paths(mu: int, d: int) -> list[CheckedPath]:
    return [[(nu, s), (mu, 1), (nu, -s)] for _, nu, s in staples_of(mu, d)]


def staples_by_plane(U: Links, w: list[Numbers]) -> list[Expression]:
    def plane(mu: int, nu: int) -> Expression:
        return w[mu * len(U) + nu] * Expression.sum(staple_pair(U[mu], U[nu], mu, nu))

    directions = range(len(U))
    return [Expression.sum(plane(mu, nu) for nu in directions if nu != mu) for mu in directions]


_staples = formula("staples(Links U, Reals weights) -> Links")(staples_by_plane)
_in_links, _in_weights = _staples.gradient(0), _staples.gradient(1)
_second, _second_with_weights = _in_links.gradient(0, 2), _in_links.gradient(0, 2, 1)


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
    U: Tensor,
    link_dim: int = -3,
    *,
    direction: int | None = None,
    summed: bool = True,
    weights: Any = None,
) -> Tensor:
    """The sum C of the 2 (d - 1) three-link paths from x to x + mu. C U^H sums plaquettes.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.
        direction: The only mu to compute, if any. Negative ones count from the last.
        summed: Whether to add the staples of a link.
        weights: Real factors of the plaquettes that the staples close, as for `wilson_action`.

    Returns:
        The field C, with the shape and dtype of `U`. With `direction` it lacks the axis of mu.
        Unless `summed`, an axis over the staples follows that or takes its place: the other
        directions nu ascending, and for each the staple above before the one below.
    """
    given = {"direction": direction, "summed": summed, "weights": weights}
    lattice = Lattice("lattice.staples", U, link_dim, group=Group.U, **given)
    links = lattice.links
    w = None if weights is None else Boundary(lattice, "periodic").plaquettes(weights)
    if direction is None and summed:
        whole = weighted_staples(links, w) if w else uniform_staples(links, lattice.real("1", 1.0))
        return lattice.result(whole)
    d, axis = lattice.d, U.ndim + lattice.layout.channel_axis
    directions = range(d) if direction is None else [lattice.direction(direction)]
    each: list[Any] = [x for mu in directions for x in (staples_of if w else staple_paths)(mu, d)]
    groups = [each] if summed else [[x] for x in each]
    C = (sums_of_staples(links, w, groups) if w else sums_of_paths(links, groups, 1)).tensor
    sizes = [d] * (direction is None) + [2 * d - 2] * (not summed)
    C = checks.narrowed(C.view(*C.shape[:axis], *sizes, *C.shape[axis + 1 :]), U.dtype)
    return lattice.split.joined(C, (d + 2 + len(sizes), 2 + len(sizes) * (axis == U.ndim - 3)))
