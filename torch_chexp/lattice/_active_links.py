"""The links that a coupling changes, and the weights of the paths that change them."""

from typing import Any

import torch
from torch import Tensor

from .._runtime import checks, size_checks
from .._runtime import torch_internals as internals
from .._runtime.operators import constant_for
from .._runtime.warning import warn_if
from ._coupling_step import couple
from ._field import Field, fits, require_even_extents
from ._halos import reach_of
from ._path_arguments import CheckedPath, as_json
from ._split import WHOLE


def _require_period(extents: tuple[int, ...], function: str, period: int) -> None:
    require_even_extents(extents, function)
    if any(extent % period for extent in extents):
        raise checks.DomainError(
            f"{function}: the period {period} does not divide the lattice {extents}, so paths "
            "would meet active links; use extents that it divides"
        )


size_checks.register("period", _require_period)


def beyond_the_bound(function: str, cause: str) -> str:
    return (
        f"{function}: {cause}, so the map need not be invertible, nor its log-determinant a change "
        "of density; use smaller values, or pass check=False"
    )


class ActiveLinks:
    """Those of one direction, at the sites whose coordinates sum to `parity` modulo `period`."""

    def __init__(
        self,
        function: str,
        U: Tensor,
        link_dim: int,
        direction: int,
        parity: int,
        period: int = 2,
        arguments: dict[str, Any] | None = None,
    ) -> None:
        where: dict[str, Any] = {"direction": direction, "parity": parity, "period": period}
        field = Field(function, U, link_dim, **where, **(arguments or {}))
        direction = checks.whole_number(function, "direction", direction)
        parity = checks.whole_number(function, "parity", parity)
        checks.count(field.function, "direction", direction, least=0, most=field.d - 1)
        checks.count(field.function, "parity", parity, least=0, most=period - 1)
        _require_period(field.extents, function, period)
        self.field, self.direction, self.parity, self.period = field, direction, parity, period
        self.sites = (*field.batch, *field.extents)
        self.own_sites = (*field.own_batch, *field.own_extents)

    def _along(self, size: int, axis: int) -> Tensor:
        """Counts along that axis of U, from the end."""
        return torch.arange(size, device=self.field.links.device)[(..., *[None] * (-1 - axis))]

    def _at_active_sites(self) -> Tensor:
        """It broadcasts with U."""
        field = self.field
        first = -2 - field.d - (field.link_dim == -3)
        counts = [self._along(extent, first + mu) for mu, extent in enumerate(field.own_extents)]
        origin = sum([field.split.start(axis) for axis in range(-field.d, 0)])
        return sum(counts[1:], counts[0]) % self.period == (self.parity - origin) % self.period

    def zeroed(self) -> Tensor:
        """The field with zeros for them."""
        field = self.field
        active = self._at_active_sites() & (self._along(field.d, field.link_dim) == self.direction)
        return field.result(field.links.masked_fill(constant_for(field.links, active), 0))

    def channels_last(self, name: str, weights: Tensor, what: str, *counts: int) -> Tensor:
        """This rank's weights for each of `what`, with their axis last instead of where mu is."""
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
        return field.split.part(weights, (field.d + 1, 1))

    def _as_field(self, weights: Tensor) -> Tensor:
        """Weights with their channels last, in a shape that broadcasts with U."""
        weights = weights[(*[None] * (len(self.sites) + 1 - weights.ndim), ..., None, None)]
        return weights.movedim(weights.ndim - 3, weights.ndim + self.field.link_dim)

    def _surely_within_bound(self, weights: Tensor, paths_each: int) -> bool:
        """A quick test for eager code. Ranks must send the same messages, so they cannot use it."""
        if torch.compiler.is_compiling() or self.field.split.sites:
            return False
        if not (internals.can_read_back(weights) and weights.numel()):
            return False
        return float(weights.detach().abs().sum(-1).max()) * paths_each < 1 - 1e-6

    def bounded(self, weights: Tensor, paths_each: int, message: str) -> Tensor:
        """`weights` as `coupled` takes them, with a warning unless they keep the map invertible."""
        if self._surely_within_bound(weights, paths_each):
            return weights
        beyond = weights.detach().abs().sum(weights.ndim - 1, keepdim=True) * paths_each >= 1
        # A trace would evaluate a check of constants only once.
        if weights.ndim > 1 or torch.jit.is_tracing():
            beyond = self._as_field(beyond) & constant_for(beyond, self._at_active_sites())
            beyond = self.field.split.anywhere(beyond)
        return warn_if(weights, beyond, message)

    def coupled(
        self, groups: list[list[CheckedPath]], weights: Tensor, *, inverse: bool
    ) -> tuple[Tensor, Tensor]:
        """The real weights[..., k] multiply the sum of group k, and broadcast with its sites."""
        field = self.field
        if self.period > 2:  # the operator itself insists on even extents
            where = field.extents, field.function, self.period
            weights = size_checks.repeated(weights, "period", *where)
        weights = self._as_field(checks.as_complex(weights))
        if self.period > 2:
            # The step leaves a link as it is if its weights are zero.
            weights = torch.where(constant_for(weights, self._at_active_sites()), weights, 0)
        shape = (*self.own_sites, len(groups), 1, 1)
        if field.link_dim != -3:
            shape = (*field.own_batch, len(groups), *field.own_extents, 1, 1)
        plan = f'["weighted_sums",{as_json(groups)}]'
        paths = [path for group in groups for path in group] if field.split.sites else []
        halos = field.halos(reach_of(paths), even=True)
        # With zero weights, the links of the halos add nothing to the log-determinant.
        inputs = halos.padded(field.links), halos.embedded(weights.expand(shape))
        options = self.direction, halos.parity_of(self.parity), inverse, field.function
        with (field.split if inverse else WHOLE).together(field.function):
            links, log_det = couple(*inputs, plan, *options, field.link_dim)
        return field.result(halos.inside(links)), field.total(log_det)
