"""Visits the states of an integration backwards, while holding few of them.

Of n states it holds fewer than 2 sqrt(n) at a time, and makes each again at most once. It need not
know n in advance.
"""

from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

State = TypeVar("State")


class Checkpoints(Generic[State]):
    """`advance(state, k)` makes state k + 1 of state k."""

    def __init__(self, advance: Callable[[State, int], State]) -> None:
        self._advance = advance
        self._kept: list[tuple[int, State]] = []
        self._count = self._capacity = 0

    def append(self, state: State) -> None:
        kept = self._kept
        kept.append((self._count, state))
        self._count += 1
        if len(kept) <= self._capacity:
            return
        # The states after a checkpoint are made again when only those before it are still held.
        # So the earlier a gap is, the longer it may be.
        for k in range(len(kept) - 2):
            if k + kept[k + 2][0] - kept[k][0] <= self._capacity:
                del kept[k + 1]
                return
        self._capacity += 1

    def backwards(self) -> Iterator[tuple[int, State]]:
        """Each state with its number, from the last. It lets go of those that it has given."""
        kept = self._kept
        for wanted in reversed(range(self._count)):
            for k in range(kept[-1][0], wanted):
                kept.append((k + 1, self._advance(kept[-1][1], k)))
            yield kept.pop()
