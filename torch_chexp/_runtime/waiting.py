"""Tells torch.compile which calls wait for the device, so that its CUDA graphs leave them out.

That takes a tag, which holds for every call of an operator. So an operator that waits only at times
is registered twice, with and without the tag, and each call goes to the one that fits. Exported
programs hold only the plain name, since they may run on another device.
"""

from dataclasses import dataclass
from typing import Any

import torch

from . import native


@dataclass(frozen=True)
class Waits:
    """When an operator reads a result back from the device."""

    always: bool = False
    if_argument: str | None = None  # the name of a bool
    if_portable: tuple[str, ...] = ()  # unless it has all these kernels
    for_ranks: bool = False  # so that a compiler must also keep the order of the calls

    def names(self, name: str) -> dict[str, bool]:
        """The names to register, the plain one first, and whether each waits."""
        if self.if_argument:
            return {name: True, f"{name}_capturable": False}
        if self.if_portable:
            return {name: False, f"{name}_waiting": True}
        return {name: self.always}

    def in_call(self, parameters: tuple[str, ...], args: tuple[Any, ...]) -> bool:
        if self.always or (self.if_argument and args[parameters.index(self.if_argument)]):
            return True
        if not self.if_portable or args[0].ndim == 0:
            return False
        return not native.supports(args[0], *self.if_portable)


NEVER = Waits()
FOR_RANKS = Waits(always=True, for_ranks=True)


def if_portable(*kernels: str) -> Waits:
    return Waits(if_portable=kernels)


def if_checked_or_portable(*kernels: str) -> Waits:
    return Waits(if_argument="check", if_portable=kernels)


# Older releases of torch have no such tag.
_TAGS = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


def tags(waits: bool) -> tuple[torch.Tag, ...]:
    return _TAGS if waits else ()


def is_heeded() -> bool:
    """Whether it is of any use to choose between an operator's names."""
    return len(_TAGS) > 0 and not torch.compiler.is_exporting()
