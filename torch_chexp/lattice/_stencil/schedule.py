"""Orders a graph into passes over the lattice, and each pass into tasks for one site.

A site computes each node that it needs once, also those of its neighbours. That is cheaper than
storing fields, but would take time L^2 for the gradient of a path of length L. So a node that is
dear and needed from several sites is stored by an earlier pass.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from .graph import HERE, Graph, Node, Offset, Operand, Operation, Output, Term, Terms, Value, plus

# Operands other than the inputs, which count from zero.
STORED, FIRST_OUTPUT, TO_STORE, SLOTS = 100, 101, 200, 255
# Storing a matrix and reading it back takes about as long as this many products.
_COST_OF_STORING = 10

Located = tuple[Node, Offset]


class Place(NamedTuple):
    operand: int
    block: int
    offset: Offset = HERE


class Task(NamedTuple):
    term: Term
    factors: list[Place]
    target: Place
    accumulates: bool
    shape: Operand | None  # that of an output of numbers
    is_vector: bool = False  # for a term without factors


class Result(NamedTuple):
    terms: Terms
    width: int
    place: Place
    shape: Operand | None = None  # that of an output of numbers


class Work(NamedTuple):
    """What a pass makes, and the blocks of the nodes that earlier passes have stored."""

    results: list[Result]
    blocks: dict[Node, int]

    def place_of(self, x: Value) -> Place | None:
        """Unless the pass must compute it."""
        if x.node.leaf:
            return Place(x.node.leaf[0], x.node.leaf[1] * x.node.width, x.offset)
        return Place(STORED, self.blocks[x.node], x.offset) if x.node in self.blocks else None


class Pass(NamedTuple):
    tasks: list[Task]
    slots: int


class _Blocks:
    """Hands out blocks, and takes them back for the next that is as wide."""

    def __init__(self) -> None:
        self.size, self._free = 0, defaultdict[int, list[int]](list)

    def take(self, width: int) -> int:
        if self._free[width]:
            return self._free[width].pop()
        self.size += width
        return self.size - width

    def release(self, block: int, width: int) -> None:
        self._free[width].append(block)


def _cost(node: Node, depth: int = 3) -> float:
    """In products, of the node and the first few levels below it."""
    total = 0.0
    for term in node.terms if depth else ():
        share = 1 if term.operation is Operation.PRODUCT else 1 / 3
        total += share * max((x.node.width for x in term.factors), default=1)
        total += sum(_cost(x.node, depth - 1) for x in term.factors)
        if total > _COST_OF_STORING:
            break
    return total


def _choose_stored(graph: Graph, outputs: list[Output]) -> dict[Node, tuple[int, int]]:
    """The pass that stores each such node and the last that reads it, counted from the end."""
    demands: defaultdict[Node, set[tuple[int, Offset]]] = defaultdict(set)

    def demand(terms: Iterable[Term], where: set[tuple[int, Offset]]) -> None:
        for x in (x for term in terms for x in term.factors):
            demands[x.node].update((level, plus(offset, x.offset)) for level, offset in where)

    stored = {}
    demand((term for _, pieces in outputs for piece in pieces for term in piece), {(0, HERE)})
    for node in reversed(graph.nodes_of(outputs)):
        where = demands.pop(node)
        # Channels are never stored: they would take more memory than inputs and results together.
        is_matrix = node.width == 1 and not node.is_vector
        if is_matrix and (len(where) - 1) * _cost(node) > _COST_OF_STORING:
            levels = [level for level, _ in where]
            stored[node] = max(levels) + 1, min(levels)
            where = {(max(levels) + 1, HERE)}
        demand(node.terms, where)
    return stored


class _Sum:
    """A node at one offset, or a piece of a result, while its pass is being ordered."""

    def __init__(
        self,
        terms: Iterable[Term],
        width: int,
        place: Place | None,
        shape: Operand | None = None,
        is_vector: bool = False,
    ) -> None:
        self.terms = list(terms) or [Term(Operation.IDENTITY, scale=0.0)]
        self.width, self.place, self.shape, self.is_vector = width, place, shape, is_vector
        self.is_result = place is not None
        self.pending = dict.fromkeys(range(len(self.terms)))  # the terms still to be added
        self.factors: list[list[_Sum | Place]] = []
        self.readers: list[tuple[_Sum, int]] = []
        self.reads_left = 0

    def lacks(self, term: int) -> "_Sum | None":
        return next((x for x in self.factors[term] if isinstance(x, _Sum) and x.pending), None)


class _PassBuilder:
    def __init__(self, work: Work, n: int) -> None:
        self._n, self._in_memory = n, work.place_of
        self._sums: dict[Located, _Sum] = {}
        self._results: list[_Sum] = []
        self._tasks: list[Task] = []
        self._slots = _Blocks()
        for result in work.results:
            self._add_result(*result)

    def _add_result(self, terms: Terms, width: int, place: Place, shape: Operand | None) -> None:
        x = terms[0].factors[0] if len(terms) == 1 and terms[0].is_alias else None
        if x and not (x.adjoint or self._in_memory(x) or (x.node, x.offset) in self._sums):
            # The node is made in the result, and read from there.
            moved = (term.at(x.offset) for term in x.node.terms)
            result = _Sum(moved, width, place, None, x.node.is_vector)
            self._sums[x.node, x.offset] = result
        else:
            result = _Sum(terms, width, place, shape)
        self._results.append(result)

    def finish(self) -> Pass:
        self._connect()
        stack = self._results[::-1]
        while stack:
            if not (top := stack[-1]).pending:
                stack.pop()
            elif lacking := top.lacks(term := next(iter(top.pending))):
                stack.append(lacking)
            else:
                self._add_with_readers(top, term)
        return Pass(self._tasks, self._slots.size)

    def _connect(self) -> None:
        sums = list(self._results)
        for reader in sums:  # which grows
            for k, term in enumerate(reader.terms):
                reader.factors.append([])
                for x in term.factors:
                    found = self._in_memory(x) or self._sums.get((x.node, x.offset))
                    if found is None:
                        terms = (t.at(x.offset) for t in x.node.terms)
                        found = _Sum(terms, x.node.width, None, None, x.node.is_vector)
                        self._sums[x.node, x.offset] = found
                        sums.append(found)
                    if isinstance(found, _Sum):
                        found.readers.append((reader, k))
                        found.reads_left += 1
                    reader.factors[k].append(found)

    def _add_with_readers(self, total: _Sum, term: int) -> None:
        """Results take what is ready for them at once, which frees its slots early."""
        self._add(total, term)
        for reader, k in () if total.pending else total.readers:
            # Numbers keep their order, and so their bits in any plan that makes them.
            is_due = k == next(iter(reader.pending), None) if reader.shape else k in reader.pending
            if reader.is_result and is_due and not reader.lacks(k):
                self._add(reader, k)

    def _in_slots(self, x: _Sum) -> tuple[int, int]:
        """How many it takes, and how many of its blocks fit into one."""
        each = self._n if x.is_vector else 1
        return -(-x.width // each), each

    def _add(self, total: _Sum, term: int) -> None:
        if not total.place:
            slots, each = self._in_slots(total)
            total.place = Place(SLOTS, self._slots.take(slots) * each)
        accumulates = len(total.pending) < len(total.terms)
        del total.pending[term]
        places = []
        for x in total.factors[term]:
            place = x.place if isinstance(x, _Sum) else x
            assert place
            places.append(place)
            if isinstance(x, _Sum) and not x.is_result:
                x.reads_left -= 1
                if not x.reads_left:
                    slots, each = self._in_slots(x)
                    self._slots.release(place.block // each, slots)
        term_ = total.terms[term]
        if term_.operation is not Operation.IDENTITY:
            self._tasks.append(Task(term_, places, total.place, accumulates, total.shape))
            return
        for k in range(total.width):
            target = total.place._replace(block=total.place.block + k)
            self._tasks.append(Task(term_, places, target, accumulates, None, total.is_vector))


def divide(graph: Graph, outputs: list[Output]) -> tuple[list[Work], int]:
    """The passes in order, and the matrices at each site that they store for each other."""
    stored = _choose_stored(graph, outputs)
    made, spent = defaultdict[int, list[Node]](list), defaultdict[int, list[Node]](list)
    for node, (first, last) in stored.items():
        made[first].append(node)
        spent[last].append(node)
    passes, blocks_to_store, blocks = [], _Blocks(), dict[Node, int]()
    for level in sorted(made, reverse=True):
        new = {node: blocks_to_store.take(1) for node in made[level]}
        results = [Result(list(x.terms), 1, Place(TO_STORE, block)) for x, block in new.items()]
        passes.append(Work(results, dict(blocks)))
        blocks |= new
        for node in spent[level]:
            blocks_to_store.release(blocks.pop(node), 1)

    results = []
    for k, (shape, pieces) in enumerate(outputs):
        each, numbers = (shape.rows, None) if shape.has_nodes else (shape.columns, shape)
        for piece, terms in enumerate(pieces):
            results.append(
                Result(terms, shape.rows, Place(FIRST_OUTPUT + k, piece * each), numbers)
            )
    return [*passes, Work(results, blocks)], blocks_to_store.size


def ordered(work: Work, n: int) -> Pass:
    return _PassBuilder(work, n).finish()


def schedule(graph: Graph, outputs: list[Output]) -> tuple[list[Pass], int]:
    """As `divide`, with the tasks of each pass."""
    passes, stored = divide(graph, outputs)
    return [ordered(work, graph.n) for work in passes], stored
