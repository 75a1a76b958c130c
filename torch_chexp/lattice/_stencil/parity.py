"""The gradient of a coupling's paths, which it needs only at the sites of one parity.

The plan is one of "weighted_sums".
"""

import functools
from collections.abc import Iterator

from ..._runtime import native
from ..._runtime.native import Sites
from .._fields import Field
from . import plans, programmed
from .derivatives import output_of
from .encoding import Program, encode
from .gpu.passes import Copies, Passes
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


_Problem = tuple[str, tuple[Sizes, ...], tuple[int, ...], int, int, int]


def _graphs(problem: _Problem) -> Iterator[tuple[Graph, list[Output]]]:
    """Of the even and the odd sites."""
    text, sizes, extents, n, direction, parity = problem
    for distance in parity, 1 - parity:
        graph, outputs = plans.read(text).build(sizes, extents, n)
        outputs = _for_one_parity(graph, outputs, distance)
        yield graph, _with_frozen_links(graph, outputs, None if distance else direction)


@functools.lru_cache(maxsize=256)
def _on_cpu(problem: _Problem) -> list[tuple[list[Program], int, Sites]]:
    schedules, extents = [schedule(*x) for x in _graphs(problem)], problem[2]
    # One launch moves the links into lanes only once. On a GPU its threads would diverge.
    if not any(stored for _, stored in schedules):
        return [([encode([passes[0] for passes, _ in schedules], extents, set())], 0, Sites.PAIRED)]
    return [
        ([encode([each], extents, set()) for each in passes], stored, sites)
        for (passes, stored), sites in zip(schedules, SITES)
    ]


@functools.lru_cache(maxsize=256)
def _on_gpu(problem: _Problem, itemsize: int) -> list[Passes]:
    return [Passes(*x, itemsize, sites) for x, sites in zip(_graphs(problem), SITES)]


def fill_gradients(
    plan: str, inputs: list[Field], G: Field, results: list[Field], direction: int, parity: int
) -> None:
    """For a gradient's plan, whose last input counts as zero at the other parity. The gradient in
    the links also gets G, except at the active ones."""
    operands = programmed.numbered([*inputs, G], results)
    problem = plan, *programmed.problem(inputs), direction, parity
    if native.is_for_cpu(G.tensor):
        for programs, stored, sites in _on_cpu(problem):
            programmed.run_passes(programs, stored, operands, G.d, sites)
        return
    copies = Copies()
    for passes in _on_gpu(problem, G.tensor.element_size()):
        passes.run(operands, copies)
