"""The derivatives of a graph, which are graphs again: sums of terms with one factor replaced.

A factor that was read at x + offset gets its gradient from the site x - offset, so each site only
gathers. The direction or the incoming gradient becomes the graph's last input.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

from .graph import Graph, Node, Numbers, Operand, Operation, Output, Term, Terms, Value, opposite

_Incoming = Value | Numbers | None  # None is the number one


def output_of(graph: Graph, shape: Operand, pieces: Iterable[Iterable[Term]]) -> Output:
    return Output(shape, [list(terms) or [graph.zero(shape)] for terms in pieces])


def _without_constant(term: Term) -> Term:
    if term.operation is Operation.DEFICITS:
        return term._replace(operation=Operation.OVERLAPS, scale=-term.scale)
    return term


def tangents(graph: Graph, outputs: list[Output], operand: int) -> list[Output]:
    """The changes of `outputs` along a direction of that input."""
    nodes, direction = graph.nodes_of(outputs), graph.add_input(graph.inputs[operand])
    changes: dict[Node, Value] = {}

    def changed(terms: Collection[Term]) -> Iterator[Term]:
        for term in map(_without_constant, terms):
            if term.weights and term.weights.operand == operand:
                yield term._replace(weights=term.weights._replace(operand=len(graph.inputs) - 1))
            for k, x in enumerate(term.factors):
                if change := changes.get(x.node):
                    change = (change.H if x.adjoint else change).at(x.offset)
                    yield term._replace(factors=(*term.factors[:k], change, *term.factors[k + 1 :]))

    for node in nodes:
        if node.leaf and node.leaf[0] == operand:
            changes[node] = direction[node.leaf[1]]
        elif terms := list(changed(node.terms)):
            changes[node] = graph.sum(terms)
    return [output_of(graph, shape, map(changed, pieces)) for shape, pieces in outputs]


def _gradients_of_factors(term: Term, G: _Incoming) -> tuple[Term, ...]:
    if not isinstance(G, Value):
        a, b = term.factors
        return Term.linear(b, G, term.scale), Term.linear(a, G and G.H, term.scale)
    if term.operation is Operation.PRODUCT:
        a, b = term.factors
        return Term.product(G, b.H), Term.product(a.H, G)
    return (Term.linear(G, term.weights and term.weights.H, term.scale),)


def _gradient_of_weights(term: Term, w: Numbers, G: Value) -> Term:
    (a,) = term.factors
    if w.transposed != w.conjugated:
        a, G = a.H, G.H  # the overlap of adjoints is the conjugate one
    left, right = (a, G) if w.transposed else (G, a)
    return Term.overlaps(left, right, term.scale).at(opposite(w.offset))


def gradients(graph: Graph, output: Output, wanted: list[int]) -> list[Output]:
    """Those of Re <G, output> in the `wanted` inputs."""
    return pulled_back(graph, output, graph.add_input(output.shape), wanted)


def pulled_back(
    graph: Graph, output: Output, incoming: Sequence[_Incoming], wanted: list[int]
) -> list[Output]:
    """The same for given pieces of G."""
    nodes = graph.nodes_of([output])
    results = {k: [Terms() for _ in range(graph.inputs[k].pieces)] for k in wanted}
    varying: set[Node] = set()
    for node in nodes:
        if (node.leaf and node.leaf[0] in wanted) or any(
            (term.weights and term.weights.operand in wanted)
            or any(x.node in varying for x in term.factors)
            for term in node.terms
        ):
            varying.add(node)
    # The shares of each node's gradient, by a common factor that they still lack. Carrying that to
    # the inputs applies it once, instead of at each site that a share is needed from.
    received: defaultdict[Node, dict[Numbers | None, Terms]] = defaultdict(dict)

    def pull_back(terms: Collection[Term], G: _Incoming, lacking: Numbers | None = None) -> None:
        for term in map(_without_constant, terms):
            for x, share in zip(term.factors, _gradients_of_factors(term, G)):
                if x.node not in varying:
                    continue
                share, factor = (share.H if x.adjoint else share).at(opposite(x.offset)), lacking
                if not lacking and share.weights and share.weights.is_common_factor:
                    share, factor = share._replace(weights=None), share.weights
                received[x.node].setdefault(factor, []).append(share)
            if (w := term.weights) and w.operand in wanted:
                assert isinstance(G, Value)
                whole = graph.sum([Term.linear(G, lacking)])
                results[w.operand][w.piece].append(_gradient_of_weights(term, w, whole))

    def whole_shares(node: Node) -> Terms:
        shares = received[node].items()
        return [x for w, xs in shares for x in ([Term.linear(graph.sum(xs), w)] if w else xs)]

    for piece, G in zip(output.pieces, incoming):
        pull_back(piece, G)
    for node in reversed(nodes):
        if node not in received:
            continue
        if node.leaf:
            results[node.leaf[0]][node.leaf[1]] = whole_shares(node)
        elif len(received[node]) == 1:
            ((factor, terms),) = received[node].items()
            pull_back(node.terms, graph.sum(terms), factor)
        else:
            pull_back(node.terms, graph.sum(whole_shares(node)))
    return [output_of(graph, graph.inputs[k], results[k]) for k in wanted]
