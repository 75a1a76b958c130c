"""The formulas that a plan may name. Each adds its inputs to a graph, and returns its outputs."""

from itertools import combinations, permutations
from typing import Any

from ..._runtime.checks import DomainError
from .derivatives import pulled_back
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


def _products_of(graph: Graph, paths: Paths) -> tuple[Products, list[bytes]]:
    products, words = (
        Products(graph, graph.add_matrices(len(graph.extents))),
        list(map(word_of, paths)),
    )
    for word in sorted(words, key=len):
        products.along(word)
    return products, words


def _add_weights(graph: Graph, sizes: Sizes, *, is_real: bool = False) -> list[Numbers]:
    rows, pieces, columns = sizes
    return graph.add_numbers(Layout(Kind.WEIGHTS, pieces, rows, columns, is_real))


def _terms_of(graph: Graph, values: list[Value]) -> Terms:
    """The sum of `values`. A product that is not needed by itself is added as it is made."""
    if len(values) == 1:
        return [linear(values[0])]
    terms = []
    for x in values:
        term = x.node.terms[0] if x.node.terms else linear(Value(x.node))
        terms.append((term.H if x.adjoint else term).at(x.offset))
    return terms


def sums(graph: Graph, sizes: list[Sizes], groups: list[Paths], scale: float) -> list[Output]:
    products, _ = _products_of(graph, [path for paths in groups for path in paths])
    sums = [_terms_of(graph, [products.along(word_of(x)) for x in paths]) for paths in groups]
    pieces = sums if scale == 1 else [[linear(graph.sum(x), scale=scale)] for x in sums]
    return [Output(Layout(Kind.MATRICES, len(groups)), pieces)]


def weighted_sums(graph: Graph, sizes: list[Sizes], groups: list[Paths]) -> list[Output]:
    """The sum over the groups, each times its own number at the site."""
    ((_, pieces),) = sums(graph, sizes, groups, scale=1)
    weights = graph.add_numbers(Layout(Kind.NUMBERS, len(groups)))
    terms = [linear(graph.sum(piece), w) for piece, w in zip(pieces, weights)]
    return [Output(Layout(Kind.MATRICES, 1), [terms])]


def _halves(graph: Graph, groups: list[Paths]) -> list[list[tuple[Value, Value]]]:
    products = Products(graph, graph.add_matrices(len(graph.extents)))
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


def traces(graph: Graph, sizes: list[Sizes], loops: Paths) -> list[Output]:
    (halves,) = _halves(graph, [loops])
    return [
        Output(Layout(Kind.NUMBERS, len(loops)), [[overlaps(a, b, 1 / graph.n)] for a, b in halves])
    ]


def totals(graph: Graph, sizes: list[Sizes], groups: list[Paths]) -> list[Output]:
    pieces = [[overlaps(*x) for x in group] for group in _halves(graph, groups)]
    return [Output(Layout(Kind.WEIGHTS, len(groups)), pieces)]


def winding(graph: Graph, sizes: list[Sizes], mu: int) -> list[Output]:
    return totals(graph, sizes, [[[[mu, graph.extents[mu]]]]])


def _staples(graph: Graph, mu: int, nu: int, across: Value, side: Value) -> Terms:
    """Above and below, of the mu links `across` and the nu links `side`."""
    # In this order the corners are the same nodes for the nu link.
    if mu < nu:
        top = graph.times(across.at(step(nu)), side.H.at(step(mu)))
        corner = graph.times(side.H, across)
    else:
        top = graph.times(side.at(step(mu)), across.H.at(step(nu))).H
        corner = graph.times(across.H, side).H
    return [product(side, top), product(corner, side.at(step(mu))).at(step(nu, -1))]


def staples(graph: Graph, sizes: list[Sizes]) -> list[Output]:
    """With a weight for each (mu, nu)."""
    U = graph.add_matrices(*sizes[0])
    w, d, pieces = _add_weights(graph, sizes[1], is_real=True), len(U), []
    for mu in range(d):
        pairs = {nu: _staples(graph, mu, nu, U[mu], U[nu]) for nu in range(d) if nu != mu}
        pieces.append([linear(graph.sum(pair), w[mu * d + nu]) for nu, pair in pairs.items()])
    return [Output(Layout(Kind.MATRICES, d), pieces)]


