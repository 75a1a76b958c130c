"""Formulas as graphs. A node is a field, the sum of its terms, and equal nodes exist once.

A node holds `width` matrices or vectors at each site, so a graph need not grow with the channels.
"""

import enum
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._fields import Kind

Offset = tuple[int, ...]
HERE: Offset = (0, 0, 0, 0)


def step(mu: int, count: int = 1) -> Offset:
    return (*HERE[:mu], count, *HERE[mu + 1 :])


def plus(a: Offset, b: Offset) -> Offset:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


def opposite(a: Offset) -> Offset:
    return -a[0], -a[1], -a[2], -a[3]


class Operand(NamedTuple):
    """It is cut into pieces, each `rows` matrices or vectors, or `rows` x `columns` numbers.

    As a result, weights are summed over the sites.
    """

    kind: Kind
    pieces: int
    rows: int = 1
    columns: int = 1
    is_real: bool = False  # so that conjugating changes nothing

    @property
    def has_nodes(self) -> bool:
        return self.kind in (Kind.MATRICES, Kind.VECTORS)

    @property
    def sizes(self) -> tuple[int, ...]:
        if self.kind is Kind.WEIGHTS:
            return self.rows, self.pieces, self.columns
        return (self.pieces * self.rows,)


@dataclass(eq=False, slots=True)
class Node:
    index: int  # larger than those of its factors
    width: int
    terms: tuple["Term", ...] = ()
    leaf: tuple[int, int] | None = None  # the input and the piece that it is
    is_vector: bool = False  # a column; only an adjoint is a row


class Value(NamedTuple):
    """A node at x + offset, or the adjoint of that."""

    node: Node
    offset: Offset = HERE
    adjoint: bool = False

    @property
    def H(self) -> "Value":
        return Value(self.node, self.offset, not self.adjoint)

    def at(self, offset: Offset) -> "Value":
        return Value(self.node, plus(self.offset, offset), self.adjoint)


class Numbers(NamedTuple):
    """A piece of an input, as a matrix that mixes channels."""

    operand: int
    piece: int
    shape: Operand
    offset: Offset = HERE
    transposed: bool = False
    conjugated: bool = False

    @property
    def H(self) -> "Numbers":
        if self.is_common_factor:
            return self
        return self.conjugate()._replace(transposed=not self.transposed)

    @property
    def is_common_factor(self) -> bool:
        """Whether it is one real number for all sites, which commutes with every operation."""
        kind, _, rows, columns, is_real = self.shape
        return kind is Kind.WEIGHTS and is_real and rows == columns == 1

    def conjugate(self) -> "Numbers":
        return self if self.shape.is_real else self._replace(conjugated=not self.conjugated)

    def at(self, offset: Offset) -> "Numbers":
        if self.shape.kind is Kind.WEIGHTS:
            return self
        return self._replace(offset=plus(self.offset, offset))


class Operation(enum.Enum):
    """For factors (a, b) or (a,), whose matrices are a[k] and b[k]."""

    IDENTITY = enum.auto()
    PRODUCT = enum.auto()  # a b[k] or a[k] b; if both are wide, the sum of a[k] b[k]
    LINEAR = enum.auto()  # a[k], or with weights the sum over c of w[k, c] a[c]
    OVERLAPS = enum.auto()  # the numbers [k, c] = tr(b[c]^H a[k])
    DEFICITS = enum.auto()  # N less those
    CALL = enum.auto()  # a function of the factors at this site; see stages.py


