"""Checks the paths that users pass."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import torch

from ..._runtime import checks
from ..._runtime.checks import limit, whole_number
from .._fields import Lattice
from .._fields.weights import MAX_MATRICES

Path = Sequence[Sequence[int]]
CheckedPath = list[tuple[int, int]]

MAX_STEPS = 16384  # at which planning takes some seconds


def _as_list(function: str, items: Any) -> list[Any]:
    if not isinstance(items, (list, tuple)) and hasattr(items, "tolist"):
        items = items.tolist()
    if isinstance(items, (list, tuple)):
        return list(items)
    if isinstance(items, (str, set, frozenset, dict)) or not hasattr(items, "__iter__"):
        raise _malformed(function, items)
    found = list(islice(items, MAX_STEPS + 1))  # an iterator may never end
    limit(function, "paths, or of legs in one", len(found), MAX_STEPS)
    return found


def _malformed(function: str, found: Any) -> TypeError:
    return TypeError(
        f"{function}: found {found!r} in the paths; pass a list of paths, each a list of pairs "
        "(mu, steps), such as [[(0, 1), (1, -1)]] for a single one"
    )


def read_paths(function: str, paths: Any, d: int) -> list[CheckedPath]:
    result: list[CheckedPath] = []
    total = 0
    for path in _as_list(function, paths):
        legs = []
        for leg in _as_list(function, path):
            pair = _as_list(function, leg)
            if len(pair) != 2:
                raise _malformed(function, leg)
            mu, steps = pair
            if type(mu) is not int or type(steps) is not int or torch.compiler.is_compiling():
                mu = whole_number(function, "a direction of a path", mu)
                steps = whole_number(function, "a number of steps of a path", steps)
            if not 0 <= mu < d:
                raise checks.DomainError(
                    f"{function}: path {len(result)} has the direction {mu}; use 0 to {d - 1}, and "
                    "negative steps to go backwards"
                )
            legs.append((mu, steps))
            total += abs(steps)
        result.append(legs)
        limit(function, "steps in all paths", total, MAX_STEPS)
        limit(function, "paths", len(result), MAX_MATRICES)
    if not result:
        raise checks.DomainError(
            f"{function}: there are no paths; pass at least one, which may be the empty path []"
        )
    return result


def read_loops(lattice: Lattice, loops: Any) -> list[CheckedPath]:
    result = read_paths(lattice.function, loops, lattice.d)
    for k, loop in enumerate(result):
        end = [0] * lattice.d
        for mu, steps in loop:
            end[mu] += steps
        if any(x != 0 and x % extent != 0 for x, extent in zip(end, lattice.extents)):
            raise checks.DomainError(
                f"{lattice.function}: loop {k} is open, as it ends {tuple(end)} from its start on "
                f"the lattice {lattice.extents}; close it, or use path_products"
            )
    return result
