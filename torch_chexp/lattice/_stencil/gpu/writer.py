"""Writes sums of terms as the straight-line code of one site, in the terms of cuda/formula.cuh.

All values are in registers, of which a thread has enough for a few matrices. So a node is computed
where it is needed, and again later unless there was room to keep it. Channels are loops, and each
round takes a group of them, which share what they read.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ..graph import Node, Numbers, Offset, Operation, Term, Value
from ..schedule import Result, Work

# Of a thread's 255, those that the compiler does not need for addresses and a product's rows.
_REGISTERS = 184
_MOST_IN_GROUP = 4
# An input that is read more often than this is worth a copy with its sites fastest.
_MOST_STAGED_READS = 2


class Share(NamedTuple):
    """Some terms of a result. Unless they are its first, they are added to what it holds."""

    result: Result
    accumulates: bool


class _Group(NamedTuple):
    """`size` successive channels, from the value of a loop's variable on."""

    first: str = "0"
    size: int = 1

    def channels(self) -> list[str]:
        return [f"{self.first} + {k}" if k else self.first for k in range(self.size)]


_NARROW = _Group()
_Key = tuple[Node, Offset, _Group]


def _factors(terms: Iterable[Term]) -> Iterator[Value]:
    return (x for term in terms for x in term.factors)


