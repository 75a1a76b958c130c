"""Declares a formula, and applies it to fields: whole ones, or a rank's blocks."""

import functools
import json
from collections.abc import Callable, Sequence
from operator import index
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, internals
from ..._runtime.operators.declaration import split
from .._fields import NO_HALOS, Field, Halos, Kind, Reach, site_sum
from . import plans, stages
from .operator import path_sums
from .plans import TYPES, Sizes, sizes_of
from .reach import reach_of_inputs

_JSON = json.JSONEncoder(separators=(",", ":"), check_circular=False)


def as_json(items: Any) -> str:
    """For nested lists of ints. The compiler cannot trace the module json."""
    if not torch.compiler.is_compiling():
        return _JSON.encode(items)
    if isinstance(items, int):
        return f"{items}"
    return "[" + ",".join([as_json(x) for x in items]) + "]"


@functools.lru_cache(maxsize=256)
def _analysed(analysis: Any, plan: str, sizes: tuple[Sizes, ...], extents: tuple[int, ...]) -> Any:
    return analysis(*plans.read(plan).build(sizes, extents, 1))


@internals.constant_when_compiled
def _steps(plan: str, sizes: tuple[Sizes, ...], d: int) -> tuple[stages.Step, ...]:
    return _analysed(stages.steps_of, plan, sizes, (1,) * d)


@internals.constant_when_compiled
def _reaches(plan: str, sizes: tuple[Sizes, ...], split: str, extents: tuple[int, ...]) -> Any:
    whole = {mu: extent for mu, _, extent, _ in json.loads(split)}
    extents = tuple(whole.get(mu, extent) for mu, extent in enumerate(extents))
    return _analysed(reach_of_inputs, plan, sizes, extents)


def _fixed(operands: Sequence[Any]) -> tuple[Sizes, ...]:
    """Their sizes as plain ints, even where the compiler keeps them symbolic."""
    return tuple([tuple([index(x) for x in sizes_of(operand)]) for operand in operands])


def _union(reaches: Sequence[Reach]) -> Reach:
    directions = range(len(reaches[0]))
    return [[max([x[mu][side] for x in reaches]) for side in (0, 1)] for mu in directions]


def _totals(numbers: Field) -> Tensor:
    parts, d = torch.view_as_real(numbers.sites_first), numbers.d
    parts = parts.movedim(tuple(range(-4 - d, -4)), tuple(range(-d, 0)))
    sums = torch.view_as_complex(site_sum(parts, d).to(parts.dtype).contiguous())
    return sums.movedim(-3, -2)


