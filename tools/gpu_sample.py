"""The GPU kernels that CI compiles, and compiling them.

Each kernel is compiled for each dtype and N, which makes some three thousand variants. Those in
registers have code of their own, and are all taken. Teams share theirs between sizes, and are
sampled.
"""

import os
import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from torch_chexp._runtime.gpu import compiling, variants
from torch_chexp._runtime.gpu.errors import UnusableKernel
from torch_chexp._runtime.gpu.nvrtc import Output
from torch_chexp._runtime.gpu.variants import Variant

CACHE = Path(__file__).resolve().parent.parent / "build" / "kernels"
# One thread; the last size with the basis; called products, in one round or several, with a last
# block that is whole or not; loops that stay rolled; the workspace.
_FURTHER_SIZES = 1, 6, 7, 11, 16, 20, 32
# Add new subjects here, which leaves the other kernels the sizes that the tests suit.
_RANKED_LAST = ["fermions", "gauge_fixing", "heat_kernel", "principal_logarithm", "polar"]
_RANKED_LAST += ["hermitian_map", "ordered_product", "rectangular"]
_EXPONENTIALS = "expm", "expm_derivative", "expm_su", "expm_su_derivative"


def in_registers() -> list[Variant]:
    return [
        variant for n in range(2, 7) for variant in variants.of_size(n) if variant.is_in_registers
    ]


def with_further_size() -> list[Variant]:
    """One for each kernel. Sizes and dtypes take turns."""
    found = []
    ranked = {
        (tuple(subject in x.header for subject in reversed(_RANKED_LAST)), kernel)
        for (kernel, _), x in variants.VERSIONS.items()
    }
    for k, (_, kernel) in enumerate(sorted(ranked)):
        dtypes = [dtype for name, dtype in variants.VERSIONS if name == kernel]
        variant = Variant(kernel, dtypes[k % len(dtypes)], _FURTHER_SIZES[k % len(_FURTHER_SIZES)])
        # The executor takes a minute for one link of a large stout step, or one large integral.
        most = 7 if kernel.startswith(("stout", "one_link")) else variant.version.max_size
        least = 1 + (kernel.startswith(("one_link", "gauge")) or "heat_" in kernel)
        found.append(variant._replace(n=max(min(variant.n, most), least)))
    return found


def sample() -> list[Variant]:
    chosen = [*in_registers(), *variants.of_size(3), *with_further_size()]
    chosen += [x for n in (2, 4, 5) for x in variants.of_size(n) if x.dtype == torch.complex128]
    chosen += [Variant(kernel, torch.complex128, n) for kernel in _EXPONENTIALS for n in (6, 16)]
    chosen += [Variant(kernel, torch.complex64, 7) for kernel in _EXPONENTIALS]
    return list(dict.fromkeys(chosen))


def smaller_sample() -> list[Variant]:
    """In registers, only the largest size that must not spill and the largest of all."""
    largest = [x for x in in_registers() if x.n in (3, x.version.max_size_in_registers)]
    return [*largest, *with_further_size()[::3]]


def compile_all(wanted: Iterable[Variant], target: str) -> dict[Variant, Output]:
    """Through the cache. Ends the program if one fails."""

    def compiled(variant: Variant) -> Output:
        return compiling.binary_for(variant, target, quiet=True)

    os.environ.setdefault("TORCH_CHEXP_CACHE", str(CACHE))
    wanted, pool = list(wanted), ThreadPoolExecutor(os.cpu_count())
    try:
        return dict(zip(wanted, pool.map(compiled, wanted)))
    except UnusableKernel as error:
        sys.exit(f"{error}\n{error.__cause__ or ''}")
    finally:
        pool.shutdown(cancel_futures=True)
