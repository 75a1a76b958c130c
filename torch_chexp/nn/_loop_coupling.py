"""A coupling layer whose stout step closes loops of any shape."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime import checks, traceable, without_numpy
from .._runtime.checks import whole_number
from ..lattice._couplings.active_links import ActiveLinks, beyond_the_bound
from ..lattice._fields import Lattice
from ..lattice._paths.arguments import CheckedPath, Path, read_paths
from ._stout import first_value

_NAME = "nn.LoopCoupling"
_TOO_LARGE = beyond_the_bound(_NAME, "the sum of a link's absolute weights is not below 1")


def _check_is_frozen(k: int, path: CheckedPath, direction: int, period: int) -> None:
    site = [0] * 4
    for mu, steps in path:
        for _ in range(abs(steps)):
            site[mu] -= steps < 0  # a step back takes the link of the site where it ends
            if mu == direction and sum(site) % period == 0:
                raise checks.DomainError(
                    f"{_NAME}: path {k} uses the active link {tuple(site)} from its start, so the "
                    "log-determinant would be wrong; leave the path out, or use another `period`"
                )
            site[mu] += steps > 0
    if site != [int(mu == direction) for mu in range(4)]:
        raise checks.DomainError(
            f"{_NAME}: path {k} ends {tuple(site)} from its start; it must end where the active "
            f"link does, one step along direction {direction}, as a staple does"
        )


def _active(U: Tensor, where: Sequence[int], **arguments: Any) -> ActiveLinks:
    direction, parity, period, link_dim = where
    lattice = Lattice(
        _NAME, U, link_dim, direction=direction, parity=parity, period=period, **arguments
    )
    return ActiveLinks(lattice, direction, parity, period)


@traceable
def _frozen_links(U: Tensor, where: Sequence[int]) -> Tensor:
    return _active(U, where).zeroed()


@traceable
def _coupled(
    U: Tensor,
    weight: Tensor,
    paths: Sequence[Path],
    where: Sequence[int],
    inverse: bool,
    check: bool = True,
) -> tuple[Tensor, Tensor]:
    active = _active(U, where, weight=weight, paths=paths, inverse=inverse, check=check)
    groups = [[path] for path in read_paths(_NAME, paths, active.lattice.d)]
    weight = active.lattice.real("weight", weight)
    weight = active.channels_last("weight", weight, "path", len(groups))
    if check and not inverse:  # the inverse tests the paths themselves
        weight = active.bounded(weight, 1, _TOO_LARGE)
    return active.coupled(groups, weight, inverse=inverse)


class LoopCoupling(torch.nn.Module):
    """`su.stout` on the active links, with C the sum of weight[p] T_p(x) over paths of other links.

    It returns the new field and the log-determinant, of shape (*batch). It is invertible, and that
    is a change of density, while the absolute weights at each site sum to less than 1.

    Args:
        paths: P sequences of (mu, steps), each from the start of an active link to its end. One
            that uses an active link is refused.
        direction: That of the active links.
        parity: They are at the sites whose coordinates sum to this modulo `period`.
        weight: The first value of the real parameter `weight`: a number for all paths, or P
            numbers. Or a module that computes the weights at each site, in the layout of
            `lattice.loop_traces`. It sees the field with the active links set to zero.
        period: An even number that divides the extents. With 4, rectangles are frozen too.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        check: Whether `forward` warns of weights that are too large for the layer to be invertible.
            That test synchronises with the host.
    """

    check = True  # for pickles that lack it

    def __init__(
        self,
        paths: Sequence[Path],
        direction: int = 0,
        parity: int = 0,
        weight: float | Sequence[float] | Tensor | torch.nn.Module = 0.0,
        *,
        period: int = 2,
        link_dim: int = -3,
        check: bool = True,
    ) -> None:
        super().__init__()
        self.period = whole_number(_NAME, "period", period, least=2)
        if self.period % 2:
            raise checks.DomainError(f"{_NAME}: period is {period}; pass an even number")
        self.direction = whole_number(_NAME, "direction", direction)
        self.parity = whole_number(_NAME, "parity", parity)
        self.link_dim, self.check = without_numpy(link_dim), check
        checks.count(_NAME, "direction", self.direction, least=0, most=3)
        checks.count(_NAME, "parity", self.parity, least=0, most=self.period - 1)
        checked = read_paths(_NAME, paths, d=4)
        for k, path in enumerate(checked):
            _check_is_frozen(k, path, self.direction, self.period)
        self.paths = tuple(map(tuple, checked))
        self.weight = weight if isinstance(weight, torch.nn.Module) else self._parameter(weight)

    def _parameter(self, weight: float | Sequence[float] | Tensor) -> torch.nn.Parameter:
        count, value = len(self.paths), first_value(_NAME, weight)
        if value.is_complex() or value.shape not in ((), (count,)):
            raise checks.DomainError(
                f"{_NAME}: weight is {value.dtype} of shape {tuple(value.shape)}; pass a real "
                f"number, one for each of the {count} paths, or a module"
            )
        return torch.nn.Parameter(value.expand(count).clone())

    def _apply_to(self, U: Tensor, *, inverse: bool) -> tuple[Tensor, Tensor]:
        where = self.direction, self.parity, self.period, self.link_dim
        if isinstance(self.weight, torch.nn.Module):
            weight = self.weight(_frozen_links(U, where))
        else:
            weight = self.weight.real  # Module.to(a complex dtype) makes it complex too
        return _coupled(U, weight, self.paths, where, inverse, self.check)

    def forward(self, U: Tensor) -> tuple[Tensor, Tensor]:
        return self._apply_to(U, inverse=False)

    def inverse(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """Undoes `forward`, or raises `DomainError` where the weights are too large for that.

        Args:
            U: A field, as `forward` returns it.

        Returns:
            The field that `forward` maps there, and the log-determinant of this inverse map.
        """
        return self._apply_to(U, inverse=True)

    def extra_repr(self) -> str:
        where = f"direction={self.direction}, parity={self.parity}, period={self.period}"
        return f"{len(self.paths)} paths, {where}, link_dim={self.link_dim}"
