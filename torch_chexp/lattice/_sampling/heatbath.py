"""Heatbath and overrelaxation sweeps for the Wilson action."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..._runtime import Launches, checks, constant_for, native, synchronising
from ..._runtime.native import Sites
from ...linalg._products import times_adjoint
from ...su._drift import without_drift
from ...su._philox import Draws, draw_key
from ...su._subgroups import update_subgroups
from .._actions.loops import halos_for_staples
from .._actions.staples import staple_paths
from .._actions.weighted import for_kernel, staples_of, sums_of_staples
from .._fields import Boundary, Field, FieldOperator, Group, Kind, Lattice, require_even_extents
from .._fields.scratch import copy_field
from .._paths.products import sums_of_paths
from .._stencil import Stencil

_NAME = "lattice.heatbath"
_Pass = Callable[[Stencil, Field, dict[str, Tensor], bool, int, int], None]


def _passes(d: int, overrelaxation: int) -> Iterator[tuple[bool, int, int]]:
    """Whether it reflects, the direction and the parity: links outside each other's staples."""
    for sweep in range(1 + overrelaxation):
        for mu in range(d):
            yield from ((sweep > 0, mu, parity) for parity in (0, 1))


# A pass changes U in place. `by_site` has the operands beta, key and index of the kernel, and
# any weights.
def _portable_pass(
    stencil: Stencil, U: Field, by_site: dict[str, Tensor], reflects: bool, mu: int, parity: int
) -> None:
    axes = [torch.arange(extent, device=U.tensor.device) for extent in U.extents]
    parities = torch.stack(torch.meshgrid(axes, indexing="ij")).sum(0).expand(stencil.shape) % 2
    active = parities == parity
    beta, key, index = (by_site[name][active] for name in ("beta", "key", "index"))
    links = U.channel(mu)[active]
    if "weights" in by_site:
        weights = by_site["weights"][..., None, None].movedim(-3, U.layout.channel_axis)
        staples = sums_of_staples(U, U.like(weights, Kind.NUMBERS), [staples_of(mu, U.d)])
    else:
        staples = sums_of_paths(U, [staple_paths(mu, U.d)], 1)
    C = staples.channel(0)[active]
    keeps_trace = U.group is Group.U
    draws = None if reflects else Draws(key, index, beta.dtype)
    moved = update_subgroups(links, times_adjoint(links, C), beta, draws, mu, keeps_trace)
    U.channel(mu)[active] = without_drift(moved, keeps_trace)


def _kernel_pass(
    stencil: Stencil, U: Field, by_site: dict[str, Tensor], reflects: bool, mu: int, parity: int
) -> None:
    moved = U
    if native.is_for_cpu(U.tensor) and not U.layout.in_lanes:
        moved = U.new()  # there it writes a site's links of every direction
        moved.channel(mu).copy_(U.channel(mu))
    sites, options = Sites.ODD if parity else Sites.EVEN, {"reflects": reflects, "direction": mu}
    options["keeps_trace"] = U.group is Group.U
    stencil.run("heatbath", sites, links=U, **by_site, out_links=moved, **options)
    if moved is not U:
        U.channel(mu).copy_(moved.channel(mu))


def _sweeps(
    update: _Pass,
    U: Field,
    beta: Tensor,
    key: Tensor,
    index: Field,
    weights: Field | None,
    overrelaxation: int,
) -> Field:
    """In place, unless U is a block."""
    halos, group = halos_for_staples(U, even=True), U.group
    U = halos.padded(U)
    if halos.split and update is _kernel_pass:
        U = Stencil(U).for_neighbours(U, "heatbath")
    require_even_extents(U.extents, _NAME)  # a stored program may meet other extents
    U = Field(U.tensor, U.kind, U.layout, group)
    stencil = Stencil(U, halos, Sites.PAIRED)
    by_site = {"beta": stencil.everywhere(beta), "key": stencil.everywhere(key)}
    by_site["index"] = halos.embedded(index).tensor
    if weights:
        by_site["weights"] = for_kernel(halos.padded(weights))
    for reflects, mu, parity in _passes(U.d, overrelaxation):
        update(stencil, U, by_site, reflects, mu, halos.parity_of(parity))
        if halos.split:
            halos.refresh(U.one_channel(mu))
    return halos.view_inside(U)


def _fill(
    U: Field,
    beta: Tensor,
    key: Tensor,
    index: Field,
    weights: Field | None,
    overrelaxation: int,
    result: Field,
) -> None:
    if U.layout.split:
        copy_field(_sweeps(_kernel_pass, U, beta, key, index, weights, overrelaxation), result)
        return
    require_even_extents(U.extents, _NAME)
    # A field with more axes than a launch has could not be in lanes.
    if (last := len(U.batch) - 1) > 0:
        U, index, result = (x.like(x.tensor.flatten(0, last)) for x in (U, index, result))
        beta, key = beta.flatten(), key.flatten()
        weights = weights and weights.like(weights.tensor.flatten(0, last))
    has_layout = native.is_for_cpu(U.tensor) or native.wants_sites_fastest(U.tensor)
    work = Stencil(U, sites=Sites.PAIRED).scratch() if has_layout else result
    work = Field(work.tensor, work.kind, work.layout, U.group)
    copy_field(U, work, Sites.PAIRED)
    _sweeps(_kernel_pass, work, beta, key, index, weights, overrelaxation)
    if has_layout:
        copy_field(work, result, Sites.PAIRED)