class Formula:
    """Call it with its inputs, and then its constants: ints, or nested lists of them."""

    def __init__(
        self,
        name: str,
        inputs: list[str],
        outputs: list[str],
        calls: Sequence[Callable[..., Any]] = (),
        steps: str = "",
    ) -> None:
        self._name, self._inputs, self._outputs = name, inputs, outputs
        self._calls, self._steps = calls, steps

    def gradient(self, *wanted: int) -> "Formula":
        """That in the `wanted` inputs. It takes the gradient in the result as a further input."""
        assert not self._calls, "autograd differentiates the stages between calls"
        steps = f'{self._steps}|["gradient", 0, {list(wanted)}]'
        inputs = [*self._inputs, self._outputs[0]]
        return Formula(self._name, inputs, [inputs[k] for k in wanted], steps=steps)

    def by_site(self) -> "Formula":
        """With the terms of its totals as a field."""
        outputs = ["Numbers" if x == "Totals" else x for x in self._outputs]
        return Formula(self._name, self._inputs, outputs, self._calls, self._steps + '|["by_site"]')

    def plan(self, *constants: Any) -> str:
        listed = "".join(["," + as_json(x) for x in constants])
        return f'["{self._name}"{listed}]{self._steps}'

    def _read(self, args: tuple[Any, ...]) -> tuple[str, list[Any]]:
        operands = list(args[: len(self._inputs)])
        for k, name in enumerate(self._inputs):
            if name in ("Reals", "Totals"):
                x = checks.as_complex(operands[k])
                operands[k] = x[..., None, :, None].expand(*args[0].batch, 1, x.shape[-1], 1)
        return self.plan(*args[len(operands) :]), operands

    def _reaches(self, plan: str, operands: list[Any]) -> Sequence[Reach]:
        extents = tuple([index(x) for x in operands[0].extents])
        return _reaches(plan, _fixed(operands), operands[0].layout.split, extents)

    def halos(self, *args: Any, of_gradient: bool = False, even: bool = False) -> Halos:
        """Those that this call needs, or the gradient of its totals."""
        if not args[0].layout.split:
            return NO_HALOS
        reach = _union(self._reaches(*self._read(args)))
        reach = [[a + b, a + b] for a, b in reach] if of_gradient else reach
        return Halos(args[0].layout.split, reach, even=even)

    def __call__(self, *args: Any) -> Any:
        plan, operands = self._read(args)
        results = (self._on_blocks if args[0].layout.split else self._on_whole)(plan, operands)
        for k, name in enumerate(self._outputs):
            if name in ("Reals", "Totals"):
                x = results[k].reshape(*results[k].shape[:-3], results[k].shape[-2])
                results[k] = x.real if name == "Reals" else x
        return results[0] if len(results) == 1 else results

    def _on_whole(self, plan: str, operands: list[Any], ending: str = "") -> list[Any]:
        kinds = [Kind.LINKS if x == "Links" else TYPES[x] for x in self._outputs]
        kinds = [Kind.NUMBERS if ending and x is Kind.WEIGHTS else x for x in kinds]
        if not self._calls:
            return path_sums(plan + ending, operands, kinds)
        values, steps = list(operands), _steps(plan, _fixed(operands), operands[0].d)
        for k, (stage, function, read) in enumerate(steps):
            first, *others = [values[j] for j in read]
            if not stage:
                values.append(first.map(self._calls[function], *others))
            elif k + 1 < len(steps):
                values += path_sums(f"{plan}|{stage}", [first, *others], [Kind.MATRICES])
            else:
                return path_sums(f"{plan}|{stage}{ending}", [first, *others], kinds)
        return [operands[0].like(values[-1].tensor, kinds[0])]

    def _on_blocks(self, plan: str, operands: list[Any]) -> list[Any]:
        """Totals are this rank's shares."""
        split, reaches = operands[0].layout.split, self._reaches(plan, operands)
        are_near = [any(a + b > 0 for a, b in reach) for reach in reaches]
        if not any(are_near):
            whole = [x.with_split("") if isinstance(x, Field) else x for x in operands]
            found = self._on_whole(plan, whole)
            return [x.with_split(split) if isinstance(x, Field) else x for x in found]
        halos = Halos(split, _union(reaches))
        padded = [
            (halos.padded(x) if is_near else halos.embedded(x)) if isinstance(x, Field) else x
            for x, is_near in zip(operands, are_near)
        ]
        ending = '|["by_site"]' if "Totals" in self._outputs else ""
        found = [halos.inside(x) for x in self._on_whole(plan, padded, ending)]
        return [_totals(x) if name == "Totals" else x for x, name in zip(found, self._outputs)]


def formula(
    text: str,
    *,
    channels: Callable[..., Any] = lambda first, *_: first,
    calls: Sequence[Callable[..., Any]] = (),
) -> Callable[[Callable[..., Any]], Formula]:
    """Declares a function of expressions, as in "staples(Links U, Reals weights) -> Links".

    The types are those of plans.TYPES; any other is that of a constant. The function returns each
    result as a list of expressions, whose channels follow each other, or as a single one.

    Args:
        text: Its name, inputs, constants and results. The first input is a field of matrices.
        channels: Those of each result, from those of each input and from the constants. Of weights
            it gets the rows. The compiler needs this, as it keeps the counts symbolic.
        calls: The operators that it uses in `at_each_site`.
    """
    name, parameters, results = split(text)
    inputs, outputs = [x for x, _ in parameters if x in TYPES], [x for x, *_ in results]

    def declare(build: Callable[..., Any]) -> Formula:
        assert name not in plans.FORMULAS, name
        plans.FORMULAS[name] = plans.Definition(build, inputs, outputs, channels, calls)
        return Formula(name, inputs, outputs, calls)

    return declare
