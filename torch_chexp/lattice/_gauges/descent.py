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

from .rotations import Rotation
from .systems import Numbers, Systems

# A length serves if it leaves this share of the slope: at the first trial, and at later ones.
_SLOPE_LEFT = 0.15, 0.5
_MAX_TRIALS, _MAX_GROWTH = 30, 4.0
# Of a component of a step. Near a saddle nothing else bounds it, and a huge exponent would leave
# the group, where the functional has no minimum.
_MAX_ANGLE = 2 * np.pi


class Point(NamedTuple):
    """Of the search, with sums for each system."""

    divergence: Tensor
    functional: Numbers
    square: Numbers  # of the divergence
    slope: Numbers


class Descent:
    def __init__(self, rotation: Rotation, systems: Systems) -> None:
        self.rotation, self.systems = rotation, systems
        self._point = self._trial(np.zeros(systems.shape))
        self._length = np.ones(systems.shape)
        self._last: tuple[Tensor, Numbers] | None = None  # the gradient, and its smoothed square
        self._failures = np.zeros(systems.shape, int)  # of the line search, in a row
        epsilon = torch.finfo(rotation.search.dtype).eps
        self._noise = 8 * epsilon * systems.directions * systems.n * systems.sites**0.5
        self._epsilon = epsilon

    @property
    def violation(self) -> Numbers:
        """The mean of tr Delta Delta^H / N."""
        return self._point.square / (self.systems.sites * self.systems.n)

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
            kept = np.zeros(systems.shape)
        else:
            square, overlap = systems.products(smoothed, gradient, self._last[0])
            kept = (square - overlap) / self._last[1]
            descends = kept * self._point.slope < square / 2
            kept = np.where(
                (kept > 0) & np.isfinite(kept) & descends & (self._failures == 0), kept, 0
            )
        self._last = gradient, square
        search.mul_(systems.at_sites(kept)[..., None]).sub_(smoothed.movedim(1, -1))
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

    def run(self, target: Numbers | float, steps: int, show: Callable[[int, float], None]) -> int:
        """Until each system is below `target`, not finite or stuck. Returns the steps taken."""
        with np.errstate(all="ignore"):
            for step in range(steps):
                is_active = (self.violation > target) & np.isfinite(self.violation)
                is_active &= self._failures < 3
                if not is_active.any():
                    return step
                show(step, float(self.violation[is_active].max()))
                self._length = self._line_search(self._turn(), is_active)
        return steps
