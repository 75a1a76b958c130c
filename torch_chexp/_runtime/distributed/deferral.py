"""Lets the ranks evaluate a caller's function many times with two votes in all.

The first vote comes before the first message, and the second at the end. What the calls in between
would have voted on is kept until then.

So a rank that fails must keep the others from waiting for it. It sends zeros in place of each
message that it owes, until the last vote raises its error on all. It knows those messages from the
first evaluation of the same kind. During that one the others announce each to whoever has failed,
in reductions that they never read.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import torch_internals as internals
from ..checks import DomainError
from . import votes
from .collectives import lines_of
from .fingerprints import Fingerprint
from .messages import OBSERVERS, Message, reduction

T = TypeVar("T")

_DTYPES = tuple(sorted({x for x in vars(torch).values() if isinstance(x, torch.dtype)}, key=str))
# What an announcement begins with. A rank that has failed says _END, which is the least.
_END, _SUM, _EXCHANGE, _VOTE = range(4)


class _Phase(Enum):
    BEFORE_FIRST_VOTE, DEFERRING, GIVEN_UP = range(3)


class Deferral:
    def __init__(self, function: str, mesh: Any) -> None:
        self._function, self._mesh, self._phase = function, mesh, _Phase.BEFORE_FIRST_VOTE
        self.lines = lines_of(mesh)
        self._topics: dict[str, Fingerprint] = defaultdict(Fingerprint)
        self._error: Exception | None = None
        self._observed = 0  # messages, until this rank fails
        self._known: dict[str, list[Message]] = {}  # the messages of each kind of evaluation
        self._expected: list[Message] | None = None
        self._sent: list[Message] | None = None  # in the evaluation that is running
        self._is_predictable = True

    @property
    def is_deferring(self) -> bool:
        return self._phase is not _Phase.GIVEN_UP

    def compare_later(self, value: Any, complaint: str) -> None:
        self._topics[complaint].add(value)

    def evaluate(self, kind: str, function: Callable[[], T], stand_in: Callable[[], T]) -> T:
        """function(), or once this rank has failed, stand_in(). All of one kind should send the
        same messages."""
        sent = self._sent = []
        expected = self._expected = self._known.get(kind)
        try:
            result = self._attempt(function) if self._error is None else None
            if not result:
                self._keep_up(sent)
        except RuntimeError as error:
            if self._error is not None and not votes.is_known_to_all(error):
                raise error from self._error  # such as a timeout, which would hide its cause
            raise
        finally:
            self._sent = None
        self._is_predictable &= expected is None or sent == expected
        self._known[kind] = sent
        return result[0] if result else stand_in()

    def give_up(self) -> None:
        """For a call whose messages depend on its data. From here on everything votes."""
        if self.is_deferring:
            if self._announces:
                self._largest([_VOTE, 0, 0])
            self._vote(_Phase.GIVEN_UP)

    def vote_if_given_up(self) -> None:
        """Before messages that no vote of a call precedes, as those of a backward pass."""
        if not self.is_deferring:
            self._vote(_Phase.GIVEN_UP)

    def finish(self) -> None:
        if self.is_deferring:
            self._vote(_Phase.GIVEN_UP)

    def observe(self, message: Message) -> None:
        if self._sent is None or not self.is_deferring:
            return
        if message.kind == "max":  # which steers an adaptive method
            return self.give_up()
        if self._phase is _Phase.BEFORE_FIRST_VOTE:
            self._vote(_Phase.DEFERRING)
        if self._announces:
            self._announce(message)
        self._sent.append(message)
        self._observed += 1

    @property
    def _announces(self) -> bool:
        return self._phase is _Phase.DEFERRING and self._expected is None

    def _attempt(self, function: Callable[[], T]) -> tuple[T] | None:
        try:
            result = function()
        except Exception as error:
            if votes.is_known_to_all(error) or (self.is_deferring and not self._is_predictable):
                raise
            self._error = error
            if self._phase is not _Phase.DEFERRING:
                self._vote(_Phase.GIVEN_UP)
            return None
        if self._announces:
            self._largest([_END, 0, 0])
        elif self._phase is not _Phase.DEFERRING:
            self._vote(_Phase.DEFERRING if self.is_deferring else _Phase.GIVEN_UP)
        return (result,)

    def _vote(self, next_phase: _Phase) -> None:
        self._phase, topics, self._topics = _Phase.GIVEN_UP, self._topics, defaultdict(Fingerprint)
        complaints, room = list(topics), votes.TOPICS - 1
        groups = [complaints[k::room] for k in range(room)]
        merged = (Fingerprint(*(topics[x] for x in group)) for group in groups)
        each = [Fingerprint(complaints), *merged]
        differing = votes.vote(self._mesh, each, self._error, self._observed)
        if differing == 0:
            raise votes.different_calls(self._function)
        if differing:
            raise votes.known_to_all(DomainError(". Or ".join(groups[differing - 1])))
        self._phase = next_phase

    def _largest(self, numbers: Sequence[int], line: int | None = None) -> Tensor:
        """Over one line, or the whole mesh."""
        with internals.outside_transforms():
            x = votes.on_device(self._mesh, numbers)
            for each in self.lines if line is None else [self.lines[line]]:
                if each.size > 1:
                    x = internals.completed(reduction("max", each.group, x).start_unobserved(x))
            return x

    def _announce(self, message: Message) -> None:
        """To the mesh its kind, and to its line whether it is sent and its counts."""
        line = [x.group for x in self.lines].index(message.group)
        (_, size, here), is_exchange = self.lines[line], message.kind == "exchange"
        self._largest([_EXCHANGE if is_exchange else _SUM, line, _DTYPES.index(message.dtype)])
        counts = [0] * size**2 if is_exchange else [sum(message.sent)]
        if is_exchange and message.sent:
            counts[here * size : (here + 1) * size] = message.sent
            counts[here::size] = message.received
        self._largest([int(bool(message.sent)), *counts], line)

    def _announced(self) -> Iterator[Message]:
        while True:
            kind, line, dtype = self._largest([_END, 0, 0]).tolist()
            if kind == _END:
                return
            if kind == _VOTE:
                self._vote(_Phase.GIVEN_UP)
            (group, size, here), is_exchange = self.lines[line], kind == _EXCHANGE
            is_sent, *found = self._largest([0] * (1 + size ** (2 * is_exchange)), line).tolist()
            sent = received = tuple(found) if is_sent else ()
            if is_exchange:
                sent, received = sent[here * size : (here + 1) * size], sent[here::size]
            yield Message(
                "exchange" if is_exchange else "sum", group, _DTYPES[dtype], sent, received
            )

    def _keep_up(self, sent: list[Message]) -> None:
        for message in (
            self._announced() if self._announces else (self._expected or [])[len(sent) :]
        ):
            with internals.outside_transforms():
                zeros = torch.zeros(
                    sum(message.sent), dtype=message.dtype, device=self._mesh.device_type
                )
                internals.completed(message.start_unobserved(zeros))
            sent.append(message)


_RUNNING: dict[str, Deferral] = {}


def deferring(groups: Sequence[str]) -> Deferral | None:
    """The one that defers the votes of any of these groups."""
    found = (_RUNNING.get(group) for group in groups)
    return next((x for x in found if x and x.is_deferring), None)


def give_up(mesh: Any) -> None:
    if deferral := deferring([x.group for x in lines_of(mesh)]):
        deferral.give_up()


@contextmanager
def deferred(function: str, mesh: Any) -> Iterator[Deferral]:
    """Outside `Deferral.evaluate`, the code inside must not fail on one rank alone."""
    give_up(mesh)
    deferral = Deferral(function, mesh)
    for line in deferral.lines:
        _RUNNING[line.group], OBSERVERS[line.group] = deferral, deferral.observe
    try:
        yield deferral
        deferral.finish()
    finally:
        for line in deferral.lines:
            _RUNNING.pop(line.group, None)
            OBSERVERS.pop(line.group, None)
