"""Compares the GPU's results with the CPU's, for each batch entry by itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from .._runtime.gpu.kernels import LoadedKernel
from .._runtime.gpu.variants import Variant
from . import fermion_cases as fermion_cases  # those that are not used here fill the table
from . import formula_cases
from . import function_cases as function_cases
from . import heat_cases as heat_cases
from . import lattice_cases as lattice_cases
from . import matrix_cases as matrix_cases
from .case import CASES, Case
from .running import Launching, at_once, on_cpu, on_gpu
from .samples import Array, Samples

# In units of epsilon times the condition number, and the size of the result if that is above one.
TOLERANCE = 250


def cases_of(variant: Variant) -> list[tuple[Case, bool]]:
    """With whether the operands are views, which have their own code."""
    with np.errstate(all="ignore"):
        cases = list(CASES[variant.kernel](Samples(variant)))
    has_views = variant.is_in_registers if cases[-1].lattice else variant.version.max_size > 1
    return [(case, False) for case in cases] + [(cases[-1], True)] * has_views


def _by_entry(case: Case, outputs: list[Array | None]) -> Iterator[Array]:
    first: Any = case.inputs[0]
    count = np.prod(first.shape[: -case.own_axes])
    for x in case.meaning(*(x.astype(complex) for x in outputs if x is not None)):
        yield x.reshape(count, -1)


def errors(
    variant: Variant, case: Case, found: list[Array | None], wanted: list[Array | None]
) -> Array:
    """Of each batch entry, in the units of TOLERANCE. Both must be finite, or neither."""
    worst = np.zeros(1)
    with np.errstate(all="ignore"):
        for x, y in zip(_by_entry(case, found), _by_entry(case, wanted), strict=True):
            is_finite, should_be = np.isfinite(x).all(1), np.isfinite(y).all(1)
            error = np.abs(x - y).max(1) / np.maximum(np.abs(y).max(1), 1)
            error = np.where(
                is_finite & should_be, error, np.where(is_finite == should_be, 0, np.inf)
            )
            worst = np.maximum(worst, error)
    return worst / (torch.finfo(variant.dtype).eps * case.condition)


def _results_of(
    kernel: LoadedKernel, launching: Launching
) -> Iterator[tuple[Case, list[Array | None], list[Array | None]]]:
    for case, as_views in cases_of(kernel.variant):
        yield (
            case,
            on_gpu(kernel, case, as_views, launching),
            on_cpu(kernel.variant, case, as_views),
        )


def fault_of(kernel: LoadedKernel, launching: Launching = at_once) -> str | None:
    results_of = formula_cases.results_of if kernel.variant.formula else _results_of
    for number, (case, found, wanted) in enumerate(results_of(kernel, launching)):
        each = errors(kernel.variant, case, found, wanted)
        if not each.max() <= TOLERANCE:
            return f"entry {each.argmax()} of check {number} is {each.max():.3g} eps from the CPU's"
    return None
