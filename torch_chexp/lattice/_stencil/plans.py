"""Reads plans, and builds their graphs.

A plan is JSON lists joined by "|". The first is [formula, *constants]. Each further one changes it:

    ["gradient", output, inputs]            takes a further input, the gradient in that output
    ["tangent", input]                      takes a further input, the change of that one
    ["by_site"]                             leaves totals unsummed
    ["stage", groups, target, channels]     see stages.py

Exported programs store plans, so add new forms and formulas, and never change one.
"""

import functools
import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..._runtime.checks import misfit
from .._fields import Field, Kind
from . import derivatives, stages
from .expressions import Expression, Links
from .graph import Graph, Operand, Output

Sizes = tuple[Any, ...]  # an operand's channels, or the last three axes of weights; may be symbolic

# The types in the declaration of a formula, and what its function gets for an input.
TYPES = {
    "Links": Kind.MATRICES,  # Links
    "Channels": Kind.MATRICES,  # an Expression for each channel
    "Matrices": Kind.MATRICES,  # one Expression with all channels
    "Matrix": Kind.MATRICES,  # the same, for a single channel
    "Vectors": Kind.VECTORS,  # one Expression with all channels
    "Numbers": Kind.NUMBERS,  # a factor for each channel
    "Weights": Kind.WEIGHTS,  # a matrix that mixes channels for each piece
    "Reals": Kind.WEIGHTS,  # real factors, which callers pass as [*batch, factor]
    "Totals": Kind.WEIGHTS,  # a result: complex sums over the sites, as [*batch, total]
}


class Definition(NamedTuple):
    build: Callable[..., Any]
    inputs: list[str]
    outputs: list[str]
    channels: Callable[..., Any]
    calls: Sequence[Callable[..., Any]]


FORMULAS: dict[str, Definition] = {}


def sizes_of(x: Field | Tensor) -> Sizes:
    return (x.channels,) if isinstance(x, Field) else tuple(x.shape[-3:])


def _add_input(graph: Graph, name: str, sizes: Sizes) -> Any:
    kind = TYPES[name]
    if kind is Kind.WEIGHTS:
        rows, pieces, columns = sizes
        return graph.add_input(Operand(kind, pieces, rows, columns, is_real=name == "Reals"))
    if name == "Links":
        return Links(graph, graph.add_input(Operand(kind, len(graph.extents))))
    if name in ("Channels", "Numbers"):
        pieces = graph.add_input(Operand(kind, *sizes))
        return pieces if name == "Numbers" else [Expression(graph, x) for x in pieces]
    (whole,) = graph.add_input(Operand(kind, 1, 1 if name == "Matrix" else sizes[0]))
    return Expression(graph, whole)


def _output(name: str, pieces: Expression | list[Expression]) -> Output:
    terms = [x.terms for x in ([pieces] if isinstance(pieces, Expression) else pieces)]
    return Output(Operand(TYPES[name], len(terms), terms[0][0].width), terms)


def _unsummed(kind: Kind) -> Kind:
    return Kind.NUMBERS if kind is Kind.WEIGHTS else kind


class Plan:
    """A plan that has been read. `inputs` and `outputs` are their kinds."""

    def __init__(self, text: str) -> None:
        (name, *self._constants), *self._steps = map(json.loads, text.split("|"))
        self._formula = FORMULAS[name]
        self.inputs = [TYPES[x] for x in self._formula.inputs]
        self.outputs = [TYPES[x] for x in self._formula.outputs]
        self._like: list[int] | None = None  # the input that each output is like, in a gradient
        self._channels: list[int] | None = None
        for step, *details in self._steps:
            if step == "tangent":
                self.inputs.append(self.inputs[details[0]])
            elif step == "gradient":
                self.inputs.append(self.outputs[details[0]])
                self._like, self.outputs = details[1], [self.inputs[k] for k in details[1]]
            elif step == "by_site":
                self.outputs = list(map(_unsummed, self.outputs))
            else:
                self.inputs += [Kind.MATRICES] * len(details[0])
                if details[1]:
                    self._channels, self.outputs = details[2:], [Kind.MATRICES]

    def output_sizes(self, sizes: Sequence[Sizes]) -> list[Sizes]:
        if self._like is not None:
            return [sizes[k] for k in self._like]
        own = [x[0] for x in sizes[: len(self._formula.inputs)]]
        counts = self._channels or self._formula.channels(*own, *self._constants)
        counts = counts if isinstance(counts, (tuple, list)) else [counts]
        return [(1, x, 1) if k is Kind.WEIGHTS else (x,) for x, k in zip(counts, self.outputs)]

    def build(
        self, sizes: Sequence[Sizes], extents: tuple[int, ...], n: int
    ) -> tuple[Graph, list[Output]]:
        build, inputs, types, _, calls = self._formula
        graph = Graph(extents, n, calls)
        found = build(*(_add_input(graph, *x) for x in zip(inputs, sizes)), *self._constants)
        outputs = list(map(_output, types, found if len(types) > 1 else [found]))
        for step, *details in self._steps:
            if step == "tangent":
                outputs = derivatives.tangents(graph, outputs, *details)
            elif step == "gradient":
                outputs = derivatives.gradients(graph, outputs[details[0]], details[1])
            elif step == "by_site":
                outputs = [Output(x._replace(kind=_unsummed(x.kind)), y) for x, y in outputs]
            else:
                outputs = stages.cut(graph, outputs, *details[:2])
        found = [x.sizes for x in graph.inputs], [x.shape.sizes for x in outputs]
        if found != (list(sizes), self.output_sizes(sizes)):
            raise misfit("path_sums")
        return graph, outputs


read = functools.lru_cache(maxsize=512)(Plan)
