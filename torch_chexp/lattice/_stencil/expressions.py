"""The terms in which formulas are written: `U[mu] @ psi.at(step(mu))` is U_mu(x) psi(x + mu)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from ..._runtime.checks import DomainError, misfit
from .._fields import Kind
from .derivatives import pulled_back
from .graph import Graph, Numbers, Offset, Operand, Operation, Output, Term, Terms, Value
from .words import Products, end_of, word_of

Path = Iterable[Sequence[int]]


class Expression:
    """A matrix, vector or number at each site, or one for each of its channels.

    It is a sum of terms, which are added up as they are made. As a factor it becomes a node of the
    graph, which is computed once however often it is used. A product pairs one channel with each.
    """

    def __init__(self, graph: Graph, terms: Terms | Value) -> None:
        self.graph, self.terms = graph, [Term.linear(terms)] if isinstance(terms, Value) else terms

    @property
    def value(self) -> Value:
        return self.graph.sum(self.terms)

    @property
    def is_vector(self) -> bool:
        return self.terms[0].makes_vectors

    @property
    def H(self) -> "Expression":
        return Expression(self.graph, self.value.H)

    def shared(self) -> "Expression":
        """The same, computed once even if it is a term of several sums."""
        return Expression(self.graph, self.value)

    def at(self, offset: Offset) -> "Expression":
        return Expression(self.graph, [term.at(offset) for term in self.terms])

    def __matmul__(self, other: "Expression") -> "Expression":
        a, b = self.value, other.value
        if self.graph.identity.node in (a.node, b.node):
            return Expression(self.graph, self.graph.times(a, b))
        return Expression(self.graph, [Term.product(a, b)])

    def __add__(self, other: "Expression") -> "Expression":
        return Expression(self.graph, self.terms + other.terms)

    def __sub__(self, other: "Expression") -> "Expression":
        return self + -1 * other

    def __rmul__(self, factor: float | Numbers) -> "Expression":
        """Weights mix the channels."""
        if isinstance(factor, Numbers):
            if factor.shape.columns != self.value.node.width:
                raise misfit("path_sums")
            return Expression(self.graph, [Term.linear(self.value, factor)])
        if len(self.terms) > 1 or self.terms[0].operation is Operation.PRODUCT:
            return factor * self.shared()
        return Expression(self.graph, [self.terms[0]._replace(scale=self.terms[0].scale * factor)])

    @staticmethod
    def sum(parts: Iterable["Expression"]) -> "Expression":
        first, *others = parts
        return Expression(first.graph, [term for x in (first, *others) for term in x.terms])


def overlap(a: Expression, b: Expression) -> Expression:
    """tr(a b^H)"""
    return Expression(a.graph, [Term.overlaps(a.value, b.value)])


def deficit(a: Expression, b: Expression) -> Expression:
    """N - tr(a b^H)"""
    return Expression(a.graph, [Term(Operation.DEFICITS, (a.value, b.value))])


def at_each_site(function: Callable[..., Any], *arguments: Expression) -> Expression:
    """An operator of single matrices, which is among the formula's `calls`, for one channel."""
    graph = arguments[0].graph
    values = tuple(x.value for x in arguments)
    assert all(x.node.width == 1 and not x.node.is_vector for x in values)
    return Expression(graph, graph.call(graph.calls.index(function), values))


def displacement(path: Path) -> Offset:
    return end_of(word_of(path))


class Links:
    """A gauge field, as the sequence of its directions."""

    def __init__(self, graph: Graph, pieces: list[Value]) -> None:
        self._graph, self._pieces, self._products = graph, pieces, Products(graph, pieces)
        self.n = graph.n

    def extent(self, mu: int) -> int:
        """A GPU interprets a formula that asks, since it would compile anew for each lattice."""
        self._graph.depends_on_extents = True
        return self._graph.extents[mu]

    def __len__(self) -> int:
        return len(self._pieces)

    def __getitem__(self, mu: int) -> Expression:
        return Expression(self._graph, self._pieces[mu])

    def __iter__(self) -> Iterator[Expression]:
        return (self[mu] for mu in range(len(self)))

    def along(self, paths: Sequence[Path]) -> list[Expression]:
        """The product along each path. They share their common parts."""
        words = list(map(word_of, paths))
        found = {word: self._products.along(word) for word in sorted(words, key=len)}
        return [Expression(self._graph, found[word]) for word in words]

    def sums_along(self, groups: Sequence[Sequence[Path]]) -> list[Expression]:
        """The sum over each group of paths."""
        self.along([path for paths in groups for path in paths])
        return [self._sum([x.value for x in self.along(paths)]) for paths in groups]

    def _sum(self, values: list[Value]) -> Expression:
        """A product that is not needed by itself is added as it is made."""
        terms = []
        for x in values:
            is_added = x.node.terms and len(values) > 1
            term = x.node.terms[0] if is_added else Term.linear(Value(x.node))
            terms.append((term.H if x.adjoint else term).at(x.offset))
        return Expression(self._graph, terms)

    def traces(self, loops: Sequence[Path]) -> list[Expression]:
        words = list(map(word_of, loops))
        extents = self._graph.extents
        if any(x % extent for word in words for x, extent in zip(end_of(word), extents)):
            raise DomainError(
                f"torch_chexp::path_sums: a loop does not close on the lattice {extents}; use "
                "the extents that the program was made for"
            )
        # The halves of long loops often close the short ones too.
        found = {x: self._products.halves(x) for x in sorted(words, key=len, reverse=True)}
        return [Expression(self._graph, [Term.overlaps(*found[word])]) for word in words]

    def gradient_of(self, total: Expression) -> list[Expression]:
        """For each direction, that of the real part of a number's sum over all sites."""
        output = Output(Operand(Kind.WEIGHTS, 1), [total.terms])
        ((_, pieces),) = pulled_back(self._graph, output, [None], wanted=[0])
        return [Expression(self._graph, terms) for terms in pieces]
