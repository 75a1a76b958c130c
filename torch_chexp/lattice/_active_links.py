"""The links that a coupling changes, and the weights of the paths that change them."""

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.operators import constant_for
from ._coupling_step import couple
from ._field import Field, fits
from ._path_arguments import CheckedPath, as_json


class ActiveLinks:
    """Those of one direction, at the sites whose coordinates sum to `parity` modulo `period`."""

    def __init__(self, field: Field, direction: int, parity: int, period: int = 2) -> None:
        checks.count(field.function, "direction", direction, least=0, most=field.d - 1)
        checks.count(field.function, "parity", parity, least=0, most=period - 1)
        field.require_even_extents()
        if any(extent % period for extent in field.extents):
            raise checks.DomainError(
                f"{field.function}: the period {period} does not divide the lattice "
                f"{field.extents}, so paths would meet active links; use extents that it divides"
            )
        self.field, self.direction, self.parity, self.period = field, direction, parity, period
        self.sites = (*field.batch, *field.extents)

    def _along(self, size: int, axis: int) -> Tensor:
        """Counts along that axis of U, from the end."""
        return torch.arange(size, device=self.field.links.device)[(..., *[None] * (-1 - axis))]

    def _at_active_sites(self) -> Tensor:
        """It broadcasts with U."""
        field = self.field
        first = -2 - field.d - (field.link_dim == -3)
        counts = [self._along(extent, first + mu) for mu, extent in enumerate(field.extents)]
        return sum(counts[1:], counts[0]) % self.period == self.parity

    def zeroed(self) -> Tensor:
        """The field with zeros for them."""
        field = self.field
        active = self._at_active_sites() & (self._along(field.d, field.link_dim) == self.direction)
        return field.result(field.links.masked_fill(constant_for(field.links, active), 0))

    def channels_last(self, name: str, weights: Tensor, what: str, *counts: int) -> Tensor:
        """Weights for each of `what`, whose axis stands where mu does, with that axis last."""
        field = self.field
        axis = field.link_dim + 2
        if weights.ndim > field.d:
            weights = weights.movedim(axis, -1)
        if (
            (weights.ndim != 1 and weights.ndim <= field.d)
            or all(weights.shape[-1] != count for count in counts)
            or not fits(weights.shape[:-1], self.sites)
        ):
            by_site = list(self.sites)
            by_site.insert(len(by_site) + 1 + axis, counts[0])
            found = tuple((weights.movedim(-1, axis) if weights.ndim > field.d else weights).shape)
            raise checks.DomainError(
                f"{field.function}: {name} has shape {found}; pass one value for each {what}, of "
                f"shape ({counts[0]},), or those at each site, {tuple(by_site)}"
            )
        return weights

    def coupled(
        self, groups: list[list[CheckedPath]], weights: Tensor, *, inverse: bool
    ) -> tuple[Tensor, Tensor]:
        """The real weights[..., k] multiply the sum of group k, and broadcast with the sites."""
        field = self.field
        weights = checks.as_complex(weights)
        weights = weights[(*[None] * (len(self.sites) + 1 - weights.ndim), ..., None, None)]
        weights = weights.movedim(weights.ndim - 3, weights.ndim + field.link_dim)
        if self.period > 2:
            # The step leaves a link as it is if its weights are zero.
            weights = torch.where(constant_for(weights, self._at_active_sites()), weights, 0)
        shape = (*self.sites, len(groups), 1, 1)
        if field.link_dim != -3:
            shape = (*field.batch, len(groups), *field.extents, 1, 1)
        plan = f'["weighted_sums",{as_json(groups)}]'
        options = self.direction, self.parity % 2, inverse, field.function, field.link_dim
        links, log_det = couple(field.links, weights.expand(shape), plan, *options)
        return field.result(links), log_det
