"""Visits the states of an integration backwards, while holding a fixed number of them.

With c checkpoints, and no step made more than r times, binomial(c + r, c) steps can be reversed
(Griewank, Optim. Methods Softw. 1, 35). The places below make the fewest steps in all.
"""

from collections.abc import Callable
from math import comb

from torch import Tensor

CHECKPOINTS = 6  # including the first state


def _distance(steps: int, checkpoints: int) -> int:
    """From the first of these checkpoints to the next, for at least two steps."""
    c, r = checkpoints, 1
    if c == 1:
        return steps - 1
    while comb(c + r, c) < steps:
        r += 1
    return min(comb(c + r - 1, c), steps - comb(c + r - 2, c - 1))


class Checkpoints:
    def __init__(self) -> None:
        self._kept: list[tuple[int, Tensor]] = []

    def state(self, wanted: int, first: Tensor, advance: Callable[[Tensor, int], Tensor]) -> Tensor:
        """That before step `wanted`; advance(V, k) makes step k. Later ones are forgotten."""
        kept = self._kept = [x for x in self._kept if x[0] <= wanted]
        k, V = kept[-1] if kept else (0, first)
        while k < wanted:
            end = k + _distance(wanted + 1 - k, CHECKPOINTS - len(kept))
            for step in range(k, end):
                V = advance(V, step)
            if (k := end) < wanted or len(kept) + 1 < CHECKPOINTS:
                kept.append((k, V))
        return V
