"""Runs the passes of a graph: by kernels that are written for them, or by the interpreter."""

from functools import cached_property

from torch import Tensor

from ...._runtime import native
from ...._runtime.native import Sites
from ..._fields import Field, Kind, Layout
from ..._fields.scratch import sites_fastest, with_sites_fastest
from ..encoding import Program, encode
from ..graph import Graph, Output
from ..programmed import run_passes
from ..schedule import STORED, TO_STORE, divide, ordered
from .cutting import Kernel, kernels_of

# Of inputs, with their sites fastest. Launches on the same inputs may share them.
Copies = dict[int, Field]


class Passes:
    """The last makes `outputs` at `sites`, for entries of `itemsize` bytes."""

    def __init__(self, graph: Graph, outputs: list[Output], itemsize: int, sites: Sites) -> None:
        self._graph, self._itemsize, self._sites = graph, itemsize, sites
        self._passes, self._stored = divide(graph, outputs)

    @cached_property
    def kernels(self) -> list[list[Kernel]] | None:
        if self._graph.depends_on_extents:
            return None
        return kernels_of(self._graph, self._passes, self._itemsize, self._sites is not Sites.ALL)

    @cached_property
    def _programs(self) -> list[Program]:
        graph = self._graph
        return [encode([ordered(x, graph.n)], graph.extents, set()) for x in self._passes]

    def run(self, operands: dict[int, Tensor], copies: Copies) -> None:
        first, d = operands[0], len(self._graph.extents)
        passes = self.kernels if native.compiles_formulas(first) else None
        if passes and native.supports_formulas(first, [x for each in passes for x in each]):
            _launch(passes, self._stored, operands, d, self._sites, copies)
        else:
            run_passes(self._programs, self._stored, operands, d, self._sites)


def _launch(
    passes: list[list[Kernel]],
    stored: int,
    operands: dict[int, Tensor],
    d: int,
    sites: Sites,
    copies: Copies,
) -> None:
    first, everywhere = operands[0], Sites.ALL if sites is Sites.ALL else Sites.PAIRED
    kernels = [kernel for each in passes for kernel in each]
    for k in {k for kernel in kernels for k in kernel.to_copy} - {STORED, *copies}:
        copies[k] = sites_fastest(operands[k], d, everywhere)
    fields = {k: Field(x, Kind.MATRICES, Layout(d)) for k, x in operands.items()} | copies
    if stored:
        shape = *first.shape[:-3], stored, *first.shape[-2:]
        memory = with_sites_fastest(first.new_empty(shape), shape)
        layout = Layout(d, in_lanes=sites is not Sites.ALL)
        fields[STORED] = fields[TO_STORE] = Field(memory, Kind.MATRICES, layout)
    for each in passes:
        for kernel in each:
            given, wanted = (
                tuple(
                    fields[k].tensor[..., block:, :, :] if block else fields[k].tensor
                    for k, block in xs.items()
                )
                for xs in (kernel.inputs, kernel.outputs)
            )
            order = enumerate([*kernel.inputs, *kernel.outputs])
            in_lanes = sum(fields[k].layout.in_lanes << place for place, k in order)
            lattice = d, sites if each is passes[-1] else everywhere, in_lanes, None, ()
            native.run_on_lattice(kernel, given, wanted, 0, lattice)
