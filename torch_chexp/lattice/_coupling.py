"""A stout step on half the links of one direction: a layer of a normalising flow."""

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.tracing import traceable
from .._runtime.warning import warn, warn_if
from ._active_links import ActiveLinks
from ._field import fits
from ._loops import staple_paths
from ._split import field_layout

_AMBIGUOUS = (
    ": rho is read as one value per batch entry and site, but its shape also fits one per link; to "
    "say which, give it an axis for each of U's but the last two, of length 1 where it is constant"
)


def _by_site(active: ActiveLinks, rho: Tensor) -> Tensor:
    field = active.field
    sites, links = active.sites, (*field.batch, *field.extents, field.d)
    if field.link_dim != -3:
        links = (*field.batch, field.d, *field.extents)
    as_sites, as_links = fits(rho.shape, sites), fits(rho.shape, links) and rho.ndim > field.d

    def of_active_links() -> Tensor:
        own = field.split.part(rho, field_layout(field.d, field.link_dim, own_axes=0))
        return field.direction(own.expand(field.links.shape[:-2]), active.direction)

    if not as_sites and as_links:
        return of_active_links()
    if not as_sites or (rho.ndim < field.d and rho.numel() > 1):
        raise checks.DomainError(
            f"{field.function}: rho has shape {tuple(rho.shape)}; pass a number, one for each "
            f"site {sites}, or one for each link {links}; one for each direction of the staples "
            "needs by_direction=True"
        )
    by_site = field.split.part(rho, (field.d, 0))
    if not as_links:
        return by_site
    by_site = by_site.expand(active.own_sites)
    return warn_if(by_site, (by_site - of_active_links()).abs() > 0, field.function + _AMBIGUOUS)


def _coupled(
    active: ActiveLinks, rho: float | Tensor, *, by_direction: bool, inverse: bool
) -> tuple[Tensor, Tensor]:
    field, mu = active.field, active.direction
    staples, weights = staple_paths(mu, field.d), field.real("rho", rho)
    if not by_direction:
        return active.coupled([staples], _by_site(active, weights)[..., None], inverse=inverse)
    weights = active.channels_last("rho", weights, "direction", field.d, field.d - 1)
    if weights.shape[-1] == field.d:
        weights = torch.cat([weights[..., :mu], weights[..., mu + 1 :]], weights.ndim - 1)
    pairs = [staples[2 * k : 2 * k + 2] for k in range(field.d - 1)]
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

    Returns:
        A new field like `U`, and the log-determinant of the map for the Haar measure, of shape
        (*batch).
    """
    options = {"rho": rho, "by_direction": by_direction}
    active = ActiveLinks(
        "lattice.stout_coupling", U, link_dim, direction, parity, arguments=options
    )
    result = _coupled(active, rho, by_direction=by_direction, inverse=False)
    staples = 2 * (active.field.d - 1)
    if not isinstance(rho, (Tensor, list, tuple)) and abs(rho) * staples >= 1:
        warn(
            f"lattice.stout_coupling: |rho| is not below 1 / {staples}, so the map need not be "
            "invertible, nor its log-determinant a change of density; use a smaller rho"
        )
    return result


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
    function, options = "lattice.stout_coupling_inverse", {"rho": rho, "by_direction": by_direction}
    active = ActiveLinks(function, U, link_dim, direction, parity, arguments=options)
    return _coupled(active, rho, by_direction=by_direction, inverse=True)
