"""Cuts a graph at its calls, such as the exponential, which their own operators compute.

Calls of one function that do not depend on each other form a group, and are the channels of one
field. Each argument of a group is a stage: a plan without calls, whose further inputs are earlier
groups. Every stage and operator has derivatives, and so has the whole.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence

from .._fields import Kind
from .graph import Graph, Node, Operand, Operation, Output, Term, Value

# The inputs are values 0, 1, ..., and each step makes a further one from some of them. It runs the
# stage that its text names, or without a text the call of that number. The last has the results.
Step = tuple[str, int, tuple[int, ...]]


def _is_call(node: Node) -> bool:
    return bool(node.terms) and node.terms[0].operation is Operation.CALL


def _groups(graph: Graph, outputs: list[Output]) -> list[list[Node]]:
    depths: dict[Node, int] = {}
    groups = defaultdict[tuple[int, int], list[Node]](list)
    for node in graph.nodes_of(outputs):
        below = max((depths[x.node] for term in node.terms for x in term.factors), default=0)
        depths[node] = below + _is_call(node)
        if _is_call(node):
            groups[below, node.terms[0].function].append(node)
    return [groups[key] for key in sorted(groups)]


def _argument(group: list[Node], k: int) -> Output:
    pieces = [[Term.linear(node.terms[0].factors[k])] for node in group]
    return Output(Operand(Kind.MATRICES, len(group)), pieces)


def cut(graph: Graph, outputs: list[Output], read: list[int], target: list[int]) -> list[Output]:
    """Makes inputs of the groups `read`. `target` is [group, argument], or [] for the results."""
    groups = _groups(graph, outputs)
    for group in (groups[k] for k in read):
        graph.inputs.append(Operand(Kind.MATRICES, len(group)))
        for piece, node in enumerate(group):
            node.terms, node.leaf = (), (len(graph.inputs) - 1, piece)
    return [_argument(groups[target[0]], target[1])] if target else outputs


def _calls_under(terms: Iterable[Term]) -> set[Node]:
    seen, left = set[Node](), [x.node for term in terms for x in term.factors]
    while left:
        if (node := left.pop()) not in seen:
            seen.add(node)
            left += [x.node for term in node.terms * (not _is_call(node)) for x in term.factors]
    return set(filter(_is_call, seen))


def steps_of(graph: Graph, outputs: list[Output]) -> tuple[Step, ...]:
    groups, count, steps = _groups(graph, outputs), len(graph.inputs), list[Step]()
    of_groups: list[int] = []
    known: dict[object, int] = {}  # the value that holds such pieces

    def key(pieces: Iterable[Sequence[Term]]) -> object:
        return tuple(map(tuple, pieces))

    def remember(nodes: Iterable[Node], value: int) -> None:
        known[key([Term.linear(Value(x))] for x in nodes)] = value

    def stage(wanted: list[Output], target: list[int]) -> int:
        calls = _calls_under(term for _, pieces in wanted for piece in pieces for term in piece)
        read = [k for k, group in enumerate(groups) if calls.intersection(group)]
        text = json.dumps(["stage", read, target, wanted[0].shape.pieces])
        steps.append((text, 0, (*range(count), *(of_groups[k] for k in read))))
        return count + len(steps) - 1

    for k in range(count):
        remember((x for x in graph.nodes if x.leaf and x.leaf[0] == k), k)
    for number, group in enumerate(groups):
        arguments = []
        for k in range(len(group[0].terms[0].factors)):
            if (pieces := key((argument := _argument(group, k)).pieces)) not in known:
                known[pieces] = stage([argument], [number, k])
            arguments.append(known[pieces])
        steps.append(("", group[0].terms[0].function, tuple(arguments)))
        of_groups.append(count + len(steps) - 1)
        remember(group, of_groups[-1])
    if not steps or len(outputs) > 1 or known.get(key(outputs[0].pieces)) != of_groups[-1]:
        stage(outputs, [])
    return tuple(steps)
