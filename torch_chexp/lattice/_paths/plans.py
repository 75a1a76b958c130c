"""Reads plans.

A plan is JSON lists joined by "|". The first is [formula, *arguments], and each further one takes a
derivative: ["gradient", output, inputs] or ["tangent", input]. Exported programs store plans, so
add new forms, and never change one.
"""

import functools
import json
from collections.abc import Callable
from typing import NamedTuple

from ..._runtime.checks import misfit
from . import derivatives, formulas
from .formulas import Sizes
from .graph import Graph, Kind, Output

_KINDS = {"M": Kind.MATRICES, "N": Kind.NUMBERS, "W": Kind.WEIGHTS}


class _Formula(NamedTuple):
    build: Callable[..., list[Output]]
    inputs: str  # letters of _KINDS
    outputs: str
    sizes: Callable[..., list[Sizes]]  # of the outputs, from the arguments of `build`


_FORMULAS = {
    "sums": _Formula(formulas.sums, "M", "M", lambda _, groups, __: [(len(groups),)]),
    "weighted_sums": _Formula(formulas.weighted_sums, "MN", "M", lambda *_: [(1,)]),
    "traces": _Formula(formulas.traces, "M", "N", lambda _, loops: [(len(loops),)]),
    "totals": _Formula(formulas.totals, "M", "W", lambda _, groups: [(1, len(groups), 1)]),
    "winding": _Formula(formulas.winding, "M", "W", lambda *_: [(1, 1, 1)]),
    "deficits": _Formula(formulas.improved_action, "M", "W", lambda _: [(1, 2, 1)]),
    "site_deficits": _Formula(formulas.site_deficits, "M", "N", lambda _: [(2,)]),
    "deficits_and_staples": _Formula(formulas.improved_action, "MW", "WM", lambda s: s[1::-1]),
    "staples": _Formula(formulas.staples, "MW", "M", lambda s: s[:1]),
    "improved_staples": _Formula(formulas.improved_staples, "MW", "M", lambda s: s[:1]),
    "transport": _Formula(formulas.transport, "MM", "M", lambda s, p: [(len(p) * s[1][0],)]),
    "convolution": _Formula(formulas.convolution, "MMW", "M", lambda s, _: [s[2][:1]]),
    "bilinear": _Formula(formulas.bilinear, "MMW", "M", lambda s: [s[2][:1]]),
    "gauge_transform": _Formula(formulas.gauge_transform, "MM", "M", lambda s: s[:1]),
    "hex": _Formula(formulas.hypercubic, "MW", "M", lambda _, level: [(12 if level else 4,)]),
    "nhyp": _Formula(formulas.hypercubic, "MWM", "M", lambda _, level: [(12 if level else 4,)]),
}


class Plan:
    """A plan that has been read."""

    def __init__(self, text: str) -> None:
        (name, *self._arguments), *self._derivatives = map(json.loads, text.split("|"))
        self._formula = _FORMULAS[name]
        self.inputs = [_KINDS[letter] for letter in self._formula.inputs]
        self.outputs = [_KINDS[letter] for letter in self._formula.outputs]
        # The input that each output is like, where it is a gradient.
        self._like: list[int] | None = None
        for derivative, operand, *wanted in self._derivatives:
            if derivative == "tangent":
                self.inputs.append(self.inputs[operand])
            else:
                self.inputs.append(self.outputs[operand])
                self._like, self.outputs = wanted[0], [self.inputs[k] for k in wanted[0]]

    def output_sizes(self, sizes: list[Sizes]) -> list[Sizes]:
        if self._like is None:
            return self._formula.sizes(sizes, *self._arguments)
        return [sizes[k] for k in self._like]

    def build(
        self, sizes: list[Sizes], extents: tuple[int, ...], n: int
    ) -> tuple[Graph, list[Output]]:
        graph, own = Graph(extents, n), sizes[: len(self._formula.inputs)]
        outputs = self._formula.build(graph, own, *self._arguments)
        for derivative, operand, *wanted in self._derivatives:
            if derivative == "tangent":
                outputs = derivatives.tangents(graph, outputs, operand)
            else:
                outputs = derivatives.gradients(graph, outputs[operand], *wanted)
        if [layout.sizes for layout in graph.inputs] != sizes:
            raise misfit("path_sums")
        return graph, outputs


read = functools.lru_cache(maxsize=512)(Plan)
