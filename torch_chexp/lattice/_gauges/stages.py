"""Finds the rotation in stages, each of which starts where a cheaper one has ended.

An iteration waits for memory, so most are made in single precision. The logarithmic gauge starts
from the linear one. Only the last stage decides whether a system has converged.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime import Launches, checks
from ..._runtime.operators.backends import chosen
from ..._runtime.progress import progress_bar
from ...su import project_group
from .._fields import Field, Kind, Layout
from .descent import Descent
from .rotations import Composed, Fused, Logarithmic
from .systems import Numbers, Systems

NAME = "lattice.fix_gauge"
# The violations at which the linear gauge and single precision hand over.
_END_OF_LINEAR, _END_OF_SINGLE = 1e-7, 1e-10


def rounding(dtype: torch.dtype, n: int, logarithmic: bool) -> float:
    """What rounding the rotation and the links can add to the violation."""
    return (200 if logarithmic else 25) * n * torch.finfo(dtype).eps ** 2


class _Search:
    def __init__(
        self, given: Field, directions: int, target: float, tolerance: float, max_steps: int
    ) -> None:
        links = given.sites_first.detach()
        links = links.reshape(math.prod(given.batch), *links.shape[len(given.batch) :])
        self._links = U = Field(links, Kind.LINKS, Layout(given.d, -3, given.layout.split))
        self._rotation = torch.eye(U.n, dtype=links.dtype, device=links.device).expand(
            U.shape_with(1)
        )
        self._batch, self._directions = given.batch, directions
        self._tolerance, self._max_steps, self._steps = tolerance, max_steps, 0
        self._target = target

    def _descent(self, logarithmic: bool, dtype: torch.dtype | None = None) -> Descent:
        U = self._links.like(self._links.tensor.to(dtype))
        fused: Any = Fused
        linear = chosen(U.tensor, Launches(fused, "gauge_step", "gauge_divergence"), Composed)  # type: ignore[arg-type]
        kind: Any = Logarithmic if logarithmic else linear
        return Descent(
            kind(U, self._directions, self._rotation.to(dtype)), Systems(U, self._directions)
        )

    def _name(self, where: Numbers) -> str:
        """Of the first such system."""
        lattice, t = np.argwhere(where)[0]
        index = tuple(int(x) for x in np.unravel_index(lattice, self._batch)) if self._batch else ()
        field = f"the field at index {index}" if index else "the field"
        return f"slice {t} of {field}" if self._directions < self._links.d else field

    def _run(
        self, descent: Descent, goal: Any, most: int, show: Callable[[float, str], None]
    ) -> None:
        def report(step: int, violation: float) -> None:
            share = math.log(min(violation, 1)) / math.log(min(self._target, 0.5))  # of the decades
            show(share, f"step {self._steps + step}, violation {violation:.1e}")

        self._steps += descent.run(np.maximum(goal, self._target), most, report)

    def _rough_stages(self, logarithmic: bool) -> list[tuple[bool, Any]]:
        """Whether each is logarithmic, and its goal."""
        stages: list[tuple[bool, Any]] = []
        if logarithmic:
            own, linear = (self._descent(x).violation for x in (True, False))
            if (is_foreign := np.isnan(own) & np.isfinite(linear)).any():
                raise checks.DomainError(
                    f"{NAME}: {self._name(is_foreign)} has a link that is neither in SU(N) nor "
                    "zero, and so has no logarithm; use su.project_group, or the linear gauge"
                )
            is_near = (own <= self._target) | (own < linear / 4)
            stages.append((False, np.where(is_near, np.inf, _END_OF_LINEAR)))
        is_double = self._links.tensor.dtype == torch.complex128
        return stages + [(logarithmic, _END_OF_SINGLE)] * is_double

    def result(self, logarithmic: bool, show: Callable[[float, str], None]) -> Tensor:
        for is_logarithmic, goal in self._rough_stages(logarithmic):
            descent = self._descent(is_logarithmic, torch.complex64)
            # Large links may keep single precision from its goal.
            self._run(descent, goal, (self._max_steps - self._steps) * 3 // 4, show)
            g = descent.rotation.matrices().to(self._rotation.dtype)
            del descent
            self._rotation = project_group(g)
        descent = self._descent(logarithmic)
        self._run(descent, 0, self._max_steps - self._steps, show)
        violation = descent.violation
        if (failed := (violation > self._target) & np.isfinite(violation)).any():
            worst = violation == violation[failed].max()
            remedy = "max_steps or " * (self._steps == self._max_steps)
            raise checks.DomainError(
                f"{NAME}: after {self._steps} steps {self._name(worst)} has reached "
                f"{violation[worst][0]:.3g}, and has not converged to tolerance="
                f"{self._tolerance:g}; raise {remedy}tolerance"
            )
        is_finite = descent.systems.at_sites(np.isfinite(violation))[..., None, None, None] > 0
        return checks.nan_unless(is_finite, descent.rotation.matrices())


def find_rotation(
    U: Field, directions: int, logarithmic: bool, tolerance: float, max_steps: int, progress: bool
) -> Tensor:
    if not 0 <= U.d - directions <= 1 or U.n < 2:
        raise checks.misfit("gauge_rotation")
    if 0 in U.batch:
        return U.tensor.new_empty(U.shape_with(1))
    target = (tolerance**0.5 - rounding(U.tensor.dtype, U.n, logarithmic) ** 0.5) ** 2
    with progress_bar(progress, "gauge fixing", 1) as show:
        g = _Search(U, directions, target, tolerance, max_steps).result(logarithmic, show)
    return g.contiguous().view(U.shape_with(1))
