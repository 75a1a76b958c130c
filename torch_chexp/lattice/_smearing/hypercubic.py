"""Hypercubic smearing: HEX (Capitani, Duerr and Hoelbling, hep-lat/0607006) and nHYP (Hasenfratz,
Hoffmann and Schaefer, hep-lat/0702028).

Level k = 0, 1, 2 makes link mu with k further directions excluded, from the mean M of its 2 (3 - k)
staples in the other directions nu. Those are of links of level k + 1, and level 3 is U.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

import torch
from torch import Tensor

from ..._functions.polar import unitary_factor
from ..._runtime import checks, traceable
from ...su._update import stout_link
from .._actions.loops import staple_pair
from .._fields import Field, Group, Lattice, fits
from .._stencil import Expression, Links, Numbers, at_each_site, formula

Link = tuple[int, frozenset[int]]  # a direction, and those that it excludes


def links_of_level(level: int) -> list[Link]:
    others = [[nu for nu in range(4) if nu != mu] for mu in range(4)]
    return [(mu, frozenset(x)) for mu in range(4) for x in combinations(others[mu], level)]


def staples_of(link: Link, inner: dict[Link, Expression]) -> Expression:
    mu, excluded = link
    others = sorted({0, 1, 2, 3} - excluded - {mu})
    sides = [(inner[mu, excluded | {nu}], inner[nu, excluded | {mu}], mu, nu) for nu in others]
    return Expression.sum(staple for x in sides for staple in staple_pair(*x))


def _nested(
    U: Links, new_link: Callable[[int, Expression, Expression], Expression]
) -> list[Expression]:
    """new_link(level, the sum of its staples, the original link)"""
    V = {link: U[link[0]] for link in links_of_level(3)}
    for level in (2, 1, 0):
        V = {x: new_link(level, staples_of(x, V), U[x[0]]) for x in links_of_level(level)}
    return list(V.values())


@formula("hex_step(Links U, Reals of_staples) -> Links", calls=[stout_link])
def _hex_step(U: Links, w: list[Numbers]) -> list[Expression]:
    return _nested(U, lambda level, C, link: at_each_site(stout_link, w[level] * C, link))


@formula("nhyp_step(Links U, Reals of_staples_and_links) -> Links", calls=[unitary_factor])
def _nhyp_step(U: Links, w: list[Numbers]) -> list[Expression]:
    return _nested(U, lambda k, C, link: at_each_site(unitary_factor, w[k] * C + w[3 + k] * link))


def _smear(
    lattice: Lattice,
    alphas: Sequence[float] | Tensor,
    steps: int,
    step: Callable[[Field, Tensor, Tensor], Field],
) -> Tensor:
    """step(U, the weight of each level's sum of staples, the alphas)"""
    checks.count(lattice.function, "steps", steps, least=0)
    lattice.require_four_dimensions(", or use stout_smear")
    given = lattice.real("alphas", alphas)
    if given.shape[-1:] != (3,) or not fits(given.shape[:-1], lattice.batch):
        raise checks.DomainError(
            f"{lattice.function}: alphas has shape {tuple(given.shape)}; pass three numbers, the "
            "outermost level first, or three for each batch entry"
        )
    U, given, axis = lattice.links, lattice.split.part(given, (1, None)), given.ndim - 1
    weights = torch.cat([given.narrow(axis, k, 1) / (6 - 2 * k) for k in range(3)], axis)
    for _ in range(steps):
        U = step(U, weights, given)
    return lattice.result(U if steps else U.map(torch.clone))


@traceable
def hex_smear(
    U: Tensor,
    alphas: Sequence[float] | Tensor = (0.95, 0.76, 0.38),
    steps: int = 1,
    link_dim: int = -3,
) -> Tensor:
    """Hypercubic smearing, whose levels each take exp(P(alpha M U^H)) U for the mean staple M.

    Args:
        U: A complex field with d = 4, of shape (*batch, *sites, 4, N, N).
        alphas: Three real numbers, the outermost level first, or a tensor (*batch, 3). Tensors get
            gradients.
        steps: How often to smear.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field, with the shape and dtype of `U`.
    """
    lattice = Lattice("lattice.hex_smear", U, link_dim, alphas=alphas, steps=steps)
    return _smear(lattice, alphas, steps, lambda V, weights, _: _hex_step(V, weights))


@traceable
def nhyp_smear(
    U: Tensor,
    alphas: Sequence[float] | Tensor = (0.75, 0.6, 0.3),
    steps: int = 1,
    link_dim: int = -3,
) -> Tensor:
    """Hypercubic smearing, whose levels each take the unitary factor of (1 - alpha) U + alpha M.

    Args:
        U: A complex field with d = 4, of shape (*batch, *sites, 4, N, N).
        alphas: Three real numbers, the outermost level first, or a tensor (*batch, 3). Tensors get
            gradients.
        steps: How often to smear.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field in U(N), with the shape and dtype of `U`. A sum of zero, as on an open
        boundary, stays zero. Any other singular sum has no unitary factor, and gives NaN.
    """
    lattice = Lattice("lattice.nhyp_smear", U, link_dim, group=Group.U, alphas=alphas, steps=steps)
    return _smear(
        lattice, alphas, steps, lambda V, w, a: _nhyp_step(V, torch.cat([w, 1 - a], a.ndim - 1))
    )
