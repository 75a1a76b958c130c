"""The trial of a kernel that was written for a formula: the CPU interprets the same terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._runtime.gpu.kernels import LoadedKernel
from .._runtime.native import Sites
from ..lattice._fields import Kind
from ..lattice._stencil.encoding import encode
from ..lattice._stencil.gpu.cutting import Kernel
from ..lattice._stencil.schedule import STORED, Result, Work, ordered
from .case import Case
from .running import Launching, on_cpu, on_gpu
from .samples import Array, Samples

# By d: a whole warp, and a part of one.
_EXTENTS = {2: (6, 6), 3: (2, 3, 6), 4: (2, 3, 2, 3)}
_EVEN_EXTENTS = {2: (12, 6), 3: (2, 6, 6), 4: (2, 2, 4, 6)}


def _blocks_of(result: Result) -> list[int]:
    first, shape = result.place.block, result.shape
    pitch, columns = (shape.pieces * shape.columns, shape.columns) if shape else (1, 1)
    return [first + k * pitch + c for k in range(result.width) for c in range(columns)]


def _input(s: Samples, kernel: Kernel, operand: int, extents: tuple[int, ...]) -> Array:
    if operand == STORED:
        return s.unitary(*extents, max(kernel.work.blocks.values()) + 1)
    shape = kernel.graph.inputs[operand]
    count = int(np.prod(shape.sizes))
    if shape.kind is Kind.MATRICES:
        return s.unitary(*extents, count)
    if shape.kind is not Kind.WEIGHTS:
        return s.numbers(*extents, count, s.n if shape.has_nodes else 1, 1)
    numbers = s.real(count, 1, 1) + 0j if shape.is_real else s.numbers(count, 1, 1)
    return np.broadcast_to(numbers, (*extents, *numbers.shape))


def _output(s: Samples, results: list[Result], extents: tuple[int, ...]) -> Array:
    count, first = max(max(_blocks_of(x)) for x in results) + 1, results[0]
    entry = (1, 1) if first.shape else (s.n, 1 if first.terms[0].makes_vectors else s.n)
    return s.numbers(*extents, count, *entry)


def results_of(
    loaded: LoadedKernel, launching: Launching
) -> Iterator[tuple[Case, list[Array | None], list[Array | None]]]:
    """The GPU's, and what they should be."""
    kernel, s = loaded.variant.formula, Samples(loaded.variant)
    assert isinstance(kernel, Kernel)
    d, results = len(kernel.graph.extents), [share.result for share in kernel.shares]
    extents = (_EVEN_EXTENTS if kernel.takes_parity else _EXTENTS)[d]
    operands = {k: _input(s, kernel, k, extents) for k in kernel.inputs}
    operands |= {
        k: _output(s, [x for x in results if x.place.operand == k], extents) for k in kernel.outputs
    }

    program = encode([ordered(Work(results, kernel.work.blocks), s.n)], extents, set())
    inputs, outputs = (tuple(operands[k] for k in x) for x in (program.inputs, program.outputs))
    whole = Case(
        inputs, outputs, own_axes=3, lattice=(d, Sites.ALL, 0, program.code, ()), condition=16
    )
    made = dict(zip(program.outputs, on_cpu(loaded.variant._replace(kernel="path_sums"), whole)))
    wanted = {k: operands[k].copy() for k in kernel.outputs}
    sites = Sites.ODD if kernel.takes_parity else Sites.ALL
    is_due = np.indices(extents).sum(0)[..., None, None, None] % 2 >= kernel.takes_parity
    for result, accumulates in kernel.shares:
        k, where = result.place.operand, (..., _blocks_of(result), slice(None), slice(None))
        before, sums = wanted[k][where], np.asarray(made[k])[where]
        wanted[k][where] = np.where(is_due, sums + before * accumulates, before)

    inputs, outputs = (
        tuple(operands[k][..., first:, :, :] for k, first in x.items())
        for x in (kernel.inputs, kernel.outputs)
    )
    case = replace(whole, inputs=inputs, outputs=outputs, lattice=(d, sites, 0, None, ()))
    expected: list[Array | None] = [
        wanted[k][..., first:, :, :] for k, first in kernel.outputs.items()
    ]
    for as_views in False, True:
        yield case, on_gpu(loaded, case, as_views, launching), expected
