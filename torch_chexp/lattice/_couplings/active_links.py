"""The links that a coupling changes, and the weights of the paths that change them."""

import torch
from torch import Tensor

from ..._runtime import checks, constant_for, internals, size_checks, warn_if
from .._fields import Kind, Lattice, fits, require_even_extents
from .._fields.split import WHOLE
from .._paths.arguments import CheckedPath
from .step import couple, weighted_sums


def _require_period(extents: tuple[int, ...], function: str, period: int) -> None:
    require_even_extents(extents, function)
    if any(extent % period for extent in extents):
        raise checks.DomainError(
            f"{function}: the period {period} does not divide the lattice {extents}, so paths "
            "would meet active links; use extents that it divides"
        )


size_checks.CHECKS["period"] = _require_period


def beyond_the_bound(function: str, cause: str) -> str:
    return (
        f"{function}: {cause}, so the map need not be invertible, nor its log-determinant a change "
        "of density; use smaller values, or pass check=False"
    )


class ActiveLinks:
    """Those of one direction, at the sites whose coordinates sum to `parity` modulo `period`."""

    def __init__(self, lattice: Lattice, direction: int, parity: int, period: int = 2) -> None:
        function, U = lattice.function, lattice.links
        direction = checks.whole_number(function, "direction", direction)
        parity = checks.whole_number(function, "parity", parity)
        checks.count(function, "direction", direction, least=0, most=lattice.d - 1)
        checks.count(function, "parity", parity, least=0, most=period - 1)
        _require_period(lattice.extents, function, period)
        self.lattice, self.direction, self.parity, self.period = lattice, direction, parity, period
        self.sites, self.own_sites = (*lattice.batch, *lattice.extents), (*U.batch, *U.extents)
        self._channel_axis = lattice.layout.channel_axis

    def _along(self, size: int, axis: int) -> Tensor:
        """Counts along that axis of U, from the end."""
        counts = torch.arange(size, device=self.lattice.links.tensor.device)
        return counts[(..., *[None] * (-1 - axis))]

    def _at_active_sites(self) -> Tensor:
        """It broadcasts with U."""
        U, split = self.lattice.links, self.lattice.split
        counts = [self._along(x, k) for k, x in enumerate(U.extents, -U.d - U.after_sites)]
        origin = sum([split.start(axis) for axis in range(-U.d, 0)])
        return sum(counts[1:], counts[0]) % self.period == (self.parity - origin) % self.period

    def zeroed(self) -> Tensor:
        """The field with zeros for them."""
        U, directions = self.lattice.links, self._along(self.lattice.d, self._channel_axis)
        active = constant_for(U.tensor, self._at_active_sites() & (directions == self.direction))
        return self.lattice.result(U.like(U.tensor.masked_fill(active, 0)))

    def channels_last(self, name: str, weights: Tensor, what: str, *counts: int) -> Tensor:
        """This rank's weights for each of `what`, with their axis last instead of where mu is."""
        lattice, axis, found = self.lattice, self._channel_axis + 2, tuple(weights.shape)
        if weights.ndim > lattice.d:
            weights = weights.movedim(axis, -1)
        if (
            (weights.ndim != 1 and weights.ndim <= lattice.d)
            or all(weights.shape[-1] != count for count in counts)
            or not fits(weights.shape[:-1], self.sites)
        ):
            by_site = list(self.sites)
            by_site.insert(len(by_site) + 1 + axis, counts[0])
            raise checks.DomainError(
                f"{lattice.function}: {name} has shape {found}; pass one value for each {what}, of "
                f"shape ({counts[0]},), or those at each site, {tuple(by_site)}"
            )
        return lattice.split.part(weights, (lattice.d + 1, 1))

    def _as_field(self, weights: Tensor) -> Tensor:
        """Weights with their channels last, in a shape that broadcasts with U."""
        weights = weights[(*[None] * (len(self.sites) + 1 - weights.ndim), ..., None, None)]
        return weights.movedim(weights.ndim - 3, weights.ndim + self._channel_axis)

    def _surely_within_bound(self, weights: Tensor, paths_each: int) -> bool:
        """A quick test for eager code. Ranks must send the same messages, so they cannot use it."""
        if torch.compiler.is_compiling() or self.lattice.split.sites:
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
            beyond = self.lattice.split.anywhere(beyond)
        return warn_if(weights, beyond, message)

    def coupled(
        self, groups: list[list[CheckedPath]], weights: Tensor, *, inverse: bool
    ) -> tuple[Tensor, Tensor]:
        """The real weights[..., k] multiply the sum of group k, and broadcast with its sites."""
        lattice = self.lattice
        if self.period > 2:  # the operator itself insists on even extents
            where = lattice.extents, lattice.function, self.period
            weights = size_checks.repeated(weights, "period", *where)
        weights = self._as_field(checks.as_complex(weights))
        if self.period > 2:
            # The step leaves a link as it is if its weights are zero.
            weights = torch.where(constant_for(weights, self._at_active_sites()), weights, 0)
        U = lattice.links
        numbers = U.like(weights.expand(*U.shape_with(len(groups))[:-2], 1, 1), Kind.NUMBERS)
        halos = weighted_sums.halos(U, numbers, groups, even=True)
        # With zero weights, the links of the halos add nothing to the log-determinant.
        inputs = halos.padded(U), halos.embedded(numbers), weighted_sums.plan(groups)
        options = self.direction, halos.parity_of(self.parity), inverse, lattice.function
        with (lattice.split if inverse else WHOLE).together(lattice.function):
            links, log_det = couple(*inputs, *options)
        return lattice.result(halos.inside(links)), lattice.total(log_det)
