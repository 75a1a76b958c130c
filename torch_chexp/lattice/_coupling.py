"""A stout step on half the links of one direction: a layer of a normalising flow."""

import torch
from torch import Tensor

from .._functions.exponential import unitary
from .._runtime import checks
from .._runtime.tracing import traceable
from .._runtime.warning import warn, warn_if
from ..linalg._products import adjoint_times, times_adjoint
from ..su._drift import without_drift
from ..su._stout import smear
from ..su._stout_jacobian import exponent, log_jacobian
from ._checkerboard import Checkerboard
from ._field import Field, fits, site_sum, slices
from ._staples import uniform_staples

_AMBIGUOUS = (
    ": rho is read as one value per batch entry and site, but its shape also fits one per link; to "
    "say which, give it an axis for each of U's but the last two, of length 1 where it is constant"
)


class ActiveLinks:
    """The links that a coupling changes. None of them lies in another's staples."""

    def __init__(self, field: Field, direction: int, parity: int) -> None:
        checks.count(field.function, "direction", direction, least=0, most=field.d - 1)
        checks.count(field.function, "parity", parity, least=0, most=1)
        field.require_even_extents()
        self.field, self.direction, self.board = field, direction, Checkerboard(field, parity)

    def of(self, U: Tensor) -> Tensor:
        return self.board.take(self.field.direction(U, self.direction))

    def replaced(self, values: Tensor) -> Tensor:
        """The field with `values` for its active links."""
        links = slices(self.field.links, self.field.link_dim)
        links[self.direction] = self.board.put(links[self.direction], values)
        return self.field.result(torch.stack(links, self.field.link_dim))

    def weighted_staples(self, rho: float | Tensor) -> Tensor:
        field = self.field
        staples = self.of(uniform_staples(field.links, field.real("rho", 1.0), field.link_dim))
        rho = field.real("rho", rho)
        return staples * (rho if rho.ndim == 0 else self.board.take(self._by_site(rho)))

    def _by_site(self, rho: Tensor) -> Tensor:
        field = self.field
        sites, links = (*field.batch, *field.extents), tuple(field.links.shape[:-2])
        as_sites, as_links = fits(rho.shape, sites), fits(rho.shape, links) and rho.ndim > field.d
        if not as_sites and as_links:
            return field.direction(rho.expand(links), self.direction)[..., None, None]
        if not as_sites or (rho.ndim < field.d and rho.numel() > 1):
            raise checks.DomainError(
                f"{field.function}: rho has shape {tuple(rho.shape)}; pass a number, one for each "
                f"site {sites}, or one for each link {links}"
            )
        by_site = rho.expand(sites)
        if as_links:
            by_link = field.direction(rho.expand(links), self.direction)
            by_site = warn_if(by_site, (by_site - by_link).abs() > 0, field.function + _AMBIGUOUS)
        return by_site[..., None, None]

    def log_det(self, C: Tensor, U: Tensor) -> Tensor:
        by_link = log_jacobian(times_adjoint(C, U))
        return site_sum(by_link, self.field.d + 1).to(by_link.dtype)


@traceable
def stout_coupling(
    U: Tensor, rho: float | Tensor, direction: int, parity: int, link_dim: int = -3
) -> tuple[Tensor, Tensor]:
    """A stout step on half the links of one direction. All extents must be even.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        rho: A real number, or a tensor with one value per site or per link, which must not depend
            on the links that change. The map is invertible for |rho| < 1 / (2 (d - 1)).
        direction: That of the links that change, from 0 to d - 1.
        parity: 0 or 1. Links change at the sites whose coordinates sum to this modulo 2.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field like `U`, and the log-determinant of the map for the Haar measure, of shape
        (*batch).
    """
    active = ActiveLinks(Field("lattice.stout_coupling", U, link_dim), direction, parity)
    C, links = active.weighted_staples(rho), active.of(active.field.links)
    staples = 2 * (active.field.d - 1)
    if not isinstance(rho, (Tensor, list, tuple)) and abs(rho) * staples >= 1:
        warn(
            f"lattice.stout_coupling: |rho| is not below 1 / {staples}, so the map need not be "
            "invertible, nor its log-determinant a change of density; use a smaller rho"
        )
    return active.replaced(smear(C, links)), active.log_det(C, links)


@traceable
def stout_coupling_inverse(
    U: Tensor, rho: float | Tensor, direction: int, parity: int, link_dim: int = -3
) -> tuple[Tensor, Tensor]:
    """Undoes `stout_coupling` with the same arguments.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        rho: A real number, or a tensor with one value per site or per link, which must not depend
            on the links that change. The map is invertible for |rho| < 1 / (2 (d - 1)).
        direction: That of the links that change, from 0 to d - 1.
        parity: 0 or 1. Links change at the sites whose coordinates sum to this modulo 2.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field like `U`, and the log-determinant of this inverse map, of shape (*batch).

    Raises:
        DomainError: Unless the iteration converges to the only solution.
    """
    active = ActiveLinks(Field("lattice.stout_coupling_inverse", U, link_dim), direction, parity)
    C, smeared = active.weighted_staples(rho), active.of(active.field.links)
    links = adjoint_times(unitary.value(exponent(times_adjoint(C, smeared))), smeared)
    return active.replaced(without_drift(links)), -active.log_det(C, links)
