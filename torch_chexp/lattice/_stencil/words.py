"""Products of links along paths, which share their common parts.

A path is a word with a letter for each step: 2 mu forwards, and 2 mu + 1 backwards. A part that has
been multiplied once serves wherever it recurs, at any site and in either direction. A step and its
way back do not cancel, since links need not be unitary.
"""

from collections.abc import Iterable, Sequence

from .graph import Graph, Offset, Value, step

_BACKWARDS = bytes(letter ^ 1 for letter in range(256))


def word_of(path: Iterable[Sequence[int]]) -> bytes:
    return b"".join(bytes([2 * mu + (steps < 0)]) * abs(steps) for mu, steps in path)


def _backwards(word: bytes) -> bytes:
    return word[::-1].translate(_BACKWARDS)


def end_of(word: bytes) -> Offset:
    return tuple(word.count(2 * mu) - word.count(2 * mu + 1) for mu in range(4))


class Products:
    """Of the links of one field. Ask for short words first."""

    def __init__(self, graph: Graph, links: list[Value]) -> None:
        self._graph, self._known, self._lengths = graph, {b"": graph.identity}, set[int]()
        for mu, link in enumerate(links):
            self._known[bytes([2 * mu])] = link
            self._known[bytes([2 * mu + 1])] = link.H.at(step(mu, -1))

    def along(self, word: bytes) -> Value:
        if word not in self._known:
            cut = self._cut(word)
            head, tail = word[:cut], word[cut:]
            value = self._graph.times(self.along(head), self.along(tail).at(end_of(head)))
            back = _backwards(word)
            self._known[back], self._known[word] = value.H.at(end_of(back)), value
            self._lengths.add(len(word))
        return self._known[word]

    def halves(self, loop: bytes) -> tuple[Value, Value]:
        """The a and b with a b^H the product, so that the trace needs no last multiplication."""
        cut = self._cut(loop) if len(loop) > 1 else len(loop)
        return self.along(loop[:cut]), self.along(_backwards(loop[cut:])).at(end_of(loop))

    def _cut(self, word: bytes) -> int:
        """After or before the longest known part, if that is at least half. Else in the middle."""
        size = len(word)
        for length in sorted((x for x in self._lengths if size <= 2 * x < 2 * size), reverse=True):
            if word[:length] in self._known:
                return length
            if word[-length:] in self._known:
                return size - length
        # Keeping a forward and a backward step together gives the staples common corners.
        middle = size // 2
        return middle + (size % 2 and (word[middle - 1] ^ word[middle]) & 1)
