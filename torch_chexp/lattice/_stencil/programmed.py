"""Runs a plan on the kernel that interprets programs."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..._runtime import native
from ..._runtime.native import Sites
from .._fields import Field, Kind
from . import plans
from .encoding import Program, encode
from .plans import Sizes
from .schedule import FIRST_OUTPUT, STORED, TO_STORE, schedule
from .tuned import run_on_fields, scratch_field

# Partial sums may take this many numbers for each site, or on a GPU, which needs many threads, in
# all that many.
_SUMS_PER_SITE, _SUMS_ON_GPU = 8, 1 << 22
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

    A CPU thread sums along the last axes, and a GPU along the first; see csrc/program.h.
    """
    lattices, kept = field.shape[: -3 - d], list(field.shape[-3 - d : -3])
    on_cpu, budget = native.is_for_cpu(field), _SUMS_PER_SITE * math.prod(kept)
    if not on_cpu:
        budget = max(budget, _SUMS_ON_GPU // lattices.numel())
    for mu in range(d - 1, 0, -1) if on_cpu else range(d):
        left = lattices.numel() * math.prod(kept) // kept[mu]
        if most * math.prod(kept) <= budget or left < _LEAST_SUMS:
            break  # a gap between the summed axes would give one sum to several threads
        kept[mu] = 1
    if on_cpu:
        sums = field.new_zeros(*lattices, *kept, count)
    else:
        sums = field.new_empty(count, *lattices, *kept).movedim(0, -1)
    return sums, sums.expand(*field.shape[:-3], count)[..., None, None]


def run_passes(
    passes: list[Program], stored: int, operands: dict[int, Any], d: int, sites: Sites
) -> None:
    """The last makes the results at `sites`, from what the others have stored at all sites."""
    first, everywhere = operands[0], Sites.ALL if sites is Sites.ALL else Sites.PAIRED
    if stored:
        like = first[..., :1, :, :].expand(*first.shape[:-3], stored, -1, -1)
        field = scratch_field(like, d, first.dtype, everywhere)
        operands = operands | {STORED: field, TO_STORE: field}
    for program in passes:
        given, wanted = (tuple(operands[k] for k in x) for x in (program.inputs, program.outputs))
        where = sites if program is passes[-1] else everywhere
        run_on_fields(
            "path_sums", given, wanted, d, sites=where, program=program.code, slots=program.slots
        )


def run(text: str, given: list[Any], sizes: tuple[Sizes, ...], wanted: list[Any]) -> None:
    """Fills the fields and totals `wanted`."""
    plan, d = plans.read(text), given[0].d
    inputs, results = (
        [x.sites_first if isinstance(x, Field) else x for x in xs] for xs in (given, wanted)
    )
    batch_axes = inputs[0].ndim - 3 - d
    *extents, _, _, n = inputs[0].shape[batch_axes:]
    if batch_axes > 1:
        inputs, results = ([x.flatten(0, batch_axes - 1) for x in xs] for xs in (inputs, results))
    first = inputs[0]
    operands: dict[int, Any] = {}
    for k, (x, kind) in enumerate(zip(inputs, plan.inputs)):
        if kind is Kind.WEIGHTS:
            numbers = native.resolved(x).flatten(-3)
            x = numbers[(..., *[None] * d, slice(None))].expand(*first.shape[:-3], -1)
            x = x[..., None, None]
        operands[k] = x
    totals = {k: x for k, x in enumerate(results) if plan.outputs[k] is Kind.WEIGHTS}
    counts, partial = {k: x.shape[-3:].numel() for k, x in totals.items()}, {}
    for k, x in enumerate(results):
        if k in totals:
            partial[k], x = _partial_sums(first, d, counts[k], max(counts.values()))
        operands[FIRST_OUTPUT + k] = x
    run_passes(*programs(text, sizes, tuple(extents), n), operands, d, Sites.ALL)
    for k, total in totals.items():
        sums = torch.view_as_real(partial[k]).sum(tuple(range(-2 - d, -2)), dtype=torch.float64)
        torch.view_as_real(total).copy_(sums.view(*total.shape, 2))
