"""Turns a variant into a binary for a card, through the cache."""

import contextlib
import functools
import json
import logging
import os
import re
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple

import torch

from ... import _C
from . import cache, nvrtc, ptx
from .errors import UnusableDevice, UnusableKernel
from .nvrtc import Output
from .variants import Variant

_SOURCES = Path(_C.__file__).with_name("_csrc")
_MAIN, _STANDARD_LIBRARY = "cuda/main.cu", "cuda/standard.cuh"
_ENTRIES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.complex64: "Complex<float>",
    torch.complex128: "Complex<double>",
}
# Contraction is off, as on the CPU. The assembler's log has the registers and the stack.
_OPTIONS = [
    "--std=c++17",
    "--fmad=false",
    "--device-as-default-execution-space",
    "--ptxas-options=-v",
]
_OTHER_COMPILER = (
    "Set TORCH_CHEXP_NVRTC to another release of NVRTC, and please report this with the file that "
    "`torch-chexp report` writes"
)
# Once a process has spent this long on compiling, it says so for each kernel.
_QUIET_SECONDS = 2.0
_seconds_spent = 0.0


@functools.cache
def _sources_for(header: str) -> dict[str, str]:
    """What NVRTC gets, by name. It reads no file itself, so the cache's key covers all."""
    found, wanted = {}, [_MAIN, _STANDARD_LIBRARY, header]
    while wanted:
        if (name := wanted.pop()) not in found:
            try:
                found[name] = text = (_SOURCES / name).read_text(encoding="utf-8")
            except (OSError, ValueError) as error:
                raise UnusableDevice(
                    f"the sources of the GPU's kernels cannot be read ({error}). Reinstall "
                    "torch_chexp"
                ) from None
            wanted += re.findall(r'(?m)^#include "(.*)"', text)
            for standard in re.findall(r"(?m)^#include <(.*)>", text):
                found[standard] = f'#include "{_STANDARD_LIBRARY}"\n'
    return dict(sorted(found.items()))


def _sources_of(variant: Variant) -> dict[str, str]:
    if variant.formula:
        return _sources_for("cuda/formula.cuh") | {variant.version.header: variant.formula.source}
    return _sources_for(variant.version.header)


def _options_for(variant: Variant, target: str) -> list[str]:
    macros = {
        "TARGET": "cuda",
        "KERNELS": f'"{variant.version.header}"',
        "KERNEL_NAME": f'"{variant.kernel}"',
        "ENTRY": _ENTRIES[variant.dtype],
        "SIZE": variant.n,
        "SYMBOL": variant.symbol,
    }
    defines = [f"-DCHEXP_{name}={value}" for name, value in macros.items()]
    return [*_OPTIONS, f"--gpu-architecture={target}", *defines]


def key_of(variant: Variant, target: str) -> str:
    sources = json.dumps(_sources_of(variant))
    digest = cache.digest(sources, *_options_for(variant, target), nvrtc.find().identity)
    return f"{variant.symbol}.{target}.{digest[:32]}"


@contextlib.contextmanager
def _announced(message: str) -> Iterator[None]:
    global _seconds_spent
    start, say = time.monotonic(), logging.getLogger("torch_chexp").warning
    timer = threading.Timer(max(_QUIET_SECONDS - _seconds_spent, 0), say, [message])
    with contextlib.suppress(RuntimeError):  # Python may be shutting down
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _seconds_spent += time.monotonic() - start


def _compiled(variant: Variant, target: str) -> Output:
    compiler, sources = nvrtc.find(), _sources_of(variant)
    try:
        return compiler.compile(_MAIN, sources, _options_for(variant, target))
    except UnusableKernel as error:
        lines = str(error).splitlines()
        reason = next((line for line in lines[1:] if "error" in line.lower()), lines[0]).strip()
        raise UnusableKernel(
            f"{compiler} cannot compile the kernel {variant} ({reason}). {_OTHER_COMPILER}"
        ) from error


class Resources(NamedTuple):
    """Of a thread. They are None for PTX, which the driver assembles."""

    registers: int | None
    local_bytes: int | None
    spilt_bytes: int | None


def resources(log: str) -> Resources:
    """A kernel's stack includes that of the functions that it calls."""
    if not (registers := re.search(r"Used (\d+) registers", log)):
        return Resources(None, None, None)
    stack = re.findall(r"(\d+) bytes (?:stack frame|cumulative stack size)", log)
    spills = re.findall(r"(\d+) bytes spill stores", log)
    return Resources(int(registers[1]), max(map(int, stack)), sum(map(int, spills)))


def _stored(key: str) -> Output | None:
    if (contents := cache.read(key)) is None:
        return None
    code, log, machine_code = zlib.decompress(contents).split(b"\0", 2)
    return Output(code.decode(), machine_code, log.decode())


def _store(key: str, output: Output) -> None:
    parts = output.ptx.encode(), output.log.encode(), output.machine_code
    cache.write(key, zlib.compress(b"\0".join(parts), level=1))


def binary_for(variant: Variant, target: str, *, quiet: bool = False) -> Output:
    """Raises UnusableKernel if the variant does not compile, or not safely."""
    key = key_of(variant, target)
    if (output := _stored(key)) is None:
        message = f"torch_chexp: compiling the GPU kernel {variant}, once for {target}"
        with contextlib.nullcontext() if quiet else _announced(message), cache.turn_to_make(key):
            if (output := _stored(key)) is None:
                _store(key, output := _compiled(variant, target))
    if ptx.with_variables_on_stack(output.ptx):
        raise UnusableKernel(
            f"{nvrtc.find()} keeps variables of the kernel {variant} on the stack, where it may "
            f"give two of them one address. {_OTHER_COMPILER}"
        )
    return output


def usual_jobs() -> int:
    """Compilations at once. A login node has many cores, but they are shared."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 16)


def fill_cache(wanted: Sequence[Variant], target: str) -> None:
    """On several cores. What fails is left for `binary_for` to report."""
    if not cache.is_writable():
        return
    pool = ThreadPoolExecutor(usual_jobs())
    try:
        with contextlib.suppress(RuntimeError):  # Python may be shutting down
            wait([pool.submit(binary_for, variant, target) for variant in wanted])
    finally:
        pool.shutdown(cancel_futures=True)
