"""Runs a plan on the kernel that interprets programs, which on the CPU runs all."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..._runtime import native
from ..._runtime.native import Sites
from .._fields import Field, Kind
from .._fields.scratch import scratch_field
from . import plans
from .encoding import Program, encode
from .plans import Sizes
from .schedule import FIRST_OUTPUT, STORED, TO_STORE, schedule

_SUMS_PER_SITE = 8  # partial sums may take this many numbers for each site
_LEAST_SUMS = 16  # each is the work of one thread


@functools.lru_cache(maxsize=256)
def programs(
    text: str, sizes: tuple[Sizes, ...], extents: tuple[int, ...], n: int
) -> tuple[list[Program], int]:
    """Those of a plan's passes, and the matrices at each site that they store for each other."""
    plan = plans.read(text)
    passes, stored = schedule(*plan.build(sizes, extents, n))
    kinds = *enumerate(plan.inputs), *enumerate(plan.outputs, FIRST_OUTPUT)
    by_lattice = {k for k, kind in kinds if kind is Kind.WEIGHTS}
    return [encode([each], extents, by_lattice) for each in passes], stored


def _partial_sums(field: Tensor, d: int, count: int, most: int) -> tuple[Tensor, Tensor]:
    """Memory for `count` sums over some sites, and that as an operand. `most` sets how many sites.

    A thread sums along the last axes; see csrc/program.h.
    """
    lattices, kept = field.shape[: -3 - d], list(field.shape[-3 - d : -3])
    budget = _SUMS_PER_SITE * math.prod(kept)
    for mu in range(d - 1, 0, -1):
        left = lattices.numel() * math.prod(kept) // kept[mu]
        if most * math.prod(kept) <= budget or left < _LEAST_SUMS:
            break  # a gap between the summed axes would give one sum to several threads
        kept[mu] = 1
    sums = field.new_zeros(*lattices, *kept, count)
    return sums, sums.expand(*field.shape[:-3], count)[..., None, None]


def run_passes(
    passes: list[Program], stored: int, operands: dict[int, Any], d: int, sites: Sites
) -> None:
    """The last makes the results at `sites`, from what the others have stored at all sites."""
    first, everywhere = operands[0], Sites.ALL if sites is Sites.ALL else Sites.PAIRED
    in_lanes: tuple[int, ...] = ()
    if stored:
        like = first[..., :1, :, :].expand(*first.shape[:-3], stored, -1, -1)
        field = scratch_field(
            like, d, first.dtype, everywhere, as_view=not native.is_for_cpu(first), for_program=True
        )
        operands = operands | {STORED: field.tensor, TO_STORE: field.tensor}
        in_lanes = (STORED, TO_STORE) * field.layout.in_lanes
    for x in passes:
        given, wanted = tuple(map(operands.get, x.inputs)), tuple(map(operands.get, x.outputs))
        bits = in_lanes and sum(1 << k for k, y in enumerate(x.inputs + x.outputs) if y in in_lanes)
        lattice = d, sites if x is passes[-1] else everywhere, bits or 0, x.code, ()
        native.run_on_lattice("path_sums", given, wanted, 0, lattice, x.slots)


def problem(inputs: list[Any]) -> tuple[tuple[Sizes, ...], tuple[int, ...], int]:
    """What a program depends on, besides its plan."""
    return tuple(map(plans.sizes_of, inputs)), inputs[0].extents, inputs[0].n


def numbered(inputs: list[Any], results: list[Any]) -> dict[int, Tensor]:
    """The operands of schedule.py, with at most one batch axis."""
    last, both = len(inputs[0].batch) - 1, (*enumerate(inputs), *enumerate(results, FIRST_OUTPUT))
    tensors = {k: x.sites_first if isinstance(x, Field) else x for k, x in both}
    return {k: x.flatten(0, last) for k, x in tensors.items()} if last > 0 else tensors


def operands_of(inputs: list[Any], results: list[Any]) -> dict[int, Tensor]:
    """As `numbered`, with the weights among the inputs at every site."""
    operands, d = numbered(inputs, results), inputs[0].d
    for k, x in enumerate(inputs):
        if not isinstance(x, Field):
            numbers = native.resolved(operands[k]).flatten(-3)[(..., *[None] * d, slice(None))]
            operands[k] = numbers.expand(*operands[0].shape[:-3], -1)[..., None, None]
    return operands


def add_up(partial: Tensor, d: int, total: Tensor) -> None:
    """The sums [*batch, *sites, number], in double precision."""
    sums = torch.view_as_real(partial).sum(tuple(range(-2 - d, -2)), dtype=torch.float64)
    torch.view_as_real(total).copy_(sums.view(*total.shape, 2))


def run(text: str, inputs: list[Any], results: list[Any], sites: Sites = Sites.ALL) -> None:
    """Fills the fields and totals in `results`."""
    operands, d, partial = operands_of(inputs, results), inputs[0].d, {}
    totals = {
        k: operands[k] for k, x in enumerate(results, FIRST_OUTPUT) if not isinstance(x, Field)
    }
    counts = {k: x.shape[-3:].numel() for k, x in totals.items()}
    for k, count in counts.items():
        partial[k], operands[k] = _partial_sums(operands[0], d, count, max(counts.values()))
    run_passes(*programs(text, *problem(inputs)), operands, d, sites)
    for k, total in totals.items():
        add_up(partial[k], d, total)
