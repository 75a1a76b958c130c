"""Drops the terms of a graph that vanish because its last input is zero at every other site."""

from .graph import Graph, Node, Output, Terms, Value


def for_one_parity(graph: Graph, outputs: list[Output], distance: int) -> list[Output]:
    """`outputs` at the sites whose parity differs by `distance` from those where it is not zero."""
    operand = len(graph.inputs) - 1
    # What is left of each node at the sites that are an even or odd distance from there.
    left: dict[tuple[Node, int], Value | None] = {}

    def moved(x: Value, distance: int) -> Value | None:
        found = left[x.node, (distance + sum(x.offset)) % 2]
        return found and (found.H if x.adjoint else found).at(x.offset)

    def remaining(terms: Terms, distance: int) -> Terms:
        factors = [tuple(moved(x, distance) for x in term.factors) for term in terms]
        return [term._replace(factors=x) for term, x in zip(terms, factors) if all(x)]  # type: ignore[arg-type]

    for node in graph.nodes_of(outputs):
        for away in (0, 1):
            if node.terms:
                terms = remaining(list(node.terms), away)
                left[node, away] = graph.sum(terms) if terms else None
            else:
                vanishes = away and node.leaf and node.leaf[0] == operand
                left[node, away] = None if vanishes else Value(node)
    return [
        Output(layout, [remaining(terms, distance) or [graph.zero(layout)] for terms in pieces])
        for layout, pieces in outputs
    ]
