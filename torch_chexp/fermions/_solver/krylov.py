"""Krylov methods. Each takes a right-hand side, which it overwrites, and starts from zero.

All systems take their steps together, and one that has finished gets factors of zero. The methods
trust their own residuals, and may fail: refinement.py judges what they return.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._runtime import checks
from ...linalg._portable import matmul
from .systems import System
from .vectors import Numbers, Vector


class Progress:
    """Which systems are `active`: until the square of their residual is below `goal`."""

    def __init__(self, active: Numbers, goal: Numbers, steps: Numbers, max_steps: int) -> None:
        self.active, self._goal, self._steps, self._max_steps = (
            active.copy(),
            goal,
            steps,
            max_steps,
        )

    def goes_on(self, square: Numbers) -> bool:
        """If so, it counts the step."""
        self.active &= (square > self._goal) & (self._steps < self._max_steps)
        self._steps += self.active
        return bool(self.active.any())

    def factor(self, x: Numbers) -> Numbers:
        return np.where(self.active & np.isfinite(x), x, 0)


Method = Callable[[System, Vector, Progress], Vector]

_PATIENCE, _MOST_GROWTH, _LEAST_COSINE = 150, 1e8, 0.7


def bicgstab(system: System, r: Vector, progress: Progress) -> Vector:
    """Van der Vorst's method. It gives up where it stalls or diverges.

    Its shadow residual is noise: the usual choice, r itself, breaks down on a point source.
    """
    space, shadow = system.space, system.preparation.shadow(system.space, r)
    x, p, v, t = space.zeros(), space.copy(r), space.zeros(), space.zeros()
    square, rho = space.measure(r, against=shadow)
    best, step, last_gain = square, 0, np.zeros(square.shape)
    while progress.goes_on(square):
        system.apply(v, p)
        alpha = progress.factor(rho / space.measure(v, against=shadow)[1])
        half_way = space.measure(r, (-alpha, v), out=r)[0]
        system.apply(t, r)
        length, overlap = space.measure(t, against=r)
        # A small omega would spoil the later coefficients (Sleijpen and van der Vorst, 1995).
        cosine = np.abs(overlap) / np.sqrt(length * half_way)
        omega = progress.factor(overlap.conj() / length * np.maximum(_LEAST_COSINE / cosine, 1))
        space.add(x, x, (alpha, p), (omega, r))
        square, next_rho = space.measure(r, (-omega, t), out=r, against=shadow)
        beta, rho = progress.factor(next_rho / rho * alpha / omega), next_rho
        space.add(p, r, (beta, p), (-beta * omega, v))

        step += 1
        gains = square < best / 2
        best, last_gain = np.where(gains, square, best), np.where(gains, step, last_gain)
        progress.active &= (step < 1.5 * last_gain + _PATIENCE) & (square < _MOST_GROWTH * best)
    return x


def conjugate_gradients(system: System, r: Vector, progress: Progress) -> Vector:
    """On the normal equations. That is slower, but lowers the residual for any regular system."""
    space = system.space
    x, p, z = space.zeros(), space.zeros(), space.zeros()
    square, former = space.measure(r)[0], np.array(np.inf)
    while progress.goes_on(square):
        system.apply(z, r, adjoint=True)
        slope = space.measure(z)[0]
        progress.active &= slope > space.epsilon**2 * square  # or else the system is singular
        space.add(p, z, (progress.factor(slope / former), p))
        system.apply(z, p)
        alpha, former = progress.factor(slope / space.measure(z)[0]), slope
        space.add(x, x, (alpha, p))
        square = space.measure(r, (-alpha, z), out=r)[0]
    return x


class _LeastSquares:
    """Minimises |size e_0 - H y| by Givens rotations, as H gains columns [row, lattice, source]."""

    def __init__(self, size: Numbers) -> None:
        self._rest = size.astype(complex)
        self._rotations: list[tuple[Numbers, Numbers]] = []
        self._columns: list[Numbers] = []
        self._right: list[Numbers] = []

    def add(self, column: Numbers, progress: Progress, epsilon: float) -> Numbers:
        """The square of the residual. A system stops at a column that adds no direction."""
        size = np.linalg.norm(column, axis=0)
        for k, (c, s) in enumerate(self._rotations):
            column[k : k + 2] = (
                c.conj() * column[k] + s.conj() * column[k + 1],
                c * column[k + 1] - s * column[k],
            )
        pivot = np.linalg.norm(column[-2:], axis=0)
        progress.active &= pivot > 8 * epsilon * size
        c, s = progress.factor(column[-2] / pivot), progress.factor(column[-1] / pivot)
        column[-2] = pivot
        self._rotations.append((c, s))
        self._columns.append(np.where(progress.active, column[:-1], 0))
        self._right.append(c.conj() * self._rest)
        self._rest = -s * self._rest
        return np.abs(self._rest) ** 2

    def solution(self) -> Numbers:
        y = np.array(self._right)
        for k, column in reversed(list(enumerate(self._columns))):
            y[k] = np.where(column[k] != 0, y[k] / column[k], 0)
            y[:k] -= column[:k] * y[k]
        return y


class FlexibleGmres:
    """Saad's method, for at most `length` steps. The preconditioner may be any function."""

    def __init__(
        self, precondition: Callable[[Tensor], Tensor], length: int, function: str
    ) -> None:
        self._precondition, self._length, self._function = precondition, length, function

    def __call__(self, system: System, r: Vector, progress: Progress) -> Vector:
        space, z = system.space, system.space.zeros()
        basis, directions = space.memory(self._length), space.memory(self._length)
        square = space.measure(r)[0]
        problem, size, steps = _LeastSquares(np.sqrt(square)), np.sqrt(square), 0
        while steps < self._length and progress.goes_on(square):
            r.scale(progress.factor(1 / size))
            r.clear(~progress.active)
            basis[:, :, steps] = r.memory
            z.block.copy_(self._precondition(r.block))
            z.clear(~progress.active)
            if not np.isfinite(space.measure(z)[0]).all():
                raise checks.DomainError(
                    f"{self._function}: the preconditioner's result is not finite, or huge; check "
                    "its parameters, or solve without it"
                )
            directions[:, :, steps], steps = z.memory, steps + 1
            system.apply(r, z)
            overlaps = self._orthogonalise(system, r, basis[:, :, :steps])
            size = np.sqrt(space.measure(r)[0])
            square = problem.add(np.concatenate([overlaps, size[None]]), progress, space.epsilon)
        if steps:
            y = torch.from_numpy(problem.solution()).to(z.memory).movedim(0, -1)
            z.memory.copy_(matmul(y[:, :, None], directions[:, :, :steps])[:, :, 0])
        return z

    @staticmethod
    def _orthogonalise(system: System, r: Vector, basis: Tensor) -> Numbers:
        """Classical Gram-Schmidt, twice. That takes two sums over the ranks for any basis."""
        total, row = np.zeros((), complex), r.memory[:, :, None]
        for _ in range(2):
            overlaps = system.space.over_ranks(matmul(row.conj(), basis.mT).conj().resolve_conj())
            row -= matmul(overlaps, basis)
            total = total + overlaps[:, :, 0].movedim(-1, 0).cpu().numpy()
        return total
