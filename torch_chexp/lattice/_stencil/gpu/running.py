"""Runs a plan on a GPU."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._runtime import native
from ...._runtime.native import Sites
from ..._fields import Kind
from ..._fields.scratch import sites_fastest, with_sites_fastest
from .. import plans, programmed
from ..graph import Output
from ..plans import Sizes
from ..schedule import FIRST_OUTPUT
from . import totals
from .passes import Copies, Passes


class _Factors(NamedTuple):
    """Those of a product are inputs, or else the outputs of these passes."""

    product: totals.Product
    computed: list[Output]
    passes: Passes | None


class _Steps(NamedTuple):
    by_site: list[int]  # the results that `passes` make
    passes: Passes | None
    by_product: dict[int, list[_Factors]]


@functools.lru_cache(maxsize=256)
def _steps(
    text: str,
    sizes: tuple[Sizes, ...],
    extents: tuple[int, ...],
    n: int,
    itemsize: int,
    sites: Sites,
) -> _Steps:
    graph, outputs = plans.read(text).build(sizes, extents, n)

    def passes(outputs: list[Output]) -> Passes | None:
        return Passes(graph, outputs, itemsize, sites) if outputs else None

    def factors(product: totals.Product) -> _Factors:
        computed = [totals.as_output(x) for x in product[:2] if not totals.input_of(x)]
        return _Factors(product, computed, passes(computed))

    by_product = {
        k: list(map(factors, totals.products_of(x)))
        for k, x in enumerate(outputs)
        if totals.is_by_product(x)
    }
    by_site = [k for k in range(len(outputs)) if k not in by_product]
    return _Steps(by_site, passes([outputs[k] for k in by_site]), by_product)


def _by_products(
    all_factors: list[_Factors], inputs: dict[int, Tensor], d: int, copies: Copies, result: Tensor
) -> None:
    first, sums = inputs[0], result.new_zeros(result.shape, dtype=torch.complex128)
    has_sites_fastest = native.compiles_formulas(first)

    def new_field(output: Output) -> Tensor:
        columns = 1 if output.shape.kind is Kind.VECTORS else first.shape[-1]
        shape = *first.shape[:-3], *output.shape.sizes, first.shape[-2], columns
        memory = first.new_empty(shape)
        return with_sites_fastest(memory, shape) if has_sites_fastest else memory

    def given(operand: int, channels: slice) -> Tensor:
        if not has_sites_fastest:
            return native.evenly_spaced(inputs[operand][..., channels, :, :])
        if operand not in copies:
            copies[operand] = sites_fastest(inputs[operand], d)
        return copies[operand].tensor[..., channels, :, :]

    rows, columns = result.shape[-3], result.shape[-1]
    for (lefts, rights, targets, conjugated), computed, passes in all_factors:
        fields = list(map(new_field, computed))
        if passes:
            passes.run(inputs | dict(enumerate(fields, FIRST_OUTPUT)), copies)
        a, b = (given(*x) if x else fields.pop(0) for x in map(totals.input_of, (lefts, rights)))
        found = totals.overlap_sums(a, b, d, has_sites_fastest)
        parts = found.split(rows, -2) if len(lefts) > 1 else found.split(columns, -1)
        for (piece, scale), part in zip(targets, parts, strict=True):
            sums[..., piece, :].add_(part.conj_physical() if conjugated else part, alpha=scale)
    result.copy_(sums)


def run(text: str, inputs: list[Any], results: list[Any], sites: Sites = Sites.ALL) -> None:
    """As `programmed.run`."""
    operands, d, copies = programmed.operands_of(inputs, results), inputs[0].d, Copies()
    wanted = [operands.pop(k) for k in range(FIRST_OUTPUT, FIRST_OUTPUT + len(results))]
    first, kinds = operands[0], plans.read(text).outputs
    steps = _steps(text, *programmed.problem(inputs), first.element_size(), sites)
    made = {k: wanted[k] for k in steps.by_site}
    numbers = [k for k in made if kinds[k] is Kind.WEIGHTS]
    for k in numbers:
        shape = *first.shape[:-3], wanted[k].shape[-3:].numel(), 1, 1
        made[k] = with_sites_fastest(first.new_empty(shape), shape)
    if steps.passes:
        steps.passes.run(operands | dict(enumerate(made.values(), FIRST_OUTPUT)), copies)
    for k in numbers:
        programmed.add_up(made.pop(k)[..., 0, 0], d, wanted[k])
    for k, factors in steps.by_product.items():
        _by_products(factors, operands, d, copies, wanted[k])
