"""Corrects a solution until its true residual is small enough.

Each round computes b - D x in full precision, and lets a Krylov method reduce that, perhaps in
single precision. A source for which a method gains too little goes on to the next, which is slower
but safer.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._runtime import checks
from .._launches import by_site
from .krylov import FlexibleGmres, Method, Progress, bicgstab, conjugate_gradients
from .preparation import preparation_of
from .systems import SchurSystem, System
from .vectors import Numbers, Space, Vector

_DEFAULT_TOLERANCES = {torch.complex128: 1e-12, torch.complex64: 1e-6}
_LENIENCE = 100  # by which rounding may keep a residual from the default
_MARGIN = 0.9  # for the rounding of the residual itself
_MOST_GAIN_IN_EPSILONS = 32  # of one round; beyond that a method's own residual means little
# Single precision saves memory traffic, which a small spinor does not wait for.
_LEAST_ENTRIES_TO_MIX = 1 << 15
_GMRES_LENGTHS, _GMRES_BYTES = (16, 32, 64, 128, 256, 512), 1 << 32


class Request(NamedTuple):
    adjoint: bool
    tolerance: float  # zero for the default
    max_steps: int
    function: str
    split: str


class _Attempt(NamedTuple):
    system: Callable[[], System]
    method: Method
    least_gain: float  # the factor by which a round must lower the residual


def _built_in(whole: System, sources: int, request: Request) -> list[_Attempt]:
    preparation, full = whole.preparation, whole.preparation.dtype
    mixes = preparation.d == 4 and preparation.entries >= _LEAST_ENTRIES_TO_MIX

    @functools.cache
    def system(dtype: torch.dtype) -> System:
        if preparation.board.exists:
            return SchurSystem(whole, dtype, sources, request.adjoint, request.function)
        preparation.require_regular_site_term(request.function, whole.space)
        return System(preparation, dtype, sources, request.adjoint)

    attempts = [
        _Attempt(lambda: system(torch.complex64 if mixes else full), bicgstab, 4),
        _Attempt(lambda: system(full), conjugate_gradients, 1.5),
    ]
    # A nearly singular site term spoils only the Schur complement.
    return attempts + [_Attempt(lambda: whole, conjugate_gradients, 1.5)] * preparation.board.exists


def _preconditioned(
    whole: System, precondition: Callable[[Tensor], Tensor], request: Request
) -> list[_Attempt]:
    """Longer and longer cycles, as far as their two bases fit."""
    preparation = whole.preparation
    step_bytes = 2 * np.prod(whole.space.systems) * preparation.entries * preparation.dtype.itemsize
    lengths = [x for x in _GMRES_LENGTHS[1:] if x * step_bytes <= _GMRES_BYTES] or [
        _GMRES_LENGTHS[0]
    ]
    return [
        _Attempt(
            lambda: whole,
            FlexibleGmres(precondition, length, request.function),
            1.01 if length == lengths[-1] else 4,
        )
        for length in lengths
    ]


def _sizes(space: Space, b: Vector) -> Numbers:
    """For each source the power of two below its largest number, or one. It divides exactly."""
    parts = torch.view_as_real(b.memory).flatten(2)
    largest = torch.maximum(parts.amax(2), -parts.amin(2)).nan_to_num_(torch.inf, torch.inf)
    found = space.over_ranks(largest, "max").cpu().double().numpy()
    exponents = np.frexp(found.clip(torch.finfo(parts.dtype).tiny))[1] - 1
    return np.where(np.isfinite(found) & (found > 0), np.ldexp(1.0, exponents), 1.0)


class _Refinement:
    def __init__(self, whole: System, b: Vector, x: Vector, request: Request) -> None:
        self._whole, self._space, self._b, self._request = whole, whole.space, b, request
        self.tolerance = request.tolerance or _DEFAULT_TOLERANCES[whole.preparation.dtype]
        self._size = np.sqrt(self._space.measure(b)[0])
        self.x, self._trial, self._r = x, self._space.zeros(), self._space.zeros()
        self.residual, self.steps = self._residual_of(x), np.zeros(self._size.shape, np.int64)
        self._is_finite = np.isfinite(self.residual)

    def drop_poor_guesses(self) -> None:
        if (is_poor := ~(self.residual < (self._size > 0))).any():
            self.x.clear(is_poor)
            self.residual = self._residual_of(self.x)
            self._is_finite = np.isfinite(self.residual)

    def scale_back(self, sizes: Numbers) -> None:
        """Where that may underflow or overflow, it is the rounded solution that must converge."""
        factors = np.where(self._is_finite, sizes, np.nan)
        if (np.abs(np.log2(sizes)) > 60).any():
            for each in factors, 1 / factors:
                self.x.scale(each)
            self.residual = self._residual_of(self.x)
        self.x.scale(factors)
        self.residual[~self._is_finite] = np.nan

    def _residual_of(self, x: Vector) -> Numbers:
        """Relative to b. The vector itself is left in r."""
        self._whole.apply(self._r, x)
        square = self._space.measure(self._b, (-1.0, self._r), out=self._r)[0]
        return np.sqrt(square) / np.where(self._size == 0, 1, self._size)

    def _round(self, attempt: _Attempt, active: Numbers) -> None:
        system, size = attempt.system(), np.where(active, self.residual * self._size, 1)
        self._r.scale(1 / size)
        least = _MOST_GAIN_IN_EPSILONS * system.space.epsilon
        goal = np.maximum(0.5 * self.tolerance / self.residual, least) ** 2
        progress = Progress(active, goal, self.steps, self._request.max_steps)
        system.expand(self._trial, attempt.method(system, system.source(self._r), progress))
        self._space.add(self._trial, self.x, (size, self._trial))
        residual = self._residual_of(self._trial)
        is_better = active & (residual < self.residual)
        self.x, self._trial = self._trial, self.x
        if not is_better.all():
            stays = torch.from_numpy(~is_better).to(self.x.memory.device)
            self.x.memory[stays] = self._trial.memory[stays]
            residual = self._residual_of(self.x)
        self.residual = residual

    def run(self, attempts: list[_Attempt]) -> None:
        for attempt in attempts:
            active = np.isfinite(self.residual)
            while True:
                active &= self.residual > _MARGIN * self.tolerance
                active &= self.steps < self._request.max_steps
                if not active.any():
                    break
                before = self.residual
                self._round(attempt, active)
                active &= self.residual * attempt.least_gain <= before

    def require_convergence(self) -> None:
        request, is_cut_short = self._request, self.steps >= self._request.max_steps
        allowed = self.tolerance * np.where(is_cut_short | bool(request.tolerance), 1, _LENIENCE)
        failed = self._is_finite & ~(self.residual <= allowed)
        if not failed.any():
            return
        worst = np.unravel_index(np.where(failed, self.residual, 0).argmax(), failed.shape)
        remedy = (
            "raise max_steps or the tolerance"
            if is_cut_short[worst]
            else "it stalls there, by rounding, a poor preconditioner or a singular operator; "
            "raise the tolerance or the mass"
            + ", or use complex128"
            * (self._space.epsilon > 1e-10)
        )
        raise checks.DomainError(
            f"{request.function}: the solver did not converge for {failed.sum()} of {failed.size} "
            f"sources. The worst residual is {self.residual[worst]:.3g} after {self.steps[worst]} "
            f"steps, and the tolerance {self.tolerance:.3g}; {remedy}"
        )


def refine(
    U: Tensor,
    b: Tensor,
    site: Tensor,
    guess: Tensor | None,
    request: Request,
    precondition: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """The solution, and [*batch, source, (steps, residual)]. Spinors are as operators take them."""
    d, systems = U.shape[-3], b.shape[: -2 - U.shape[-3]]
    report = b.new_empty((*systems, 2), dtype=b.dtype.to_real())
    if not report.numel():
        return b.new_empty(b.shape), report
    whole = System(preparation_of(U, site, request.split), U.dtype, systems[-1], request.adjoint)
    space = whole.space

    def inward(psi: Tensor) -> Tensor:
        return by_site(psi.detach().reshape(*space.systems, *b.shape[-2 - d :]), d)

    def outward(block: Tensor) -> Tensor:
        psi = b.new_empty(b.shape)
        inward(psi).copy_(block)
        return psi

    if precondition is None:
        attempts = _built_in(whole, systems[-1], request)
    else:
        attempts = _preconditioned(whole, lambda r: inward(precondition(outward(r))), request)
    with np.errstate(all="ignore"):
        source, start = space.zeros(), space.zeros()
        source.block.copy_(inward(b))
        sizes = _sizes(space, source)
        source.scale(1 / sizes)
        if guess is not None:
            start.block.copy_(inward(guess))
            start.scale(1 / sizes)
        refinement = _Refinement(whole, source, start, request)
        if guess is not None:
            refinement.drop_poor_guesses()
        refinement.run(attempts)
        refinement.scale_back(sizes)
        refinement.require_convergence()
    numbers = np.stack([refinement.steps, refinement.residual], -1)
    return outward(refinement.x.block), report.copy_(torch.from_numpy(numbers).view(report.shape))