def improved_action(graph: Graph, sizes: list[Sizes]) -> list[Output]:
    """The sums of N - tr over plaquettes and over rectangles. Given weights for these two, also
    the gradient of the weighted Re tr."""
    U = graph.add_matrices(*sizes[0])
    staples = {
        (mu, nu): [graph.sum([term]) for term in _staples(graph, mu, nu, U[mu], U[nu])]
        for mu, nu in permutations(range(len(U)), 2)
    }
    # The staple above closes a plaquette, and a link's two staples make a rectangle.
    plaquettes = [(above, U[mu]) for (mu, nu), (above, _) in staples.items() if mu < nu]
    loops = plaquettes, [(above, below) for above, below in staples.values()]
    pieces = [[Term(Operation.DEFICITS, pair) for pair in group] for group in loops]
    outputs = [Output(Layout(Kind.WEIGHTS, 2), pieces)]
    if len(sizes) == 1:
        return outputs
    w = _add_weights(graph, sizes[1], is_real=True)
    rectangles = Output(Layout(Kind.WEIGHTS, 1), [[overlaps(*pair) for pair in loops[1]]])
    ((layout, long),) = pulled_back(graph, rectangles, [None], wanted=[0])
    short = [
        [linear(x) for plane, pair in staples.items() if plane[0] == mu for x in pair]
        for mu in range(len(U))
    ]
    sums = [[linear(graph.sum(a), w[0]), linear(graph.sum(b), w[1])] for a, b in zip(short, long)]
    return [*outputs, Output(layout, sums)]


def site_deficits(graph: Graph, sizes: list[Sizes]) -> list[Output]:
    """The terms of those two sums at each site, which read no further than its neighbours."""
    return [Output(Layout(Kind.NUMBERS, 2), improved_action(graph, sizes)[0].pieces)]


def improved_staples(graph: Graph, sizes: list[Sizes]) -> list[Output]:
    return improved_action(graph, sizes)[1:]


def _conjugated(graph: Graph, T: Value, W: Value) -> Term:
    return linear(W) if graph.identity == T else product(graph.times(T, W), T.H)


def transport(graph: Graph, sizes: list[Sizes], paths: Paths) -> list[Output]:
    products, words = _products_of(graph, paths)
    (W,) = graph.add_matrices(1, *sizes[1])
    pieces = [[_conjugated(graph, products.along(x), W.at(end_of(x)))] for x in words]
    return [Output(Layout(Kind.MATRICES, len(paths), W.node.width), pieces)]


def convolution(graph: Graph, sizes: list[Sizes], paths: Paths) -> list[Output]:
    products, words = _products_of(graph, paths)
    (W,), terms = graph.add_matrices(1, *sizes[1]), []
    outputs, _, channels = sizes[2]
    # Mixing and transport commute, and the side with fewer channels is the one to transport.
    for word, w in zip(words, _add_weights(graph, sizes[2])):
        T, there = products.along(word), W.at(end_of(word))
        if outputs <= channels and word:
            terms.append(_conjugated(graph, T, graph.sum([linear(there, w)])))
        else:
            terms.append(linear(graph.sum([_conjugated(graph, T, there)]), w))
    return [Output(Layout(Kind.MATRICES, 1, outputs), [terms])]


def bilinear(graph: Graph, sizes: list[Sizes]) -> list[Output]:
    left, (B,) = graph.add_matrices(*sizes[0]), graph.add_matrices(1, *sizes[1])
    outputs, _, channels = sizes[2]
    terms = [
        product(A, graph.sum([linear(B, w)]))
        if outputs < channels
        else linear(graph.times(A, B), w)
        for A, w in zip(left, _add_weights(graph, sizes[2]))
    ]
    return [Output(Layout(Kind.MATRICES, 1, outputs), [terms])]


def gauge_transform(graph: Graph, sizes: list[Sizes]) -> list[Output]:
    links, (g,) = graph.add_matrices(*sizes[0]), graph.add_matrices(1)
    pieces = [[product(graph.times(g, U), g.H.at(step(mu)))] for mu, U in enumerate(links)]
    return [Output(Layout(Kind.MATRICES, len(links)), pieces)]


def _links_of_level(level: int) -> list[tuple[int, frozenset[int]]]:
    """Each direction, with each choice of `level` others to exclude."""
    others = [[nu for nu in range(4) if nu != mu] for mu in range(4)]
    return [(mu, frozenset(x)) for mu in range(4) for x in combinations(others[mu], level)]


def hypercubic(graph: Graph, sizes: list[Sizes], level: int) -> list[Output]:
    """w[0] times the sum of each link's staples, plus w[1] times the link of a third input."""
    inner = _links_of_level(level + 1)
    V = dict(zip(inner, graph.add_matrices(len(inner))))
    w = _add_weights(graph, sizes[1], is_real=True)
    U, pieces = graph.add_matrices(4) if len(sizes) > 2 else None, []
    for mu, excluded in _links_of_level(level):
        staples = []
        for nu in sorted({0, 1, 2, 3} - excluded - {mu}):
            staples += _staples(graph, mu, nu, V[mu, excluded | {nu}], V[nu, excluded | {mu}])
        pieces.append([linear(graph.sum(staples), w[0]), *([linear(U[mu], w[1])] if U else [])])
    return [Output(Layout(Kind.MATRICES, len(pieces)), pieces)]
