"""A stout step on half the links of one direction: a layer of a normalising flow."""

import torch
from torch import Tensor

from . import _checks, _stout
from ._expm import unitary
from ._field import Checkerboard, Field, fits, site_sum
from ._linear import adjoint_times, times_adjoint
from ._staples import uniform_staples


class ActiveLinks:
    """The links that a coupling changes. None of them lies in another's staples."""

    def __init__(self, field: Field, direction: int, parity: int) -> None:
        _checks.count(field.function, "direction", direction, least=0, most=field.d - 1)
        _checks.count(field.function, "parity", parity, least=0, most=1)
        if any(extent % 2 for extent in field.extents):
            raise _checks.DomainError(
                f"{field.function}: the lattice {field.extents} has an odd extent, so sites of one "
                "parity would be neighbours; use even extents"
            )
        self.field, self.direction, self.board = field, direction, Checkerboard(field, parity)

    def of(self, U: Tensor) -> Tensor:
        return self.board.take(self.field.direction(U, self.direction))

    def replaced(self, values: Tensor) -> Tensor:
        """The field with `values` for its active links."""
        links = list(self.field.links.unbind(self.field.link_dim))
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
        # Where both readings fit, the one with as many axes as rho has wins.
        by_link = fits(rho.shape, links) and (rho.ndim == len(links) or not fits(rho.shape, sites))
        if by_link and rho.ndim > field.d:
            rho = field.direction(rho.expand(links), self.direction)
        elif not fits(rho.shape, sites) or (rho.ndim < field.d and rho.numel() > 1):
            raise _checks.DomainError(
                f"{field.function}: rho has shape {tuple(rho.shape)}; pass a number, one for each "
                f"site {sites}, or one for each link {links}"
            )
        return rho.expand(sites)[..., None, None]

    def log_det(self, C: Tensor, U: Tensor) -> Tensor:
        by_link = _stout.log_jacobian(times_adjoint(C, U))
        return site_sum(by_link, self.field.d + 1).to(by_link.dtype)


def stout_coupling(
    U: Tensor, rho: float | Tensor, direction: int, parity: int, link_dim: int = -3
) -> tuple[Tensor, Tensor]:
    """Smears the links of one direction at the sites whose coordinates sum to `parity` modulo 2.

    Returns the new field and the log-determinant of the map for the Haar measure, one per batch
    entry. `rho` is a number, or a tensor with one value per site or per link, which must not depend
    on the links that change. The map is invertible for |rho| < 1 / (2 (d - 1)).
    """
    active = ActiveLinks(Field("lattice.stout_coupling", U, link_dim), direction, parity)
    C, links = active.weighted_staples(rho), active.of(active.field.links)
    return active.replaced(_stout.smear(C, links)), active.log_det(C, links)


def stout_coupling_inverse(
    U: Tensor, rho: float | Tensor, direction: int, parity: int, link_dim: int = -3
) -> tuple[Tensor, Tensor]:
    """Undoes `stout_coupling`, and returns the log-determinant of this inverse map.

    Raises an error unless its iteration converges to the only solution.
    """
    active = ActiveLinks(Field("lattice.stout_coupling_inverse", U, link_dim), direction, parity)
    C, smeared = active.weighted_staples(rho), active.of(active.field.links)
    links = adjoint_times(unitary.value(_stout.exponent(times_adjoint(C, smeared))), smeared)
    return active.replaced(links), -active.log_det(C, links)
