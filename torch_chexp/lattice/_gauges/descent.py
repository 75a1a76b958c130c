"""Fourier-accelerated conjugate gradients on the group (Hudspith, arXiv:1412.2807).

The directions are Polak and Ribiere's. Near the minimum the functional changes by less than its
rounding error, so the line search goes by slopes, and takes values only as a safeguard. It first
tries the last length, which mostly serves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._fields import Field
from .rotations import Rotation
from .systems import Numbers, Systems

# A length serves if it leaves this share of the slope: at the first trial, and at later ones.
_SLOPE_LEFT = 0.15, 0.5
_MAX_TRIALS, _MAX_GROWTH = 30, 4.0
# Of a component of a step. Near a saddle nothing else bounds it, and a huge exponent would leave
# the group, where the functional has no minimum.
_MAX_ANGLE = 2 * np.pi
_SHARE_TO_GO_ON = 0.5  # once no more of the systems are active, the others are dropped


class Point(NamedTuple):
    """Of the search, with sums for each system."""

    divergence: Tensor
    functional: Numbers
    square: Numbers  # of the divergence
    slope: Numbers


class Descent:
    """Of the systems U, from the rotation `start`."""

    def __init__(self, kind: type[Rotation], U: Field, start: Tensor) -> None:
        self._links, self.rotation, self.systems = U, kind(U, start), Systems(U)
        count, self._epsilon = len(start), torch.finfo(start.dtype).eps
        self._point = self._trial(np.zeros(count))
        self._length = np.ones(count)
        self._last: tuple[Tensor, Numbers] | None = None  # the gradient, and its smoothed square
        self._failures = np.zeros(count, int)  # of the line search, in a row
        self._noise = 8 * self._epsilon * U.d * U.n * self.systems.sites**0.5

    def of_some(self, chosen: Numbers) -> "Descent":
        """Those systems go on exactly as they would have here."""
        index = torch.from_numpy(chosen).to(self._links.tensor.device)
        U, g = self._links.like(self._links.tensor[index]), self.rotation.matrices()[index]
        other = Descent(type(self.rotation), U, g)
        other.rotation.search.copy_(self.rotation.search[index])
        other._point = other._point._replace(slope=self._point.slope[chosen])
        other._length, other._failures = self._length[chosen], self._failures[chosen]
        other._last = self._last and (self._last[0][index], self._last[1][chosen])
        return other

    @property
    def violation(self) -> Numbers:
        """The mean of tr Delta Delta^H / N."""
        return self._point.square / (self.systems.sites * self._links.n)

    def _trial(self, length: Numbers) -> Point:
        divergence, terms = self.rotation.trial(self.systems.at_sites(length))
        return Point(divergence, *self.systems.sums(terms))

    def _turn(self) -> Numbers:
        """Chooses the next direction, and returns the slope along it."""
        systems, search = self.systems, self.rotation.search
        gradient = self._point.divergence.movedim(-1, 1).clone(
            memory_format=torch.contiguous_format
        )
        smoothed = systems.smoothed(gradient)
        if self._last is None:
            (square,) = systems.products(smoothed, gradient)
            kept = np.zeros_like(square)
        else:
            square, overlap = systems.products(smoothed, gradient, self._last[0])
            kept = (square - overlap) / self._last[1]
            descends = np.isfinite(kept) & (kept * self._point.slope < square / 2)
            kept = np.where((kept > 0) & descends & (self._failures == 0), kept, 0)
        self._last = gradient, square
        torch.view_as_real(search).mul_(systems.at_sites(kept)[..., None, None])
        search.sub_(smoothed.movedim(1, -1))
        return kept * self._point.slope - square

    def _line_search(self, slope: Numbers, is_active: Numbers) -> Numbers:
        """Moves to lengths that serve, and returns them."""
        start = self._point.functional
        ceiling = start + self._noise + 8 * self._epsilon * np.abs(start)
        longest = _MAX_ANGLE / self.systems.largest(self.rotation.search)
        length, is_open = np.where(is_active, np.minimum(self._length, longest), 0), is_active
        # The longest that was too short, and the shortest that was too long, with their slopes.
        low, low_slope = np.zeros_like(slope), slope
        high, high_slope = np.full_like(slope, np.inf), np.full_like(slope, np.nan)
        for trial in range(_MAX_TRIALS + 1):
            point = self._trial(length)
            has_fallen = point.functional <= ceiling
            serves = has_fallen & (np.abs(point.slope) <= -slope * _SLOPE_LEFT[trial > 0])
            is_short = has_fallen & (point.slope < 0)
            is_open = is_open & ~serves & ~(is_short & (length >= longest))
            if trial == _MAX_TRIALS or not is_open.any():
                break
            extended = length + (length - low) * point.slope / (low_slope - point.slope)
            extended = np.where(extended > length, extended, np.inf)
            extended = np.minimum(extended, np.minimum(_MAX_GROWTH * length, longest))
            low, low_slope = np.where(is_short, (length, point.slope), (low, low_slope))
            high, high_slope = np.where(is_short, (high, high_slope), (length, point.slope))
            share = np.where(high_slope > 0, low_slope / (low_slope - high_slope), 0.4)
            proposed = np.where(high < np.inf, low + (high - low) * share.clip(0.1, 0.9), extended)
            length = np.where(is_open, proposed if trial + 1 < _MAX_TRIALS else low, length)
        self.rotation.accept()
        self._point, self._failures = point, np.where(is_open, self._failures + 1, 0)
        # The secant of the slopes tells the length that would have been best.
        best = length * slope / (slope - point.slope)
        return np.where(is_active & ~is_open & (best > 0), best, 1)

    def is_active(self, goal: Numbers) -> Numbers:
        """Unless it is below its goal, not finite or stuck."""
        return (self.violation > goal) & np.isfinite(self.violation) & (self._failures < 3)

    def step(self, is_active: Numbers) -> None:
        with np.errstate(all="ignore"):
            self._length = self._line_search(self._turn(), is_active)


def descend(
    descent: Descent, goal: Numbers, most: int, show: Callable[[int, float], None], taken: int = 0
) -> tuple[Tensor, Numbers, int]:
    """Goes on from `taken` steps, up to `most`. Returns the rotation, the violations and the steps
    taken in all. The slowest systems go on alone."""
    while taken < most and (is_active := descent.is_active(goal)).any():
        if is_active.mean() <= _SHARE_TO_GO_ON:
            (chosen,), violation = is_active.nonzero(), descent.violation
            g, slowest = descent.rotation.matrices(), descent.of_some(chosen)
            moved, violation[chosen], taken = descend(slowest, goal[chosen], most, show, taken)
            return g.index_copy(0, torch.from_numpy(chosen).to(g.device), moved), violation, taken
        show(taken, float(descent.violation[is_active].max()))
        descent.step(is_active)
        taken += 1
    return descent.rotation.matrices(), descent.violation, taken
