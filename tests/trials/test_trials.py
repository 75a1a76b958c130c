"""The first-use checks pass right kernels, at every size, and refuse wrong ones."""

import re

import device
import numpy as np
import pytest
import torch
from first_use import altering, needs_executor

from torch_chexp._runtime import native
from torch_chexp._runtime.gpu import kernels, variants
from torch_chexp._runtime.gpu.errors import UnusableKernel
from torch_chexp._trials import comparison
from torch_chexp._trials.running import on_cpu

CPU = torch.device("cpu")
KERNELS = sorted({kernel for kernel, _ in variants.VERSIONS})
SAMPLE = [x for n in range(1, 33) for x in variants.of_size(n) if x.symbol in device.SAMPLE]


@pytest.mark.skipif(bool(device.executor), reason="is about the CPU's side")
@pytest.mark.parametrize("kernel", KERNELS)
def test_rounding_stays_far_below_the_tolerance(kernel):
    """The baseline target has no fused operations, and other code for small sizes."""
    slow = kernel.startswith(("stout", "one_link", "characteristic"))
    sizes = [*range(1, 11), 16] if slow else [*range(1, 13), 16, 17, 20, 31, 32]
    sizes = sizes[
        kernel.startswith(("one_link", "gauge")) or "heat_" in kernel :
    ]  # which refuse N = 1
    for variant in (x for n in sizes for x in variants.of_size(n) if x.kernel == kernel):
        for case, as_views in comparison.cases_of(variant):
            wanted = on_cpu(variant, case, as_views)
            with native.forced("baseline"):
                errors = comparison.errors(variant, case, on_cpu(variant, case, as_views), wanted)
            assert errors.max() <= comparison.TOLERANCE / 3, (variant, errors.argmax())
            # Or there would be little to compare.
            first = next(x for x in wanted if x is not None)
            assert np.isfinite(first).mean() >= 0.4, variant


@needs_executor
@pytest.mark.parametrize("variant", SAMPLE, ids=lambda variant: variant.symbol)
def test_each_kernel_passes(variant):
    assert kernels.proven(variant, CPU, again=True).variant == variant


def with_wrong_products(ptx):
    """Each is too large by a part in a million. So is what a kernel without products loads."""
    pattern = r"((?:mul|fma)\.rn\.f64\s+(%\w+),[^;]*;)"
    if not re.search(pattern, ptx):
        pattern = r"(ld\.global\S*\.f64\s+\{?(%\w+),[^;]*;)"
    return re.sub(pattern, r"\1 mul.rn.f64 \2, \2, 0d3FF0000100000000;", ptx)


@needs_executor
@pytest.mark.parametrize("kernel", KERNELS)
def test_each_trial_can_fail(kernel, new_user):
    variant = next(x for x in reversed(variants.of_size(3)) if x.kernel == kernel)
    with altering(with_wrong_products), pytest.raises(UnusableKernel, match="is wrong"):
        kernels.proven(variant, CPU)
