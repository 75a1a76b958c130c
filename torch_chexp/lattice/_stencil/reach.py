"""How far from its site a graph reads, which is how deep its halos must be."""

from collections.abc import Iterable

from .graph import HERE, Graph, Node, Offset, Output, Term, plus

_Box = tuple[Offset, Offset]  # its lowest and its highest corner


def reach_of_inputs(graph: Graph, outputs: list[Output]) -> tuple[tuple[tuple[int, int], ...], ...]:
    """For each input and direction, the sites before and after."""
    boxes: dict[Node | int, _Box] = dict.fromkeys(range(len(graph.inputs)), (HERE, HERE))

    def widen(key: Node | int, box: _Box, offset: Offset) -> None:
        low, high = (plus(corner, offset) for corner in box)
        lowest, highest = boxes.get(key, (low, high))
        boxes[key] = tuple(map(min, low, lowest)), tuple(map(max, high, highest))

    def read(terms: Iterable[Term], box: _Box) -> None:
        for term in terms:
            for x in term.factors:
                widen(x.node, box, x.offset)
            if term.weights:
                widen(term.weights.operand, box, term.weights.offset)

    read((term for _, pieces in outputs for piece in pieces for term in piece), (HERE, HERE))
    for node in reversed(graph.nodes_of(outputs)):
        read(node.terms, boxes[node])
        if node.leaf:
            widen(node.leaf[0], boxes[node], HERE)
    corners = (boxes[k] for k in range(len(graph.inputs)))
    return tuple(tuple((-x[mu], y[mu]) for mu in range(len(graph.extents))) for x, y in corners)
