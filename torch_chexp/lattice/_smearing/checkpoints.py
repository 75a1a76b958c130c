"""Visits the fields of an integration backwards, while holding few of them.

Of n fields it holds fewer than 2 sqrt(n) at a time, and makes each again at most once. It need not
know n in advance.
"""

from collections.abc import Callable, Iterator

from .._fields import Field


class Checkpoints:
    """`advance(V, k)` makes field k + 1 of field k.

    All fields but the first are copied into memory that is used again. Keeping each where it was
    made, among a step's temporaries, would leave more holes in the heap.
    """

    def __init__(self, advance: Callable[[Field, int], Field]) -> None:
        self._advance = advance
        self._kept: list[tuple[int, Field]] = []
        self._spare: list[Field] = []
        self._count = 0

    def append(self, V: Field) -> None:
        kept, numbers = self._kept, [k for k, _ in self._kept] + [self._count]
        # The fields after a checkpoint are made again when only those before it are still held.
        # So the earlier a gap is, the longer it may be.
        for k in range(len(kept) - 1):
            if k + numbers[k + 2] - numbers[k] <= len(kept):
                self._spare.append(kept.pop(k + 1)[1])
                break
        kept.append((self._count, self._copy(V) if kept else V))
        self._count += 1

    def backwards(self) -> Iterator[tuple[int, Field]]:
        """Each field with its number, from the last. It is valid until the next is asked for."""
        kept = self._kept
        for wanted in reversed(range(self._count)):
            for k in range(kept[-1][0], wanted):
                kept.append((k + 1, self._copy(self._advance(kept[-1][1], k))))
            yield kept[-1]
            self._spare.append(kept.pop()[1])

    def _copy(self, V: Field) -> Field:
        copy = self._spare.pop() if self._spare else V.new()
        copy.tensor.copy_(V.tensor)
        return copy
