"""Writes a pass as the structs of csrc/program.h, for a lattice of given extents."""

import enum
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from .graph import HERE, Offset, Operation
from .schedule import FIRST_OUTPUT, SLOTS, Pass, Place, Task

_HEADER = struct.Struct("=5iI2i")
_NEIGHBOUR = struct.Struct("=4hiI2i")
_GROUPS = 32  # of a neighbour
_SOURCE = struct.Struct("=4h2iB3?")
_REST = struct.Struct("=d3i2B2?")


class _Code(enum.IntEnum):
    PRODUCT, IDENTITY, SCALED, MIXED, OVERLAPS, DEFICITS = range(6)


class _Source(NamedTuple):
    """Block `shift` of the `width` that begin at `place`."""

    place: Place
    width: int = 1
    adjoint: bool = False
    is_vector: bool = False
    shift: int = 0

    def after(self, blocks: int) -> "_Source":
        return _Source(self.place, self.width, self.adjoint, self.is_vector, blocks)


_NOTHING = _Source(Place(SLOTS, 0))


class _Neighbour(NamedTuple):
    steps: Offset
    first_block: int
    width: int
    operand: int


class _Instruction(NamedTuple):
    code: _Code
    left: _Source
    right: _Source
    block: int  # of the target
    accumulates: bool
    length: int = 1
    stride: int = 0


class Program(NamedTuple):
    code: bytes
    inputs: list[int]  # the operands of schedule.py, in the order in which the kernel takes them
    outputs: list[int]
    slots: int


def _instructions(task: Task) -> Iterator[_Instruction]:
    """One for each matrix of the target, or each row of its numbers."""
    term, block, accumulates = task.term, task.target.block, task.accumulates
    sources = [
        _Source(place, x.node.width, x.adjoint, x.node.is_vector)
        for place, x in zip(task.factors, term.factors)
    ]
    widths = [x.node.width for x in term.factors]
    if term.operation is Operation.IDENTITY:
        nothing = _NOTHING._replace(is_vector=task.is_vector)
        yield _Instruction(_Code.IDENTITY, _NOTHING, nothing, block, accumulates)
    elif term.operation is Operation.PRODUCT:
        is_summed = widths[0] == widths[1]
        for k in range(max(widths)):
            a, b = (x.after(k % width) for x, width in zip(sources, widths))
            target, adds = (block, accumulates or k > 0) if is_summed else (block + k, accumulates)
            yield _Instruction(_Code.PRODUCT, a, b, target, adds)
    elif task.shape:
        code, pitch = _Code[term.operation.name], task.shape.pieces * task.shape.columns
        for k in range(widths[0]):
            left = sources[0].after(k)
            yield _Instruction(code, left, sources[1], block + k * pitch, accumulates, widths[1])
    elif w := term.weights:
        first = _Source(Place(w.operand, w.piece * w.shape.columns, w.offset), 1, w.conjugated)
        pitch = w.shape.pieces * w.shape.columns
        down, across = (1, pitch) if w.transposed else (pitch, 1)
        for k in range(term.width):
            row = first.after(k * down)
            yield _Instruction(
                _Code.MIXED, row, sources[0], block + k, accumulates, widths[0], across
            )
    else:
        for k in range(term.width):
            yield _Instruction(_Code.SCALED, _NOTHING, sources[0].after(k), block + k, accumulates)


