"""One launch of a trial, and the table of the functions that make them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._runtime import native
from .samples import Array, Samples


@dataclass(frozen=True)
class Case:
    """The arguments of `native.run`, in double precision."""

    inputs: tuple[Array | float | None, ...]
    outputs: tuple[Array | None, ...]  # as they are before the launch
    options: int = 0
    own_axes: int = 2
    lattice: tuple[Any, ...] = ()
    slots: int = 1
    # By how much each batch entry magnifies rounding errors.
    condition: Array | float = 1.0
    # Takes the outputs to what is compared, where they are not unique.
    meaning: Callable[..., Sequence[Array]] = lambda *outputs: outputs


def case(s: Samples, /, **named: Any) -> Case:
    """Takes operands and options by the kernel's names, and the other fields of a Case."""
    fields = {"own_axes", "lattice", "condition", "meaning"}
    others = {x: named.pop(x) for x in fields & named.keys()}
    return Case(*native.in_order(s.kernel, named), **others)


def like(x: Array) -> Array:
    """An output that shows if it is not written."""
    return np.full(x.shape, 7, x.dtype)


Cases = Iterator[Case]


def both_ways(option: str, s: Samples, /, **named: Any) -> Cases:
    return (case(s, **named, **{option: flag}) for flag in (False, True))


CASES: dict[str, Callable[[Samples], Cases]] = {}


def trial_of(*kernels: str) -> Callable[[Callable[[Samples], Cases]], Callable[[Samples], Cases]]:
    def enter(cases: Callable[[Samples], Cases]) -> Callable[[Samples], Cases]:
        CASES.update(dict.fromkeys(kernels, cases))
        return cases

    return enter