def _portable(U: Field, *args: Any) -> Field:
    return _sweeps(_portable_pass, U.copy(), *args)


def _without_weights(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda U, beta, key, index, *others: function(U, beta, key, index, None, *others)


def _in_unitary_group(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(
        U: Field,
        beta: Tensor,
        key: Tensor,
        index: Field,
        weights: Field,
        is_weighted: bool,
        *others: Any,
    ) -> Any:
        U = Field(U.tensor, U.kind, U.layout, Group.U)
        return function(U, beta, key, index, weights if is_weighted else None, *others)

    return call


# The random numbers of a site are a function of its chain's key and of its index.
_operator = FieldOperator(
    "heatbath(Links U, Real beta, Integer key, SiteInteger index, int overrelaxation) -> Links V",
    Launches(_without_weights(_fill), "heatbath"),
    portable=synchronising(_without_weights(_portable)),
    blocks=True,
)
_weighted = FieldOperator(
    "weighted_heatbath(Links U, Real beta, Integer key, SiteInteger index, Plaquettes weights, "
    "int overrelaxation) -> Links V",
    Launches(_fill, "heatbath"),
    portable=synchronising(_portable),
    blocks=True,
)
_unitary = FieldOperator(
    "heatbath_u(Links U, Real beta, Integer key, SiteInteger index, Plaquettes weights, "
    "bool is_weighted, int overrelaxation) -> Links V",
    Launches(_in_unitary_group(_fill), "heatbath"),
    portable=synchronising(_in_unitary_group(_portable)),
    blocks=True,
)


@torch.no_grad()
def heatbath(
    U: Tensor,
    beta: float | Tensor,
    *,
    overrelaxation: int = 0,
    generator: torch.Generator | None = None,
    link_dim: int = -3,
    check: bool = True,
    weights: Any = None,
    boundary: str = "periodic",
    group: str | None = None,
) -> Tensor:
    """One heatbath sweep of each chain in the batch, sampling exp(-wilson_action(U, beta)).

    Args:
        U: A field of unitary links, of shape (*batch, *sites, d, N, N), with even extents. In
            SU(N) they keep their signs or phases. Zero links stay zero.
        beta: A real number, or a tensor with one for each chain.
        overrelaxation: How many sweeps of overrelaxation follow. They keep the action.
        generator: The source of random numbers; by default torch's.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        check: Whether any other finite link raises `DomainError`. That test synchronises with the
            host. Without it the link becomes NaN, which spreads within its chain.
        weights: Real factors of the plaquettes, as for `wilson_action`.
        boundary: As for `wilson_action`. With "open", the links that leave the last slice may be
            anything, and come back unchanged.
        group: "su", or "u" for U(N). By default it is SU(N), but U(1) for N = 1.

    Returns:
        A new field, with the shape and dtype of `U`. It carries no gradient.
    """
    arguments: dict[str, Any] = {"beta": beta, "overrelaxation": overrelaxation, "check": check}
    arguments |= {"weights": weights, "boundary": boundary}
    if group is None:
        group = "u" if isinstance(U, Tensor) and U.ndim and U.shape[-1] == 1 else "su"
    lattice = Lattice(_NAME, U, link_dim, group=group, draws=True, **arguments)
    checks.count(_NAME, "overrelaxation", overrelaxation, least=0)
    require_even_extents(lattice.extents, _NAME)
    beta, split = lattice.number("beta", beta).detach().expand(lattice.links.batch), lattice.split
    ends = Boundary(lattice, boundary)
    table = ends.plaquettes(weights).detach() if ends.is_open or weights is not None else None
    V = lattice.unitary_links(check, ends.links())
    with split.together(_NAME, always=True):
        key = draw_key(_NAME, V.tensor.device, generator)
    key = constant_for(V.tensor, split.from_first(key).expand(V.batch))
    index = split.numbering((*lattice.batch, *lattice.extents), (lattice.d, 0), V.tensor.device)
    indices = V.like(constant_for(V.tensor, index), Kind.SCALARS)
    operands, sweeps = (V, beta, key, indices), int(overrelaxation)
    if lattice.keeps_trace:
        V = _unitary(*operands, table or ends.plaquettes(), table is not None, sweeps)
    else:
        V = _weighted(*operands, table, sweeps) if table else _operator(*operands, sweeps)
    return lattice.result(ends.restored(V).detach())