class _Writer:
    def __init__(
        self, work: Work, shares: Sequence[Share], d: int, room: int, group: int, staged: set[int]
    ) -> None:
        self._work, self._d, self._room, self._group, self._staged = work, d, room, group, staged
        self.lines: list[str] = []
        self.reads, self.blocks_read = Counter[int](), dict[int, set[int]]()
        self.read_nearby, self.is_crowded = set[int](), False
        self._names, self._rounds = 0, 1
        self._held = Counter[str]()  # those that the code being written still needs
        self._kept: dict[_Key, list[str]] = {}  # the one that was used longest ago comes first
        self._uses, self._needs = Counter[tuple[Node, Offset]](), dict[Node, int]()
        self._count_uses(term for x in shares for term in x.result.terms)
        for share in shares:
            (self._numbers if share.result.shape else self._matrices)(*share)

    def _terms(self, x: Value) -> list[Term]:
        return [] if self._work.place_of(x) else [t.at(x.offset) for t in x.node.terms]

    def _count_uses(self, terms: Iterable[Term]) -> None:
        for x in _factors(terms):
            self._uses[x.node, x.offset] += 1
            if self._uses[x.node, x.offset] == 1:
                self._count_uses(self._terms(x))

    def _need(self, x: Value) -> int:
        """The values that computing it holds at once, roughly: Sethi and Ullman's number."""
        if x.node not in self._needs:
            needs = sorted(map(self._need_of_term, self._terms(x)), reverse=True) or [1]
            self._needs[x.node] = max(need + (k > 0) for k, need in enumerate(needs))
        return self._needs[x.node]

    def _need_of_term(self, term: Term) -> int:
        needs = sorted(map(self._need, term.factors), reverse=True)
        return max([len(needs) + 1, *(need + k for k, need in enumerate(needs))])

    def _new(self, text: str) -> str:
        self._names += 1
        self._held[name := f"v{self._names}"] += 1
        while self._kept and len({*+self._held}.union(*self._kept.values())) > self._room:
            del self._kept[next(iter(self._kept))]
        self.is_crowded |= len(+self._held) > self._room
        self.lines.append(f"auto {name} = {text};")
        return name

    def _release(self, names: Iterable[str]) -> None:
        self._held.subtract(x.removesuffix(".H()") for x in names)

    def _narrow_parts(self, values: Iterable[Value]) -> Iterator[Value]:
        for x in values:
            if x.node.width == 1:
                yield x._replace(adjoint=False)
            else:
                yield from self._narrow_parts(_factors(self._terms(x)))

    @contextmanager
    def _loop(self, width: int, most: int, values: Iterable[Value] = ()) -> Iterator[_Group]:
        """Over channels. If all share one part of `values`, that is computed before."""
        size = max(k for k in range(1, most + 1) if width % k == 0)
        if size == width:
            yield _Group("0", size)
            return
        common = list(dict.fromkeys(self._narrow_parts(values)))
        hoisted = {(x.node, x.offset, _NARROW): self._value(x) for x in common if len(common) == 1}
        # Anything else that the loop took from outside would be held throughout.
        self._kept = {k: x for k, x in self._kept.items() if all(self._held[y] for y in x)}
        outer, self._names = self._kept | hoisted, self._names + 1
        self._kept, k = dict(outer), f"k{self._names}"
        self.lines.append(f"CHEXP_ROLLED for (int {k} = 0; {k} < {width}; {k} += {size}) {{")
        self._rounds *= width // size
        yield _Group(k, size)
        self._rounds //= width // size
        self.lines.append("}")
        self._kept = outer
        self._release(name for names in hoisted.values() for name in names)

    def _steps(self, offset: Offset) -> str:
        return "".join(f", {x}" for x in offset[: self._d][::-1]) if any(offset) else ""

    def _value(self, x: Value, group: _Group = _NARROW) -> list[str]:
        """A name for each channel of the group, or one for all. The caller releases them."""
        group = group if x.node.width > 1 else _NARROW
        if names := self._kept.pop(key := (x.node, x.offset, group), None):
            self._held.update(names)
        elif place := self._work.place_of(x):
            names = [self._read(x, place.operand, place.block, k) for k in group.channels()]
        elif x.node.terms:
            names = self._sum(self._terms(x), group, x.node.is_vector)
        else:
            names = self._zeros(group, x.node.is_vector)
        if self._uses[x.node, x.offset] > 1:
            self._kept[key] = names
        return [name + ".H()" * x.adjoint for name in names]

    def _read(self, x: Value, operand: int, block: int, channel: str) -> str:
        self.reads[operand] += self._rounds
        self.blocks_read.setdefault(operand, set()).update(range(block, block + x.node.width))
        if any(x.offset):
            self.read_nearby.add(operand)
        how = "staged" if operand in self._staged else "fetched"
        where = f"in{operand}, <{operand}:{block}> + {channel}{self._steps(x.offset)}"
        return self._new(f"{how}<{'Column' if x.node.is_vector else 'Square'}>(io, {where})")

    def _zeros(self, group: _Group, is_vector: bool) -> list[str]:
        kind = "Column" if is_vector else "Square"
        return [self._new(f"{kind}::identity_times(0)") for _ in range(group.size)]

    def _values(self, factors: Sequence[Value], group: _Group) -> list[list[str]]:
        order = sorted(range(len(factors)), key=lambda k: -self._need(factors[k]))
        found = {k: self._value(factors[k], group) for k in order}
        return [found[k] for k in range(len(factors))]

    def _sum(self, terms: Iterable[Term], group: _Group, is_vector: bool = False) -> list[str]:
        sums: list[str] = []
        for term in terms:
            sums = self._add(sums, term, group, is_vector)
        return sums

    def _add(self, sums: list[str], term: Term, group: _Group, is_vector: bool) -> list[str]:
        """To the sums of the terms before, if there were any."""
        widths, scale = [x.node.width for x in term.factors], f"V({term.scale!r})"
        if term.weights:
            return self._add_mixed(sums, term, term.weights, group)
        if term.operation is Operation.IDENTITY:
            identity = f"Square::identity_times({scale})"
            self.lines += [f"{x}.add(V(1), {identity});" for x in sums]
            return sums or [self._new(identity) for _ in range(group.size)]
        if len(widths) == 2 and widths[0] == widths[1] > 1:
            sums = sums or self._zeros(_NARROW, is_vector)
            with self._loop(widths[0], 1) as each:
                return self._add_each(sums, self._values(term.factors, each), scale)
        return self._add_each(sums, self._values(term.factors, group), scale)

    def _add_each(self, sums: list[str], factors: list[list[str]], scale: str) -> list[str]:
        """The product of two factors, or a multiple of one. A single value serves every channel."""
        size, results = max(map(len, factors)), []
        for k in range(size):
            a, *others = names = [x[k % len(x)] for x in factors]
            if sums:
                call = f"add_product({a}, {others[0]})" if others else f"add({scale}, {a})"
                self.lines.append(f"{sums[k]}.{call};")
            else:
                multiple = a if scale == "V(1.0)" else f"{a}.times({scale})"
                results.append(self._new(f"{a} * {others[0]}" if others else multiple))
            self._release(x for x, all_ in zip(names, factors) if len(all_) > 1 or k == size - 1)
        return sums or results

    def _weight(self, w: Numbers, row: str, column: str, scale: float) -> str:
        row, column = (column, row) if w.transposed else (row, column)
        first, pitch = w.piece * w.shape.columns, w.shape.pieces * w.shape.columns
        block = f"<{w.operand}:{first}> + ({row}) * {pitch} + {column}"
        number = f"fetched<Number>(io, in{w.operand}, {block}{self._steps(w.offset)})"
        number += ".H()" * w.conjugated + "(0, 0)" + ".re" * w.shape.is_real
        return number if scale == 1 else f"{number} * V({scale!r})"

    def _add_mixed(self, sums: list[str], term: Term, w: Numbers, group: _Group) -> list[str]:
        (x,) = term.factors
        if x.node.width > 1 and not sums:
            sums = self._zeros(group, x.node.is_vector)
        with self._loop(x.node.width, 1, term.factors) as each:
            (value,) = self._value(x, each)
            weights = [self._weight(w, k, each.first, term.scale) for k in group.channels()]
            self.lines += [f"{total}.add({y}, {value});" for total, y in zip(sums, weights)]
            sums = sums or [self._new(f"{value}.times({y})") for y in weights]
            self._release([value])
        return sums

    def _matrices(self, result: Result, accumulates: bool) -> None:
        (operand, block, _), is_vector = result.place, result.terms[0].makes_vectors
        with self._loop(result.width, self._group) as group:
            sums = self._sum(result.terms, group, is_vector)
            for name, k in zip(sums, group.channels()):
                to, at = f"out{operand}", f"<{operand}:{block}> + {k}"
                if accumulates:
                    self.lines.append(
                        f"{name}.add(V(1), staged<decltype({name})>(io, {to}, {at}));"
                    )
                self.lines.append(f"io.store({to}, {name}, {at});")
            self._release(sums)

    def _numbers(self, result: Result, accumulates: bool) -> None:
        """They are added in their order, which gives them the same bits in any plan."""
        (operand, block, _), shape = result.place, result.shape
        assert shape
        with self._loop(shape.rows, 1) as row, self._loop(shape.columns, 1) as column:
            pitch, self._names = shape.pieces * shape.columns, self._names + 1
            to, at = (
                f"out{operand}",
                f"<{operand}:{block}> + {row.first} * {pitch} + {column.first}",
            )
            start = f"fetched<Number>(io, {to}, {at})(0, 0)" if accumulates else "T(V(0))"
            self.lines.append(f"T {(total := f'n{self._names}')} = {start};")
            for term in result.terms:
                (a,), (b,) = (self._value(*x) for x in zip(term.factors, (row, column)))
                value = f"{a}.overlap({b})"
                if term.operation is Operation.DEFICITS:
                    value = f"(-{value} + V(S::capacity))"
                self.lines.append(f"{total} = {total} + {value} * V({term.scale!r});")
                self._release([a, b])
            self.lines.append(f"io.store_entry({to}, {total}, 0, {at});")


class Body(NamedTuple):
    """Its text calls an operand in<k> or out<k>, and a block of that <k:block>."""

    text: str
    to_copy: set[int]  # the inputs that should have their sites fastest


def write(work: Work, shares: Sequence[Share], d: int, matrix_bytes: int) -> Body:
    room = _REGISTERS * 4 // matrix_bytes
    for group in range(_MOST_IN_GROUP, 0, -1):
        if not (draft := _Writer(work, shares, d, room, group, set())).is_crowded:
            break
    often = {
        k for k, x in draft.reads.items() if x > _MOST_STAGED_READS * len(draft.blocks_read[k])
    }
    to_copy = often | draft.read_nearby
    final = _Writer(work, shares, d, room, group, set(draft.reads) - to_copy)
    return Body("\n".join(final.lines), to_copy)
