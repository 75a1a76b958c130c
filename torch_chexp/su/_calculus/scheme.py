"""Luescher's Runge-Kutta scheme of third order for dU/dt = Z U (arXiv:1006.4518, appendix C)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime import checks, constant_for, number_for
from .._update import updates
from .gradient import described

NAME = "su.odeint"
# Each stage is X <- weight h Z(V) + carry X, then V <- exp(X) V.
STAGES = [(1 / 4, 0.0), (8 / 9, -17 / 9), (3 / 4, -1.0)]
# As an ordinary scheme it has these nodes and weights, which also integrate the rate.
_NODES, _WEIGHTS = (0.0, 1 / 4, 2 / 3), (1 / 4, 0.0, 3 / 4)

VectorField = Callable[[Tensor, Tensor], Any]


def _times(h: Tensor, weight: float, x: Tensor) -> Tensor:
    """The axes of h are the first of x."""
    factor = constant_for(x, (h * number_for(h, weight)).to(checks.real_dtype(x)))
    return x * (factor[(..., *[None] * (x.ndim - h.ndim))] if h.ndim else factor)


def _direction(Z: Any, U: Tensor) -> Tensor:
    if isinstance(Z, Tensor) and Z.shape == U.shape and Z.dtype == U.dtype and Z.device == U.device:
        return checks.aligned(Z)
    is_complex = isinstance(Z, Tensor) and Z.is_complex()
    sizes = zip(Z.shape[::-1], U.shape[::-1]) if is_complex else ()
    fits = is_complex and Z.ndim <= U.ndim and Z.shape[-2:] == U.shape[-2:]
    if not fits or any(a != 1 and a != b for a, b in sizes):
        raise checks.DomainError(
            f"{NAME}: f returned {described(Z)}; it must return complex matrices Z that broadcast "
            f"to U, of shape {tuple(U.shape)}, or a pair (Z, rate)"
        )
    checks.same_device(NAME, Z, U)
    return checks.aligned(Z).to(U.dtype).expand(U.shape)


def _rate(rate: Any, h: Tensor) -> Tensor:
    if isinstance(rate, (int, float)):
        return torch.ones_like(h) * rate
    is_inexact = isinstance(rate, Tensor) and (rate.is_floating_point() or rate.is_complex())
    if not is_inexact or rate.shape[: h.ndim] != h.shape:
        raise checks.DomainError(
            f"{NAME}: f returned {described(rate)} as its rate; it must be a floating-point tensor"
            + f" that begins with the axes of start and end, {tuple(h.shape)}" * (h.ndim > 0)
        )
    return rate


def added(total: Tensor | None, share: Tensor | None, *, is_first: bool) -> Tensor | None:
    """Of the integral of the rate, where None says that f gives none."""
    if is_first:
        return share
    if (total is None) != (share is None) or (
        total is not None and share is not None and total.shape != share.shape
    ):
        raise checks.DomainError(
            f"{NAME}: f returned a rate only at times, or changed its shape; return Z alone or "
            "(Z, rate) in the same way at every call"
        )
    return None if total is None or share is None else total + share


class Equation(NamedTuple):
    """`start` and `end` have one shape, which is that of the first axes of U."""

    f: VectorField
    start: Tensor
    end: Tensor
    steps: int
    keeps_trace: bool

    def step(self, U: Tensor, k: int) -> tuple[Tensor, Tensor | None]:
        """The links after step k, and its share of the integral of the rate."""
        span, move = self.end - self.start, updates(self.keeps_trace).move
        h, X, integral = span / number_for(span, self.steps), U, None
        for (weight, carry), node, share in zip(STAGES, _NODES, _WEIGHTS):
            found = self.f(self.start + h * number_for(h, k + node), U)
            is_pair = isinstance(found, (tuple, list)) and len(found) == 2
            term = _times(h, weight, _direction(found[0] if is_pair else found, U))
            X = torch.add(term, X, alpha=carry) if carry else term
            U = move(U, X)
            if share:
                rate = _times(h, share, _rate(found[1], h)) if is_pair else None
                integral = added(integral, rate, is_first=not carry)
        return U, integral

    def solution(self, U: Tensor) -> tuple[Tensor, Tensor | None]:
        integral = None
        for k in range(self.steps):
            U, share = self.step(U, k)
            integral = added(integral, share, is_first=k == 0)
        return U, integral
