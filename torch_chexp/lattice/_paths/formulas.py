"""The formulas that a plan may name.

A plan is JSON lists joined by "|". The first is [formula, *arguments], and each further one takes a
derivative: ["gradient", output, inputs] or ["tangent", input]. Exported programs store plans, so
add new forms, and never change one.
"""

import functools
import json
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

from ..._runtime.checks import DomainError, misfit
from . import derivatives
from .graph import (
    Graph,
    Kind,
    Layout,
    Numbers,
    Operation,
    Output,
    Term,
    Terms,
    Value,
    linear,
    overlaps,
    product,
    step,
)
from .words import Products, end_of, word_of

Sizes = tuple[Any, ...]  # an operand's channels, or the last three axes of weights; may be symbolic
Paths = list[list[list[int]]]
_FIELD, _WEIGHTS = Kind.MATRICES, Kind.WEIGHTS


def _products_of(graph: Graph, d: int, paths: Paths) -> tuple[Products, list[bytes]]:
    products, words = Products(graph, graph.add_matrices(d)), list(map(word_of, paths))
    for word in sorted(words, key=len):
        products.along(word)
    return products, words


def _add_weights(graph: Graph, sizes: Sizes) -> list[Numbers]:
    rows, pieces, columns = sizes
    return graph.add_numbers(Layout(_WEIGHTS, pieces, rows, columns))


def _terms_of(graph: Graph, values: list[Value]) -> Terms:
    """The sum of `values`. A product that is not needed by itself is added as it is made."""
    if len(values) == 1:
        return [linear(values[0])]
    terms = []
    for x in values:
        term = x.node.terms[0] if x.node.terms else linear(Value(x.node))
        terms.append((term.H if x.adjoint else term).at(x.offset))
    return terms


def _sums(graph: Graph, sizes: list[Sizes], groups: list[Paths], scale: float) -> Output:
    products, _ = _products_of(graph, *sizes[0], [path for paths in groups for path in paths])
    sums = [_terms_of(graph, [products.along(word_of(x)) for x in paths]) for paths in groups]
    pieces = sums if scale == 1 else [[linear(graph.sum(x), scale=scale)] for x in sums]
    return Output(Layout(_FIELD, len(groups)), pieces)


def _halves(graph: Graph, d: int, groups: list[Paths]) -> list[list[tuple[Value, Value]]]:
    products = Products(graph, graph.add_matrices(d))
    words = [list(map(word_of, loops)) for loops in groups]
    if any(x % L for group in words for w in group for x, L in zip(end_of(w), graph.extents)):
        raise DomainError(
            f"torch_chexp::path_sums: a loop does not close on the lattice {graph.extents}; use "
            "the extents that the program was made for"
        )
    # The halves of long loops often close the short ones too.
    ordered = sorted((word for group in words for word in group), key=len, reverse=True)
    halves = {word: products.halves(word) for word in ordered}
    return [[halves[word] for word in group] for group in words]


def _traces(graph: Graph, sizes: list[Sizes], loops: Paths) -> Output:
    (halves,) = _halves(graph, *sizes[0], [loops])
    return Output(
        Layout(Kind.NUMBERS, len(loops)), [[overlaps(a, b, 1 / graph.n)] for a, b in halves]
    )


def _totals(graph: Graph, sizes: list[Sizes], groups: list[Paths], deficits: bool) -> Output:
    operation = Operation.DEFICITS if deficits else Operation.OVERLAPS
    pieces = [[Term(operation, x) for x in group] for group in _halves(graph, *sizes[0], groups)]
    return Output(Layout(_WEIGHTS, len(groups)), pieces)


def _winding(graph: Graph, sizes: list[Sizes], mu: int) -> Output:
    return _totals(graph, sizes, [[[[mu, graph.extents[mu]]]]], deficits=False)


def _conjugated(graph: Graph, T: Value, W: Value) -> Term:
    return linear(W) if graph.identity == T else product(graph.times(T, W), T.H)


def _transport(graph: Graph, sizes: list[Sizes], paths: Paths) -> Output:
    products, words = _products_of(graph, *sizes[0], paths)
    (W,) = graph.add_matrices(1, *sizes[1])
    pieces = [[_conjugated(graph, products.along(x), W.at(end_of(x)))] for x in words]
    return Output(Layout(_FIELD, len(paths), W.node.width), pieces)


def _convolution(graph: Graph, sizes: list[Sizes], paths: Paths) -> Output:
    products, words = _products_of(graph, *sizes[0], paths)
    (W,), terms = graph.add_matrices(1, *sizes[1]), []
    outputs, _, channels = sizes[2]
    # Mixing and transport commute, and the side with fewer channels is the one to transport.
    for word, w in zip(words, _add_weights(graph, sizes[2])):
        T, there = products.along(word), W.at(end_of(word))
        if outputs <= channels and word:
            terms.append(_conjugated(graph, T, graph.sum([linear(there, w)])))
        else:
            terms.append(linear(graph.sum([_conjugated(graph, T, there)]), w))
    return Output(Layout(_FIELD, 1, outputs), [terms])


