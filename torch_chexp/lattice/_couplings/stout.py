"""A stout step on half the links of one direction: a layer of a normalising flow."""

from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, internals, is_number, size_checks, traceable, warn, warn_if
from .._actions.staples import staple_paths
from .._fields import Lattice, fits
from .active_links import ActiveLinks, beyond_the_bound

_AMBIGUOUS = (
    ": rho is read as one value per {}, but its shape also fits one per {}; to say which, give it "
    "an axis for each of U's but the last two, of length 1 where it is constant"
)
_BY_SITE = _AMBIGUOUS.format("batch entry and site", "link")
_BY_LINK = _AMBIGUOUS.format("link", "batch entry and site")


def _warn_if_both_fit(sizes: tuple[int, ...], function: str, ndim: int, by_link: int) -> None:
    """`sizes` are the `ndim` of rho, and then those of the reading that was not recorded."""
    if fits(sizes[:ndim], sizes[ndim:]) and any(size > 1 for size in sizes[:ndim]):
        warn(function + (_BY_LINK if by_link else _BY_SITE))


size_checks.CHECKS["reading_of_rho"] = _warn_if_both_fit


def _by_site(active: ActiveLinks, rho: Tensor, check: bool) -> Tensor:
    lattice = active.lattice
    sites, links = active.sites, lattice.layout.shape(lattice.batch, lattice.extents, lattice.d)
    as_sites, as_links = fits(rho.shape, sites), fits(rho.shape, links) and rho.ndim > lattice.d
    if check and as_sites != as_links and lattice.d < rho.ndim <= len(sites):
        sizes, reading = (*rho.shape, *(sites if as_links else links)), (rho.ndim, int(as_links))
        rho = size_checks.repeated(rho, "reading_of_rho", sizes, lattice.function, *reading)

    def of_active_links() -> Tensor:
        own, U = lattice.split.part(rho, lattice.layout.trailing_axes(own=0)), lattice.links
        axis = U.tensor.ndim + U.layout.channel_axis
        return own.expand(U.tensor.shape[:-2]).select(axis, active.direction)

    if not as_sites and as_links:
        return of_active_links()
    if not as_sites or (rho.ndim < lattice.d and rho.numel() > 1):
        raise checks.DomainError(
            f"{lattice.function}: rho has shape {tuple(rho.shape)}; pass a number, one for each "
            f"site {sites}, or one for each link {links}; one for each direction of the staples "
            "needs by_direction=True"
        )
    by_site = lattice.split.part(rho, (lattice.d, 0))
    if not (as_links and check):
        return by_site
    by_site = by_site.expand(active.own_sites)
    differ = lattice.split.anywhere((by_site - of_active_links()).abs() > 0)
    return warn_if(by_site, differ, lattice.function + _BY_SITE)


def _bounded(active: ActiveLinks, rho: Any, weights: Tensor, staples: int) -> Tensor:
    """For one weight of all `staples`. The check of a number need not synchronise with the host."""
    message = beyond_the_bound(active.lattice.function, f"|rho| is not below 1 / {staples}")
    if not is_number(rho):
        return active.bounded(weights, staples, message)
    if not abs(rho) * staples >= 1:
        return weights
    # A graph repeats the warning at each call. Nothing runs while one is exported, so warn now too.
    in_graph = torch.compiler.is_compiling() or torch.jit.is_tracing()
    if not in_graph or internals.is_exporting():
        warn(message)
    return active.bounded(weights, staples, message) if in_graph else weights


def _coupled(
    active: ActiveLinks, rho: float | Tensor, *, by_direction: bool, inverse: bool, check: bool
) -> tuple[Tensor, Tensor]:
    lattice, mu = active.lattice, active.direction
    staples, weights = staple_paths(mu, lattice.d), lattice.real("rho", rho)
    checks_bound = check and not inverse  # the inverse tests the staples themselves
    if not by_direction:
        weights = _by_site(active, weights, check)[..., None]
        if checks_bound:
            weights = _bounded(active, rho, weights, len(staples))
        return active.coupled([staples], weights, inverse=inverse)
    weights = active.channels_last("rho", weights, "direction", lattice.d, lattice.d - 1)
    if weights.shape[-1] == lattice.d:
        weights = torch.cat([weights[..., :mu], weights[..., mu + 1 :]], weights.ndim - 1)
    if checks_bound:
        cause = "the sum of |rho| over the directions is not below 1 / 2"
        weights = active.bounded(weights, 2, beyond_the_bound(lattice.function, cause))
    pairs = [staples[2 * k : 2 * k + 2] for k in range(lattice.d - 1)]
    return active.coupled(pairs, weights, inverse=inverse)


@traceable
def stout_coupling(
    U: Tensor,
    rho: float | Tensor,
    direction: int,
    parity: int,
    link_dim: int = -3,
    *,
    by_direction: bool = False,
    check: bool = True,
) -> tuple[Tensor, Tensor]:
    """A stout step on half the links of one direction. All extents must be even.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        rho: A real number, or a tensor with one value per site or per link, which must not depend
            on the links that change. The map is invertible for |rho| < 1 / (2 (d - 1)).
        direction: That of the links that change, from 0 to d - 1.
        parity: 0 or 1. Links change at the sites whose coordinates sum to this modulo 2.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        by_direction: Whether `rho` instead weighs the two staples in each direction nu: d values,
            of which that for `direction` is unused, or only the other d - 1. To vary by site, they
            take the layout of the links. The absolute values in use must sum to less than 1 / 2.
        check: Whether to warn of a `rho` beyond that bound on a link that changes, or of an
            ambiguous shape. Unless `rho` is a number, the call then synchronises with the host.

    Returns:
        A new field like `U`, and the log-determinant of the map for the Haar measure, of shape
        (*batch).
    """
    given: dict[str, Any] = {"direction": direction, "parity": parity, "by_direction": by_direction}
    lattice = Lattice("lattice.stout_coupling", U, link_dim, rho=rho, check=check, **given)
    active = ActiveLinks(lattice, direction, parity)
    return _coupled(active, rho, by_direction=by_direction, inverse=False, check=check)


@traceable
def stout_coupling_inverse(
    U: Tensor,
    rho: float | Tensor,
    direction: int,
    parity: int,
    link_dim: int = -3,
    *,
    by_direction: bool = False,
) -> tuple[Tensor, Tensor]:
    """Undoes `stout_coupling` with the same arguments.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        rho: A real number, or a tensor with one value per site or per link, which must not depend
            on the links that change. The map is invertible for |rho| < 1 / (2 (d - 1)).
        direction: That of the links that change, from 0 to d - 1.
        parity: 0 or 1. Links change at the sites whose coordinates sum to this modulo 2.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        by_direction: Whether `rho` instead weighs the two staples in each direction nu: d values,
            of which that for `direction` is unused, or only the other d - 1. To vary by site, they
            take the layout of the links. The absolute values in use must sum to less than 1 / 2.

    Returns:
        A new field like `U`, and the log-determinant of this inverse map, of shape (*batch).

    Raises:
        DomainError: Unless the iteration converges to the only solution.
    """
    given: dict[str, Any] = {"direction": direction, "parity": parity, "by_direction": by_direction}
    lattice = Lattice("lattice.stout_coupling_inverse", U, link_dim, rho=rho, **given)
    active = ActiveLinks(lattice, direction, parity)
    return _coupled(active, rho, by_direction=by_direction, inverse=True, check=True)
