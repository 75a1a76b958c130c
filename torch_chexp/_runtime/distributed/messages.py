"""The two collectives that carry all messages between ranks. Gloo and NCCL both have them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import torch_internals as internals


class Message(NamedTuple):
    """Of real numbers. An exchange counts those for and from each rank of the group. A reduction
    has one count, which is the same both ways.

    Where the blocks of a whole group are empty it has no counts, and is observed but not sent. So
    all ranks of a mesh observe the same kinds in the same order.
    """

    kind: str  # "sum", "max" or "exchange"
    group: str
    dtype: torch.dtype
    sent: tuple[int, ...]
    received: tuple[int, ...]

    def start_unobserved(self, x: Tensor) -> Tensor:
        if not self.sent:
            return x
        if self.kind == "exchange":
            counts = list(self.received), list(self.sent)
            return internals.collective("all_to_all_single", x, *counts, self.group)
        return internals.collective("all_reduce", x, self.kind, self.group)

    def start(self, x: Tensor) -> Tensor:
        """For a flat x. The result must be `internals.completed` before it is read."""
        if observer := OBSERVERS.get(self.group):
            observer(self)
        return self.start_unobserved(x)


# By the name of a group, and for all threads: on a GPU the backward pass has one of its own.
OBSERVERS: dict[str, Callable[[Message], None]] = {}


def reduction(kind: str, group: str, x: Tensor) -> Message:
    counts = (x.numel(),) if x.numel() else ()
    return Message(kind, group, x.dtype, counts, counts)
