"""Compares the GPU's results with the CPU's, for each batch entry by itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from .._runtime.gpu.kernels import LoadedKernel
from .._runtime.gpu.variants import Variant
from . import lattice_cases as lattice_cases  # these two fill the table
from . import matrix_cases as matrix_cases
from .case import CASES, Case
from .running import Launching, at_once, on_cpu, on_gpu
from .samples import Array, Samples

# In units of epsilon times the condition number, and the size of the result if that is above one.
TOLERANCE = 250


def cases_of(variant: Variant) -> list[tuple[Case, bool]]:
    """With whether the inputs are views, which have their own code outside lattice kernels."""
    with np.errstate(all="ignore"):
        cases = list(CASES[variant.kernel](Samples(variant)))
    return [(case, False) for case in cases] + [(cases[-1], True)] * (not cases[-1].lattice)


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


def fault_of(kernel: LoadedKernel, launching: Launching = at_once) -> str | None:
    variant = kernel.variant
    for number, (case, as_views) in enumerate(cases_of(variant)):
        found, wanted = on_gpu(kernel, case, as_views, launching), on_cpu(variant, case, as_views)
        each = errors(variant, case, found, wanted)
        if not each.max() <= TOLERANCE:
            return f"entry {each.argmax()} of check {number} is {each.max():.3g} eps from the CPU's"
    return None
