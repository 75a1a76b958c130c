"""Cuts the passes of a formula into kernels that each compile in seconds.

A kernel's source holds the formula and its numbers of channels, but no extent or batch.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ..graph import Graph, Node, Operation, Term, Value
from ..schedule import FIRST_OUTPUT, Work
from .writer import Share, write

# In products of 3 x 3 matrices that stand in the code. The interpreter takes any larger formula.
MOST_IN_KERNEL, MOST_IN_FORMULA = 100, 2000
_DEEPEST = 100  # for the writer's recursion

_SOURCE = """#include "cuda/formula.cuh"
namespace chexp::CHEXP_TARGET {{
struct Formula : FormulaTraits {{
static constexpr bool takes_parity = {takes_parity};
template <class T, class S, class IO>
static CHEXP_INLINE void run(S, IO& io) {{
using V = Real<T>;
using Square = Block<T, S::capacity, S::capacity>;
using Column = Block<T, S::capacity, 1>;
using Number = Block<T, 1, 1>;
{body}
}}
}};
using Kernels = KernelList<Formula>;
}}
"""


@dataclass(frozen=True)
class Kernel:
    """Two with one source are the same, and only their views of the operands differ."""

    source: str
    # Each is an operand of schedule.py, from some block on. The first input gives N.
    inputs: dict[int, int] = field(compare=False)
    outputs: dict[int, int] = field(compare=False)
    to_copy: set[int] = field(compare=False)
    # What it computes, for its trial.
    graph: Graph = field(compare=False)
    work: Work = field(compare=False)
    shares: Sequence[Share] = field(compare=False)
    takes_parity: bool = field(compare=False)


class _TooLarge(Exception):
    pass


class _Sizes:
    """Of the code, if nothing could be kept in registers for a second use but within one term."""

    def __init__(self, work: Work, n: int) -> None:
        self._work, self._unit, self._known = work, max(n / 3, 1) ** 3, dict[Node, float]()

    def of_value(self, x: Value, depth: int = 0) -> float:
        if self._work.place_of(x):
            return 0
        if depth > _DEEPEST:
            raise _TooLarge
        if x.node not in self._known:
            self._known[x.node] = sum(self.of_term(term, depth + 1) for term in x.node.terms)
        return self._known[x.node]

    def of_term(self, term: Term, depth: int = 0) -> float:
        own = self._unit * (1 if term.operation is Operation.PRODUCT else 1 / 2)
        return own * min(term.width, 4) + sum(self.of_value(x, depth) for x in term.factors)


def _halves(term: Term, sizes: _Sizes, graph: Graph) -> list[Term]:
    """Two terms with this sum, as a term is linear in each factor."""
    k = max(range(len(term.factors)), key=lambda k: sizes.of_value(term.factors[k]), default=0)
    if not (term.factors and sizes.of_value(x := term.factors[k])):
        raise _TooLarge
    terms = list(x.node.terms) if len(x.node.terms) > 1 else _halves(x.node.terms[0], sizes, graph)
    parts = (graph.sum(some) for some in (terms[: len(terms) // 2], terms[len(terms) // 2 :]))
    factors = [(part.H if x.adjoint else part).at(x.offset) for part in parts]
    first, second = (
        term._replace(factors=(*term.factors[:k], y, *term.factors[k + 1 :])) for y in factors
    )
    if term.operation is Operation.DEFICITS:
        second = second._replace(operation=Operation.OVERLAPS, scale=-term.scale)
    return [first, second]


def _cut(work: Work, graph: Graph) -> Iterator[tuple[list[Share], float]]:
    """The shares of each kernel, and its size. A result is cut only if it fills more than one."""
    sizes, shares, used = _Sizes(work, graph.n), list[Share](), 0.0
    for result in work.results:
        left, terms, has_begun = result.terms[::-1], list[Term](), False
        if shares and used + sum(map(sizes.of_term, left)) > MOST_IN_KERNEL:
            yield shares, used
            shares, used = [], 0
        while left:
            if (size := sizes.of_term(term := left.pop())) > MOST_IN_FORMULA:
                raise _TooLarge
            if size > MOST_IN_KERNEL:
                left += _halves(term, sizes, graph)[::-1]
                continue
            if used + size > MOST_IN_KERNEL:
                yield (
                    [*shares, *[Share(result._replace(terms=terms), has_begun)] * bool(terms)],
                    used,
                )
                shares, terms, used, has_begun = [], [], 0, has_begun or bool(terms)
            terms.append(term)
            used += size
        shares.append(Share(result._replace(terms=terms), has_begun))
    yield shares, used


def _kernel(
    graph: Graph, work: Work, shares: list[Share], itemsize: int, takes_parity: bool
) -> Kernel:
    body = write(work, shares, len(graph.extents), graph.n**2 * itemsize)
    firsts: dict[int, int] = {}
    for operand, block in re.findall(r"<(\d+):(\d+)>", body.text):
        firsts[int(operand)] = min(int(block), firsts.get(int(operand), int(block)))
    firsts = dict(sorted(({0: 0} | firsts).items()))
    numbers = {operand: k for k, operand in enumerate(firsts)}
    text = re.sub(r"<(\d+):(\d+)>", lambda x: str(int(x[2]) - firsts[int(x[1])]), body.text)
    text = re.sub(r"\b(?:in|out)(\d+)\b", lambda x: str(numbers[int(x[1])]), text)
    source = _SOURCE.format(body=text, takes_parity=str(takes_parity).lower())
    inputs = {k: first for k, first in firsts.items() if k < FIRST_OUTPUT}
    outputs = {k: first for k, first in firsts.items() if k >= FIRST_OUTPUT}
    return Kernel(source, inputs, outputs, body.to_copy, graph, work, shares, takes_parity)


def kernels_of(
    graph: Graph, passes: list[Work], itemsize: int, takes_parity: bool
) -> list[list[Kernel]] | None:
    """Those of each pass, unless the formula is too large."""
    cuts, total = [list[list[Share]]() for _ in passes], 0.0
    try:
        for work, found in zip(passes, cuts):
            for shares, size in _cut(work, graph):
                found.append(shares)
                # Even the least kernel takes time to compile and to try.
                if (total := total + max(size, MOST_IN_KERNEL / 2)) > MOST_IN_FORMULA:
                    return None
    except _TooLarge:
        return None
    return [
        [_kernel(graph, work, x, itemsize, takes_parity) for x in found]
        for work, found in zip(passes, cuts)
    ]
