"""Wilson and Polyakov loops."""

import math

import torch
from torch import Tensor

from ..._runtime import checks, traceable
from ...linalg._products import identity_like, times
from .._fields import Group, Halos, Lattice, site_sum
from .._paths.arguments import MAX_STEPS, Path, read_loops
from .._paths.products import rectangle
from .._stencil import Expression, Links, formula


@formula("totals(Links U, list groups) -> Totals", channels=lambda U, groups: len(groups))
def _totals(U: Links, groups: list[list[Path]]) -> list[Expression]:
    U.traces([loop for loops in groups for loop in loops])  # so that all groups share their parts
    return [Expression.sum(U.traces(loops)) for loops in groups]


@formula("winding(Links U, int mu) -> Totals", channels=lambda *_: 1)
def _winding(U: Links, mu: int) -> list[Expression]:
    return U.traces([[(mu, U.extent(mu))]])


def _mean_trace(lattice: Lattice, totals: Tensor, loops: int) -> Tensor:
    return totals.sum(totals.ndim - 1) / (math.prod(lattice.extents) * loops * lattice.n)


def _product_along(x: Tensor, axis: int) -> Tensor:
    """It keeps the axis. That of an empty block is the identity."""
    one = identity_like(x).expand(*x.shape[:axis], 1, *x.shape[axis + 1 :])
    x = torch.cat([x, one], axis) if x.shape[axis] < 1 else x
    while (length := x.shape[axis]) > 1:
        pairs = x.narrow(axis, 0, length - length % 2).unflatten(axis, (length // 2, 2))
        odd_one = x.narrow(axis, length - length % 2, length % 2)
        x = torch.cat([times(pairs.select(axis + 1, 0), pairs.select(axis + 1, 1)), odd_one], axis)
    return x


def _winding_across_ranks(lattice: Lattice, mu: int) -> Tensor:
    """This rank's share. Each block's product is a link of a lattice with one site for each."""
    blocks, links = lattice.split.blocks_along(mu), lattice.links.one_channel(mu)
    halos = Halos(f"[{lattice.split.describe(mu, blocks)}]", [(0, blocks - 1)] * lattice.d)
    axis = links.tensor.ndim - links.after_sites - lattice.d + mu
    links = halos.padded(links.like(_product_along(links.tensor, axis)))
    diagonals = _product_along(links.tensor, axis).diagonal(0, -2, -1)
    total = site_sum(torch.view_as_real(diagonals).movedim(-1, len(lattice.batch)), lattice.d + 2)
    count = math.prod(lattice.extents) // lattice.extents[mu] * blocks * lattice.n
    return torch.view_as_complex((total / count).to(lattice.real_dtype).contiguous())


@traceable
def wilson_loop(U: Tensor, r: int, t: int, link_dim: int = -3) -> Tensor:
    """The mean of Re tr / N over all r x t loops whose side t lies along the last direction.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        r: The length along each of the other directions in turn.
        t: The length along the last direction.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Real values, of shape (*batch).
    """
    lattice = Lattice("lattice.wilson_loop", U, link_dim, group=Group.U, r=r, t=t)
    r = checks.whole_number(lattice.function, "r", r, 0)
    t, last = checks.whole_number(lattice.function, "t", t, 0), lattice.d - 1
    loops = read_loops(lattice, [rectangle(mu, r, last, t) for mu in range(last)])
    mean = _mean_trace(lattice, _totals(lattice.links, [loops]), len(loops))
    return lattice.total(torch.view_as_real(mean).select(mean.ndim, 0))


@traceable
def polyakov_loop(U: Tensor, direction: int = -1, link_dim: int = -3) -> Tensor:
    """The mean of tr / N over the straight lines that wind once around the lattice.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        direction: That of the lines. Negative ones count from the last.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Complex values, of shape (*batch).
    """
    lattice = Lattice("lattice.polyakov_loop", U, link_dim, group=Group.U, direction=direction)
    mu = lattice.direction(direction)
    checks.limit(lattice.function, "steps around the lattice", lattice.extents[mu], MAX_STEPS)
    if lattice.split.blocks_along(mu) > 1:
        share = _winding_across_ranks(lattice, mu)
    else:
        share = _mean_trace(lattice, _winding(lattice.links.with_split(""), mu), 1)
    return checks.narrowed(lattice.total(share), U.dtype)
