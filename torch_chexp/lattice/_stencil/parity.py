"""The gradient of a coupling's paths, which it needs only at the sites of one parity.

The plan is one of "weighted_sums".
"""

import functools

from ..._runtime import native
from ..._runtime.native import Sites
from .._fields import Field
from . import plans, programmed
from .derivatives import output_of
from .encoding import Program, encode
from .graph import Graph, Node, Output, Term, Terms, Value
from .plans import Sizes
from .schedule import schedule

SITES = Sites.EVEN, Sites.ODD


def _for_one_parity(graph: Graph, outputs: list[Output], distance: int) -> list[Output]:
    """`outputs` at the sites whose parity differs by `distance` from those where the graph's last
    input is not zero."""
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
    return [output_of(graph, x, (remaining(terms, distance) for terms in y)) for x, y in outputs]


def _with_frozen_links(graph: Graph, outputs: list[Output], active: int | None) -> list[Output]:
    """Adds a further input to the first output, in all directions but the `active` one."""
    (shape, pieces), *others = outputs
    passed_on = [[Term.linear(x)] * (mu != active) for mu, x in enumerate(graph.add_input(shape))]
    sums = [terms + further for terms, further in zip(pieces, passed_on)]
    return [Output(shape, sums), *others]


@functools.lru_cache(maxsize=256)
def _gradient_launches(
    text: str,
    sizes: tuple[Sizes, ...],
    extents: tuple[int, ...],
    n: int,
    direction: int,
    parity: int,
    on_cpu: bool,
) -> list[tuple[list[Program], int, Sites]]:
    schedules = []
    for distance in parity, 1 - parity:  # of the even and the odd sites
        graph, outputs = plans.read(text).build(sizes, extents, n)
        outputs = _for_one_parity(graph, outputs, distance)
        outputs = _with_frozen_links(graph, outputs, None if distance else direction)
        schedules.append(schedule(graph, outputs))
    # One launch moves the links into lanes only once. On a GPU its threads would diverge.
    if on_cpu and not any(stored for _, stored in schedules):
        return [([encode([passes[0] for passes, _ in schedules], extents, set())], 0, Sites.PAIRED)]
    return [
        ([encode([each], extents, set()) for each in passes], stored, sites)
        for (passes, stored), sites in zip(schedules, SITES)
    ]


def fill_gradients(
    plan: str, inputs: list[Field], G: Field, results: list[Field], direction: int, parity: int
) -> None:
    """For a gradient's plan, whose last input counts as zero at the other parity. The gradient in
    the links also gets G, except at the active ones."""
    operands, on_cpu = programmed.numbered([*inputs, G], results), native.is_for_cpu(G.tensor)
    launches = _gradient_launches(plan, *programmed.problem(inputs), direction, parity, on_cpu)
    for passes, stored, sites in launches:
        programmed.run_passes(passes, stored, operands, G.d, sites)
