"""Finds the rotation in stages, each of which starts where a cheaper one has ended.

An iteration waits for memory, so most are made in single precision. The logarithmic gauge starts
from the linear one. Only the last stage decides whether a system has converged.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..._runtime import Launches, checks
from ..._runtime.operators.backends import chosen
from ..._runtime.progress import progress_bar
from ...su import project_group
from .._fields import Field
from .._fields.windows import whole_lattice
from .descent import Descent, descend
from .rotations import Composed, Fused, Logarithmic, Rotation
from .systems import Numbers, lattices_of, slices_of

NAME = "lattice.fix_gauge"
# The violations at which the linear gauge and single precision hand over.
_END_OF_LINEAR, _END_OF_SINGLE = 1e-7, 1e-11

_Show = Callable[[float, str], None]


def rounding(dtype: torch.dtype, n: int, logarithmic: bool) -> float:
    """What rounding the rotation and the links can add to the violation."""
    return (200 if logarithmic else 25) * n * torch.finfo(dtype).eps ** 2


def _linear(U: Field) -> type[Rotation]:
    fused = Launches(cast(Any, Fused), "gauge_step", "gauge_divergence")
    return cast(Any, chosen(U.tensor, fused, cast(Any, Composed)))


class _Search:
    """For the systems U, of which name(k) describes one."""

    def __init__(
        self,
        U: Field,
        name: Callable[[Any], str],
        logarithmic: bool,
        tolerance: float,
        max_steps: int,
    ) -> None:
        self._links, self._name, self._logarithmic = U, name, logarithmic
        self._tolerance, self._max_steps, self._steps = tolerance, max_steps, 0
        self._target = (tolerance**0.5 - rounding(U.tensor.dtype, U.n, logarithmic) ** 0.5) ** 2
        one = torch.eye(U.n, dtype=U.tensor.dtype, device=U.tensor.device)
        self._rotation = one.expand(U.shape_with(1))

    def _descent(self, logarithmic: bool, dtype: torch.dtype | None = None) -> Descent:
        U = self._links.like(self._links.tensor.to(dtype))
        return Descent(Logarithmic if logarithmic else _linear(U), U, self._rotation.to(dtype))

    def _run(
        self, descent: Descent, goal: Any, share: float, show: _Show
    ) -> tuple[Tensor, Numbers]:
        """With a `share` of the steps that are left."""

        def report(step: int, violation: float) -> None:
            decades = math.log(min(violation, 1)) / math.log(min(self._target, 0.5))
            show(decades, f"step {step}, violation {violation:.1e}")

        goals = np.maximum(goal, np.full(len(self._rotation), self._target))
        most = self._steps + int(share * (self._max_steps - self._steps))
        g, violation, self._steps = descend(descent, goals, most, report, self._steps)
        return g, violation

    def _rough_stages(self) -> list[tuple[bool, Any]]:
        """Whether each is logarithmic, and its goal."""
        stages: list[tuple[bool, Any]] = []
        if self._logarithmic:
            own, linear = (self._descent(x).violation for x in (True, False))
            if (is_foreign := np.isnan(own) & np.isfinite(linear)).any():
                raise checks.DomainError(
                    f"{NAME}: {self._name(is_foreign.argmax())} has a link that is neither in "
                    "SU(N) nor zero, and so has no logarithm; use su.project_group, or the linear "
                    "gauge"
                )
            is_near = (own <= self._target) | (own < linear / 4)
            stages.append((False, np.where(is_near, np.inf, _END_OF_LINEAR)))
        if self._links.tensor.dtype == torch.complex128:
            least = 4 * rounding(torch.float32, self._links.n, self._logarithmic)
            stages.append((self._logarithmic, max(_END_OF_SINGLE, least)))
        return stages

    def rotation(self, show: _Show) -> Tensor:
        for logarithmic, goal in self._rough_stages():
            # Large links may keep single precision from its goal, so some steps are held back.
            g, _ = self._run(self._descent(logarithmic, torch.complex64), goal, 0.75, show)
            self._rotation = project_group(g.to(self._rotation.dtype))
        g, violation = self._run(self._descent(self._logarithmic), 0, 1, show)
        is_finite = np.isfinite(violation)
        worst = np.where(is_finite, violation, 0).argmax()
        if is_finite[worst] and violation[worst] > self._target:
            remedy = "max_steps or " * (self._steps == self._max_steps)
            raise checks.DomainError(
                f"{NAME}: after {self._steps} steps {self._name(worst)} has reached "
                f"{violation[worst]:.3g}, and has not converged to tolerance={self._tolerance:g}; "
                f"raise {remedy}tolerance"
            )
        if is_finite.all():
            return g
        return checks.nan_unless(
            torch.from_numpy(is_finite).to(g.device).view(-1, *[1] * (g.ndim - 1)), g
        )


def find_rotation(U: Field, by_slice: bool, *options: Any) -> Tensor:
    *options_of_search, progress = options
    if U.n < 2:
        raise checks.misfit("gauge_rotation")
    systems, slices = (slices_of(U), U.extents[-1]) if by_slice else (lattices_of(U), 1)
    if not len(systems.tensor):
        return U.tensor.new_empty(U.shape_with(1))

    def name(k: int) -> str:
        index = tuple(map(int, np.unravel_index(k // slices, U.batch))) if U.batch else ()
        field = f"the field at index {index}" if index else "the field"
        first = whole_lattice(U.layout.split, U.extents)[1][-1]
        return f"slice {first + k % slices} of {field}" if by_slice else field

    with progress_bar(progress, "gauge fixing", 1) as show:
        g = _Search(systems, name, *options_of_search).rotation(show)
    if by_slice:
        g = g.reshape(len(g) // slices, slices, *U.extents[:-1], U.n, U.n).movedim(1, U.d)
    return g.contiguous().view(U.shape_with(1))
