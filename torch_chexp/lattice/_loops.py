"""Products and traces along paths, and the observables that are made of them."""

import math
from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor

from .._runtime.checks import whole_number
from .._runtime.tracing import traceable
from ..linalg._products import identity_like, times
from ..linalg._projection import project
from ._field import Field, site_sum
from ._halos import Halos, reach_of
from ._path_arguments import (
    MAX_STEPS,
    CheckedPath,
    Path,
    as_json,
    direction_of,
    limit,
    read_loops,
    read_paths,
)
from ._paths.operator import path_sums
from ._split import BY_BATCH, field_layout


def _run(field: Field, plan: str, paths: Sequence[CheckedPath] = ()) -> Tensor:
    """A plan for a field that reads `paths`, or one for sums over this rank's sites."""
    if not (paths and field.split.sites):
        return path_sums(plan, (field.links,), field.d, field.link_dim)[0]
    halos = field.halos(reach_of(paths))
    return halos.inside(path_sums(plan, (halos.padded(field.links),), field.d, field.link_dim)[0])


def sums_of_paths(field: Field, groups: list[list[CheckedPath]], scale: str = "1.0") -> Tensor:
    """A channel for each group. `scale` is text, as the compiler may make a float symbolic."""
    return _run(field, f'["sums",{as_json(groups)},{scale}]', [x for xs in groups for x in xs])


def staple_paths(mu: int, d: int) -> list[CheckedPath]:
    return [[(nu, s), (mu, 1), (nu, -s)] for nu in range(d) if nu != mu for s in (1, -1)]


def _rectangle(mu: int, length: int, nu: int, height: int) -> CheckedPath:
    return [(mu, length), (nu, height), (mu, -length), (nu, -height)]


def _traces(field: Field, loops: list[CheckedPath]) -> Tensor:
    traces = _run(field, f'["traces",{as_json(loops)}]', loops)
    return traces.view(traces.shape[:-2])


def _mean_trace(field: Field, plan: str, loops: int) -> Tensor:
    return _run(field, plan).sum((-3, -2, -1)) / (math.prod(field.extents) * loops * field.n)


def _product_along(x: Tensor, axis: int) -> Tensor:
    """It keeps the axis. That of an empty block is the identity."""
    one = identity_like(x).expand(*x.shape[:axis], 1, *x.shape[axis + 1 :])
    x = torch.cat([x, one], axis) if x.shape[axis] < 1 else x
    while (length := x.shape[axis]) > 1:
        pairs = x.narrow(axis, 0, length - length % 2).unflatten(axis, (length // 2, 2))
        odd_one = x.narrow(axis, length - length % 2, length % 2)
        x = torch.cat([times(pairs.select(axis + 1, 0), pairs.select(axis + 1, 1)), odd_one], axis)
    return x


def _winding_across_ranks(field: Field, mu: int) -> Tensor:
    """This rank's share. Each block's product is a link of a lattice with one site for each."""
    blocks, axis = field.split.blocks_along(mu), field.batch_axes + mu
    halos = Halos(f"[{field.split.describe(mu, blocks)}]", field.link_dim, [(0, blocks - 1)] * 4)
    links = _product_along(field.direction(field.links, mu), axis)
    diagonals = _product_along(halos.padded(links, 2), axis).diagonal(0, -2, -1)
    total = site_sum(torch.view_as_real(diagonals).movedim(-1, field.batch_axes), field.d + 1)
    count = math.prod(field.extents) // field.extents[mu] * blocks * field.n
    return torch.view_as_complex((total / count).to(field.real_dtype).contiguous())


@traceable
def path_products(U: Tensor, paths: Sequence[Path], link_dim: int = -3) -> Tensor:
    """The product T_p(x) of the links along each path p, from each site x.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        paths: Each is a sequence of (mu, steps). A step back from y contributes U_mu(y - mu)^H,
            and the empty path gives the identity.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Matrices in the layout of `U`, with an axis over the paths in place of the directions.
    """
    field = Field("lattice.path_products", U, link_dim, needs_su=False, paths=paths)
    groups = [[path] for path in read_paths(field.function, paths, field.d)]
    return field.result(sums_of_paths(field, groups))


@traceable
def loop_traces(U: Tensor, loops: Sequence[Path], link_dim: int = -3) -> Tensor:
    """tr T_p(x) / N for each loop p and site x, with the T_p of `path_products`.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        loops: Paths that close, perhaps by winding around the lattice.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Complex values, of shape (*batch, *sites, loops), or with the loops where `link_dim` says.
    """
    field = Field("lattice.loop_traces", U, link_dim, needs_su=False, loops=loops)
    layout = field_layout(field.d, field.link_dim, own_axes=0)
    return field.result(_traces(field, read_loops(field, loops)), layout)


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
    field = Field("lattice.wilson_loop", U, link_dim, needs_su=False, r=r, t=t)
    r, t = whole_number(field.function, "r", r, 0), whole_number(field.function, "t", t, 0)
    last = field.d - 1
    loops = read_loops(field, [_rectangle(mu, r, last, t) for mu in range(last)])
    if field.split.sites:
        total = site_sum(torch.view_as_real(_traces(field, loops))[..., 0], field.d + 1)
        return field.total((total / (math.prod(field.extents) * len(loops))).to(field.real_dtype))
    mean = _mean_trace(field, f'["totals",{as_json([loops])}]', len(loops))
    return field.total(torch.view_as_real(mean).select(field.batch_axes, 0))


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
    field = Field("lattice.polyakov_loop", U, link_dim, needs_su=False, direction=direction)
    mu = direction_of(field, direction)
    limit(field.function, "steps around the lattice", field.extents[mu], MAX_STEPS)
    if field.split.blocks_along(mu) > 1:
        share = _winding_across_ranks(field, mu)
    else:
        share = _mean_trace(field, f'["winding",{mu}]', 1)
    return field.result(field.split.summed(share), BY_BATCH)


@traceable
def field_strength(U: Tensor, link_dim: int = -3) -> Tensor:
    """The clover F: the traceless anti-Hermitian part of the mean of the plaquettes at each site.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Matrices in the layout of `U`, with the planes (0, 1), (0, 2), ... (d - 2, d - 1) in place
        of the directions. The first plaquette of the plane (mu, nu) starts along mu.
    """
    field = Field("lattice.field_strength", U, link_dim)
    leaves = [
        [
            _rectangle(mu, 1, nu, 1),
            _rectangle(nu, 1, mu, -1),
            _rectangle(mu, -1, nu, -1),
            _rectangle(nu, -1, mu, 1),
        ]
        for mu, nu in combinations(range(field.d), 2)
    ]
    return field.result(project(sums_of_paths(field, leaves, scale="0.25")))