class Term(NamedTuple):
    operation: Operation
    factors: tuple[Value, ...] = ()
    weights: Numbers | None = None
    scale: float = 1.0  # a product has none
    function: int = 0  # which of the formula's calls

    @property
    def makes_vectors(self) -> bool:
        """A matrix times a vector, or a linear map of vectors."""
        kinds = [x.node.is_vector for x in self.factors]
        return kinds in ([True], [False, True])

    @property
    def width(self) -> int:
        if w := self.weights:
            return w.shape.columns if w.transposed else w.shape.rows
        widths = [x.node.width for x in self.factors]
        if self.operation is Operation.PRODUCT:
            return 1 if widths[0] == widths[1] else max(widths)
        return widths[0] if widths else 1

    @property
    def is_alias(self) -> bool:
        return self.operation is Operation.LINEAR and not self.weights and self.scale == 1

    @property
    def H(self) -> "Term":
        w = self.weights and self.weights.conjugate()
        return Term(self.operation, tuple(x.H for x in self.factors[::-1]), w, self.scale)

    def at(self, offset: Offset) -> "Term":
        if offset == HERE:
            return self
        factors = tuple(x.at(offset) for x in self.factors)
        return Term(self.operation, factors, self.weights and self.weights.at(offset), self.scale)

    @staticmethod
    def product(a: Value, b: Value) -> "Term":
        return Term(Operation.PRODUCT, (a, b))

    @staticmethod
    def linear(a: Value, weights: Numbers | None = None, scale: float = 1.0) -> "Term":
        return Term(Operation.LINEAR, (a,), weights, scale)

    @staticmethod
    def overlaps(a: Value, b: Value, scale: float = 1.0) -> "Term":
        return Term(Operation.OVERLAPS, (a, b), None, scale)


Terms = list[Term]


class Output(NamedTuple):
    shape: Operand
    pieces: list[Terms]


class Graph:
    def __init__(self, extents: tuple[int, ...], n: int, calls: Sequence[object] = ()) -> None:
        self.extents, self.n, self.calls = extents, n, calls
        self.depends_on_extents = False
        self.inputs: list[Operand] = []
        self.nodes: list[Node] = []
        self._known: dict[object, Node] = {}
        self.identity = self.sum([Term(Operation.IDENTITY)])

    def _node(
        self,
        width: int,
        terms: tuple[Term, ...] = (),
        leaf: tuple[int, int] | None = None,
        is_vector: bool = False,
    ) -> Node:
        node = self._known.get(key := (width, terms, leaf, is_vector))
        if node is None:
            node = self._known[key] = Node(len(self.nodes), width, terms, leaf, is_vector)
            self.nodes.append(node)
        return node

    def add_input(self, shape: Operand) -> list[Any]:
        """Its pieces: a Value or Numbers for each."""
        operand, pieces = len(self.inputs), range(shape.pieces)
        self.inputs.append(shape)
        if not shape.has_nodes:
            return [Numbers(operand, piece, shape) for piece in pieces]
        is_vector = shape.kind is Kind.VECTORS
        return [Value(self._node(shape.rows, (), (operand, piece), is_vector)) for piece in pieces]

    def zero(self, shape: Operand) -> Term:
        """A piece of such an operand."""
        if shape.has_nodes:
            return Term.linear(Value(self._node(shape.rows, is_vector=shape.kind is Kind.VECTORS)))
        return Term.overlaps(Value(self._node(shape.rows)), Value(self._node(shape.columns)))

    def call(self, function: int, arguments: tuple[Value, ...]) -> Value:
        return Value(self._node(1, (Term(Operation.CALL, arguments, function=function),)))

    def sum(self, terms: Iterable[Term]) -> Value:
        first, *others = terms
        if first.is_alias and not others:
            return first.factors[0]
        # Sums that differ by a translation are one node.
        origin = first.factors[0].offset if first.factors else HERE
        moved = tuple(term.at(opposite(origin)) for term in (first, *others))
        return Value(self._node(first.width, moved, is_vector=first.makes_vectors), origin)

    def times(self, a: Value, b: Value) -> Value:
        if self.identity.node in (a.node, b.node):
            return b if a.node is self.identity.node else a
        return self.sum([Term.product(a, b)])

    def nodes_of(self, outputs: list[Output]) -> list[Node]:
        """Those that `outputs` need, each after its factors."""
        terms = (term for output in outputs for piece in output.pieces for term in piece)
        needed = {x.node for term in terms for x in term.factors}
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(x.node for term in node.terms for x in term.factors)
        return [node for node in self.nodes if node in needed]