def _bilinear(graph: Graph, sizes: list[Sizes]) -> Output:
    left, (B,) = graph.add_matrices(*sizes[0]), graph.add_matrices(1, *sizes[1])
    outputs, _, channels = sizes[2]
    terms = [
        product(A, graph.sum([linear(B, w)]))
        if outputs < channels
        else linear(graph.times(A, B), w)
        for A, w in zip(left, _add_weights(graph, sizes[2]))
    ]
    return Output(Layout(_FIELD, 1, outputs), [terms])


def _gauge_transform(graph: Graph, sizes: list[Sizes]) -> Output:
    links, (g,) = graph.add_matrices(*sizes[0]), graph.add_matrices(1)
    pieces = [[product(graph.times(g, U), g.H.at(step(mu)))] for mu, U in enumerate(links)]
    return Output(Layout(_FIELD, len(links)), pieces)


def _links_of_level(level: int) -> list[tuple[int, frozenset[int]]]:
    """Each direction, with each choice of `level` others to exclude."""
    others = [[nu for nu in range(4) if nu != mu] for mu in range(4)]
    return [(mu, frozenset(x)) for mu in range(4) for x in combinations(others[mu], level)]


def _hypercubic(graph: Graph, sizes: list[Sizes], level: int) -> Output:
    """w[0] times the sum of each link's staples, plus w[1] times the link of a third input."""
    inner = _links_of_level(level + 1)
    V, w = dict(zip(inner, graph.add_matrices(len(inner)))), _add_weights(graph, sizes[1])
    U, pieces = graph.add_matrices(4) if len(sizes) > 2 else None, []
    for mu, excluded in _links_of_level(level):
        staples = []
        for nu in sorted({0, 1, 2, 3} - excluded - {mu}):
            side, across = V[nu, excluded | {mu}], V[mu, excluded | {nu}]
            # In this order the corners are the same nodes for the nu link.
            if mu < nu:
                top = graph.times(across.at(step(nu)), side.H.at(step(mu)))
                corner = graph.times(side.H, across)
            else:
                top = graph.times(side.at(step(mu)), across.H.at(step(nu))).H
                corner = graph.times(across.H, side).H
            staples += [product(side, top), product(corner, side.at(step(mu))).at(step(nu, -1))]
        pieces.append([linear(graph.sum(staples), w[0]), *([linear(U[mu], w[1])] if U else [])])
    return Output(Layout(_FIELD, len(pieces)), pieces)


class _Formula(NamedTuple):
    build: Callable[..., Output]
    inputs: tuple[Kind, ...]
    result: Kind
    sizes: Callable[..., Sizes]  # of the result, from the arguments of `build`


_FORMULAS = {
    "sums": _Formula(_sums, (_FIELD,), _FIELD, lambda _, groups, __: (len(groups),)),
    "traces": _Formula(_traces, (_FIELD,), Kind.NUMBERS, lambda _, loops: (len(loops),)),
    "totals": _Formula(_totals, (_FIELD,), _WEIGHTS, lambda _, groups, __: (1, len(groups), 1)),
    "winding": _Formula(_winding, (_FIELD,), _WEIGHTS, lambda *_: (1, 1, 1)),
    "transport": _Formula(_transport, (_FIELD,) * 2, _FIELD, lambda s, p: (len(p) * s[1][0],)),
    "convolution": _Formula(
        _convolution, (_FIELD, _FIELD, _WEIGHTS), _FIELD, lambda s, _: s[2][:1]
    ),
    "bilinear": _Formula(_bilinear, (_FIELD, _FIELD, _WEIGHTS), _FIELD, lambda s: s[2][:1]),
    "gauge_transform": _Formula(_gauge_transform, (_FIELD,) * 2, _FIELD, lambda s: s[0]),
    "hex": _Formula(_hypercubic, (_FIELD, _WEIGHTS), _FIELD, lambda _, k: (12 if k else 4,)),
    "nhyp": _Formula(
        _hypercubic, (_FIELD, _WEIGHTS, _FIELD), _FIELD, lambda _, k: (12 if k else 4,)
    ),
}


class Plan:
    """A plan that has been read."""

    def __init__(self, text: str) -> None:
        (name, *self._arguments), *self._derivatives = map(json.loads, text.split("|"))
        self._formula = _FORMULAS[name]
        self.inputs, self.outputs = list(self._formula.inputs), [self._formula.result]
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
            return [self._formula.sizes(sizes, *self._arguments)]
        return [sizes[k] for k in self._like]

    def build(
        self, sizes: list[Sizes], extents: tuple[int, ...], n: int
    ) -> tuple[Graph, list[Output]]:
        graph, own = Graph(extents, n), sizes[: len(self._formula.inputs)]
        outputs = [self._formula.build(graph, own, *self._arguments)]
        for derivative, operand, *wanted in self._derivatives:
            if derivative == "tangent":
                outputs = derivatives.tangents(graph, outputs, operand)
            else:
                outputs = derivatives.gradients(graph, outputs[operand], *wanted)
        if [layout.sizes for layout in graph.inputs] != sizes:
            raise misfit("path_sums")
        return graph, outputs


read = functools.lru_cache(maxsize=512)(Plan)
