"""Fills the cache of GPU kernels. It needs no GPU.

Run it with the torch, and as the user, that will use them.
"""

import argparse
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import torch

from .._runtime.gpu import architectures, cache, compiling, nvrtc, variants
from .._runtime.gpu.errors import UnusableKernel
from .._runtime.gpu.variants import Variant
from . import arguments

_DTYPES = {variants.dtype_name(dtype): dtype for dtype in variants.DTYPES}
_KERNELS = sorted({kernel for kernel, _ in variants.VERSIONS})
_USUAL_CARDS = "8.0 9.0"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def several(name: str, **options: object) -> None:
        parser.add_argument(name, nargs="+", action="extend", **options)  # type: ignore[arg-type]

    several(
        "--arch",
        help="compute capabilities, such as 9.0 (default: TORCH_CUDA_ARCH_LIST, or the visible "
        "GPUs, or 8.0 and 9.0)",
    )
    several("--n", type=arguments.size, help="sizes of the matrices (default: 3)")
    several("--dtype", choices=_DTYPES, help="default: both complex ones")
    several("--kernel", choices=_KERNELS, metavar="NAME", help="default: all")
    arguments.add_jobs(parser)


def _capabilities(given: list[str] | None) -> list[int]:
    text = " ".join(given or []) or os.environ.get("TORCH_CUDA_ARCH_LIST", "")
    if text.strip() != "native" and (listed := architectures.parse(text)):
        return listed
    if torch.cuda.is_available():
        cards = map(torch.cuda.get_device_capability, range(torch.cuda.device_count()))
        return list(dict.fromkeys(10 * major + minor for major, minor in cards))
    print(f"No GPU is visible, so this is for {_USUAL_CARDS}; name other cards with --arch.")
    return architectures.parse(_USUAL_CARDS)


def _targets(given: list[str] | None) -> list[str]:
    """A list that was written for torch may hold cards that are too old, which are left out."""
    compiler, targets = nvrtc.find(), []
    for capability in _capabilities(given):
        try:
            targets.append(architectures.target_for(capability, compiler))
        except UnusableKernel as error:
            print(f"Leaving out {architectures.dotted(capability)}: {error}.", file=sys.stderr)
    if not targets:
        raise ValueError("no architecture is left; name another with --arch")
    return list(dict.fromkeys(targets))


def _variants(args: argparse.Namespace) -> list[Variant]:
    """A program in a complex dtype also runs the kernels that are real alone, on its angles."""
    found = []
    for n in args.n or [3]:
        for dtype in map(_DTYPES.__getitem__, args.dtype or ["complex64", "complex128"]):
            for kernel in args.kernel or _KERNELS:
                is_real_alone = (kernel, torch.complex128) not in variants.VERSIONS
                own = dtype.to_real() if is_real_alone else dtype
                if is_real_alone and (kernel, own) not in variants.VERSIONS:
                    own = torch.float64  # as the heat kernel's angles always are
                found.append(variants.serving(kernel, own, n))
    if not any(found):
        raise ValueError("no such kernel takes that dtype and N; choose others")
    return list(dict.fromkeys(filter(None, found)))


def _compile(variant: Variant, target: str) -> str | None:
    """What went wrong, if anything."""
    try:
        compiling.binary_for(variant, target, quiet=True)
    except UnusableKernel as error:
        return str(error)
    return None if cache.read(compiling.key_of(variant, target)) else "it could not be stored"


def run(args: argparse.Namespace) -> int:
    try:
        jobs = [(variant, target) for target in _targets(args.arch) for variant in _variants(args)]
    except (UnusableKernel, ValueError) as error:
        print(f"torch-chexp compile: {error}", file=sys.stderr)
        return 1
    if not cache.is_writable():
        return 1
    print(f"Compiling {len(jobs)} kernels with {nvrtc.find()} into {cache.location()}", flush=True)
    failures, pool = 0, ThreadPoolExecutor(args.jobs)
    try:
        for done, fault in enumerate(pool.map(_compile, *zip(*jobs))):
            variant, target = jobs[done]
            print(
                f"[{done + 1}/{len(jobs)}] {target} {variant}{f': {fault}' if fault else ''}",
                flush=True,
            )
            failures += bool(fault)
    finally:
        pool.shutdown(cancel_futures=True)
    if failures:
        print(f"torch-chexp compile: {failures} of {len(jobs)} kernels failed", file=sys.stderr)
    return 1 if failures else 0
