"""The clover field strength F, with a channel for each plane, and sums over its square.

With `dual`, in four dimensions, the square is Re <F, *F> instead of Re <F, F>.
"""

import math
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from ..._runtime import REAL, Call, Launches, Rules, internals, number_for, traceable
from ...linalg._parts import real_part
from ...linalg._projection import project
from .._fields import (
    Boundary,
    Field,
    FieldOperator,
    Group,
    Kind,
    Lattice,
    Layout,
    Shape,
    plane_count,
    site_sum,
)
from .._paths.products import rectangle
from .._stencil import Expression, Links, Stencil, at_each_site, formula, overlap
from .winding import winding_number


def _sums_of_leaves(U: Links) -> list[Expression]:
    def leaves(mu: int, nu: int) -> list[list[tuple[int, int]]]:
        turns = (mu, 1, nu, 1), (nu, 1, mu, -1), (mu, -1, nu, -1), (nu, -1, mu, 1)
        return [rectangle(*turn) for turn in turns]

    return U.sums_along([leaves(*plane) for plane in combinations(range(len(U)), 2)])


@formula("clover(Links U) -> Matrices", channels=plane_count, calls=[project])
def _clover(U: Links) -> list[Expression]:
    return [at_each_site(project, 1 / 4 * Q) for Q in _sums_of_leaves(U)]


@formula("clover_with_trace(Links U) -> Matrices", channels=plane_count)
def clover_with_trace(U: Links) -> list[Expression]:
    return [1 / 8 * Q - 1 / 8 * Q.H for Q in _sums_of_leaves(U)]


@formula("clover_square(Channels F, int dual) -> Totals", channels=lambda *_: 1)
def _square_of(F: list[Expression], dual: int) -> Expression:
    if not dual:
        return Expression.sum(overlap(x, x) for x in F)
    return Expression.sum(sign * overlap(F[k], F[5 - k]) for k, sign in enumerate((2, -2, 2)))


_in_strength, _in_links = _square_of.gradient(0), clover_with_trace.gradient(0)


def _composite_forward(U: Field, dual: bool) -> tuple[Tensor, Field]:
    _check(U, dual)
    total = real_part(_square_of(F := _clover(U), int(dual)))
    return total.reshape(total.shape[:-1]), F.detach()


def _composite_gradient(U: Field, _cache: Field, g: Tensor, dual: bool) -> Field:
    """The gradient in F is traceless, so the trace of the clover plays no part."""
    _check(U, dual)
    return _in_links(U, _in_strength(_clover(U), g[..., None], int(dual)))


def _check(U: Field, dual: bool) -> None:
    if dual and U.d != 4:
        raise RuntimeError("torch_chexp::clover_square: only a field with d = 4 has a dual")


def _fill_square(U: Field, dual: bool, total: Tensor, F: Field | None = None) -> None:
    _check(U, dual)
    stencil = Stencil.around(U, _clover.halos(U))
    stencil.run("clover", dual=dual, out_strength=F, out_square=(by_site := stencil.real_by_site()))
    stencil.total(by_site, total)


def _fill_gradient(U: Field, F: Field, g: Tensor, dual: bool, result: Field) -> None:
    _check(U, dual)
    stencil = Stencil(U)
    weight, F = stencil.everywhere(2 * g), stencil.for_neighbours(F, "clover_adjoint")
    stencil.run("clover_adjoint", algebra=F, weight=weight, dual=dual, out_gradient=result)


def _block_vjp(call: Call, g: Tensor) -> tuple[Field]:
    """That of the sum over the whole lattice, so the ranks' sums must be added."""
    halos = _clover.halos(call.U, of_gradient=True)
    U = halos.padded(call.U)
    return (halos.inside(_gradient(U, _forward(U.detach(), call.dual)[1], g, call.dual)),)


_PLANES = {"Planes": Shape(lambda U, *_: U.shape_with(plane_count(U.d)), Kind.MATRICES)}
_gradient = FieldOperator(
    "clover_square_gradient(Links U, Planes cache, Real g, bool dual) -> Links gradient",
    Launches(_fill_gradient, "clover", "clover_adjoint"),
    portable=_composite_gradient,
    derivative=Rules(),
    shapes=_PLANES,
)
_forward = FieldOperator(
    "clover_square_forward(Links U, bool dual) -> (Real total, Planes cache)",
    Launches(_fill_square, "clover"),
    portable=_composite_forward,
    derivative=Rules(
        lambda call, g: (_gradient(call.U, call.cache, g, call.dual),),
        has_cache=True,
        composite=_composite_forward,
    ),
    shapes=_PLANES,
)
_square = FieldOperator(
    "clover_square(Links U, bool dual) -> Real total",
    Launches(_fill_square, "clover"),
    portable=lambda *args: _composite_forward(*args)[0],
    derivative=_forward,
    blocks=True,
    block_derivative=Rules(_block_vjp, composite=lambda *args: _composite_forward(*args)[0]),
)


_square_by_site = _square_of.by_site()