class _Sources:
    """Packs the sources of a pass, and the neighbours that they lie in."""

    def __init__(
        self,
        sources: list[_Source],
        numbers: dict[int, int],
        extents: tuple[int, ...],
        first_view: int,
    ) -> None:
        self._numbers, self._last, periods = numbers, len(extents) - 1, (*extents, 1, 1)
        self._steps = {
            offset: tuple((x + L // 2) % L - L // 2 for x, L in zip(offset, periods))
            for offset in {source.place.offset for source in sources}
        }
        self.reach = max(abs(x) for steps in self._steps.values() for x in steps)
        self._groups: defaultdict[_Neighbour, int] = defaultdict(int)
        # What lies further back in the row, the site before has read.
        self._furthest: dict[object, int] = {}
        for source in sources:
            if neighbour := self._neighbour(source):
                self._groups[neighbour] |= 1 << source.place.block // source.width % _GROUPS
                row, along = self._row(source), neighbour.steps[self._last]
                self._furthest[row] = max(along, self._furthest.get(row, along))
        self._views = {x: view for view, x in enumerate(self._groups, first_view)}

    def _neighbour(self, source: _Source) -> _Neighbour | None:
        (operand, block, offset), width = source.place, source.width
        if (steps := self._steps[offset]) == HERE:
            return None
        return _Neighbour(steps, block - block % (_GROUPS * width), width, self._numbers[operand])

    def _row(self, source: _Source) -> object:
        operand, block, offset = source.place
        return operand, block + source.shift, self._steps[offset][: self._last]

    def pack(self, source: _Source) -> bytes:
        operand, block, offset = source.place
        steps, number, is_ahead = self._steps[offset], self._numbers[operand], False
        if neighbour := self._neighbour(source):
            is_ahead = self._furthest.get(row := self._row(source)) == steps[self._last]
            if is_ahead:
                del self._furthest[row]
        view = self._views[neighbour] if neighbour else number
        flags = source.adjoint, is_ahead, source.is_vector
        return _SOURCE.pack(*steps, block + source.shift, view, number, *flags)

    def neighbours(self) -> list[bytes]:
        return [
            _NEIGHBOUR.pack(*x.steps, x.first_block, groups, x.width, x.operand)
            for x, groups in self._groups.items()
        ]


def _packed(
    steps: list[tuple[Task, _Instruction]], sources: _Sources, numbers: dict[int, int]
) -> Iterator[bytes]:
    before = None
    for task, x in steps:
        of_vectors = x.right.is_vector and not x.left.is_vector
        target = (task.target.operand, x.block, of_vectors) if x.code < _Code.OVERLAPS else None
        continues, before = x.accumulates and target is not None and target == before, target
        where = x.length, x.stride, x.block, numbers[task.target.operand]
        rest = _REST.pack(task.term.scale, *where, x.code, x.accumulates, continues)
        yield sources.pack(x.left) + sources.pack(x.right) + rest


def encode(passes: Sequence[Pass], extents: tuple[int, ...], by_lattice: set[int]) -> Program:
    """One pass, or those of the even and the odd sites. `by_lattice` has the weights' operands."""
    steps = [[(task, x) for task in work.tasks for x in _instructions(task)] for work in passes]
    read = [[source for _, x in each for source in (x.left, x.right)] for each in steps]
    # The first operand, which gives the kernel N, is always the first input.
    inputs = sorted({0} | {x.place.operand for x in chain(*read) if x.place.operand < FIRST_OUTPUT})
    outputs = sorted({task.target.operand for task, _ in chain(*steps)} - {SLOTS})
    numbers = {operand: k for k, operand in enumerate([*inputs, *outputs, SLOTS])}
    code, neighbours, reach, of_odd_sites = list[bytes](), list[bytes](), 0, (0, 0)
    for odd, (each, its_sources) in enumerate(zip(steps, read)):
        sources = _Sources(its_sources, numbers, extents, len(numbers) + len(neighbours))
        code += _packed(each, sources, numbers)
        neighbours += (its_neighbours := sources.neighbours())
        reach = max(reach, sources.reach)
        if odd:
            of_odd_sites = len(each), len(its_neighbours)
    slots = max(work.slots for work in passes)
    mask = sum(1 << numbers[k] for k in by_lattice if k in numbers)
    header = _HEADER.pack(
        len(code), len(neighbours), slots, reach, len(inputs), mask, *of_odd_sites
    )
    return Program(b"".join([header, *code, *neighbours]), inputs, outputs, slots)
