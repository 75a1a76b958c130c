"""Checks the paths that users pass, and writes them as the JSON of a plan."""

import json
from collections.abc import Sequence
from itertools import islice
from typing import Any

import torch

from .._runtime import checks
from .._runtime.checks import whole_number
from ._field import Field

Path = Sequence[Sequence[int]]
CheckedPath = list[tuple[int, int]]

# Planning takes some seconds at these limits.
MAX_STEPS = MAX_MATRICES = 16384
MAX_WEIGHTS = 1 << 20


def direction_of(field: Field, direction: Any) -> int:
    """Negative ones count from the last."""
    mu = whole_number(field.function, "direction", direction)
    checks.count(field.function, "direction", mu, least=-field.d, most=field.d - 1)
    return mu % field.d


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


def read_loops(field: Field, loops: Any) -> list[CheckedPath]:
    result = read_paths(field.function, loops, field.d)
    for k, loop in enumerate(result):
        end = [0] * field.d
        for mu, steps in loop:
            end[mu] += steps
        if any(x != 0 and x % extent != 0 for x, extent in zip(end, field.extents)):
            raise checks.DomainError(
                f"{field.function}: loop {k} is open, as it ends {tuple(end)} from its start on "
                f"the lattice {field.extents}; close it, or use path_products"
            )
    return result


def limit(function: str, what: str, count: int, most: int) -> None:
    if count > most:
        raise checks.DomainError(
            f"{function}: the number of {what} reaches {count}, and the limit is {most}; split "
            "the work into several calls"
        )


_JSON = json.JSONEncoder(separators=(",", ":"), check_circular=False)


def as_json(items: Any) -> str:
    """For nested lists of ints. The compiler cannot trace the module json."""
    if not torch.compiler.is_compiling():
        return _JSON.encode(items)
    if isinstance(items, int):
        return f"{items}"
    return "[" + ",".join([as_json(x) for x in items]) + "]"