def _composite_densities(U: Field, dual: bool) -> Tensor:
    _check(U, dual)
    F = _clover(U)
    squares = [_square_by_site(F, k).sites_first for k in range(1 + dual)]
    return real_part(torch.cat(squares, U.tensor.ndim - 1)).reshape(*U.batch, *U.extents, 1 + dual)


def _fill_densities(U: Field, dual: bool, result: Tensor) -> None:
    _check(U, dual)
    energy = result[..., 0] if dual else None
    Stencil(U).run("clover", dual=dual, out_square=result[..., -1], out_energy=energy)


# At each site the square, and with `dual` that other one after it.
_densities = FieldOperator(
    "clover_densities(Links U, bool dual) -> Densities squares",
    Launches(_fill_densities, "clover"),
    portable=_composite_densities,
    derivative=Rules(),
    shapes={"Densities": Shape(lambda U, dual, *_: (*U.batch, *U.extents, 1 + dual), None, REAL)},
)
CHARGE_UNIT = 8 * math.pi**2  # of the dual square


def squares_by_site(U: Field, dual: bool, ends: Boundary) -> Tensor:
    """[*batch, *sites, 1 + dual], with zeros at open boundaries."""
    halos = _clover.halos(U)
    squares = _densities(halos.padded(U), dual)
    if halos.split:
        numbers = Field(squares[..., None, None], Kind.NUMBERS, Layout(U.d))
        squares = halos.inside(numbers).tensor[..., 0, 0]
    return squares.masked_fill(ends.by_slice([(0.0, 0.0)]) == 0, 0) if ends.is_open else squares


def _measured(lattice: Lattice, boundary: str, per_site: bool, *, dual: bool) -> Tensor:
    ends, (*space, slices) = Boundary(lattice, boundary, least=3), lattice.extents
    over = CHARGE_UNIT if dual else math.prod(space) * (slices - 2 * int(ends.is_open))
    if ends.is_open or per_site:
        # Only the slices that are left out read the leaving links, but so would a gradient.
        U = lattice.links
        U = ends.links(weightless=True) if internals.may_be_differentiated(U.tensor) else U
        squares = squares_by_site(U, dual, ends)[..., int(dual)]
        if per_site:
            return lattice.split.joined(squares / over if dual else squares, (lattice.d, 0))
        square = site_sum(squares, lattice.d).to(squares.dtype)
    else:
        square = _square(lattice.links, dual)
    return lattice.total(square / number_for(square, over))


@traceable
def field_strength(U: Tensor, link_dim: int = -3, *, traceless: bool = True) -> Tensor:
    """The clover F: the anti-Hermitian part of the mean of the four plaquettes at each site.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.
        traceless: Whether to remove the trace. Fermions need it, and so does U(N), also for N = 1.

    Returns:
        Matrices in the layout of `U`, with the planes (0, 1), (0, 2), ... (d - 2, d - 1) in place
        of the directions. The first plaquette of the plane (mu, nu) starts along mu.
    """
    group = Group.SU if traceless else Group.U
    lattice = Lattice("lattice.field_strength", U, link_dim, group=group, traceless=traceless)
    clover = _clover if lattice.links.group is Group.SU else clover_with_trace
    return lattice.result(clover(lattice.links))


@traceable
def energy_density(
    U: Tensor, link_dim: int = -3, *, boundary: str = "periodic", per_site: bool = False
) -> Tensor:
    """The site mean of -sum_{mu < nu} tr F^2, with the clover field strength F.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.
        boundary: "periodic", or "open" in the last direction. Then the mean is over the sites
            between the first and the last slice.
        per_site: Whether to return the terms of the mean. Those two slices then hold zeros.

    Returns:
        Real values, of shape (*batch), or (*batch, *sites) if `per_site`.
    """
    lattice = Lattice("lattice.energy_density", U, link_dim, boundary=boundary, per_site=per_site)
    return _measured(lattice, boundary, per_site, dual=False)


@traceable
def topological_charge(
    U: Tensor, link_dim: int = -3, *, boundary: str = "periodic", per_site: bool = False
) -> Tensor:
    """-1 / (4 pi^2) sum_x tr(F01 F23 - F02 F13 + F03 F12), with the clover F, for d = 4.

    For a U(1) field in two dimensions it is the sum of the plaquettes' angles over 2 pi.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.
        boundary: "periodic", or "open" in the last direction, which leaves its first and last
            slice out.
        per_site: Whether to return the terms of the sum. Those two slices then hold zeros.

    Returns:
        Real values, of shape (*batch), or (*batch, *sites) if `per_site`.
    """
    given: dict[str, Any] = {"boundary": boundary, "per_site": per_site}
    lattice = Lattice("lattice.topological_charge", U, link_dim, group=Group.U, **given)
    if lattice.d == 2 and lattice.n == 1:
        return winding_number(lattice, boundary, per_site)
    lattice.require_four_dimensions(", or a two-dimensional one with N = 1")
    lattice.require_special_group()
    return _measured(lattice, boundary, per_site, dual=True)
