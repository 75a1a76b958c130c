"""The speed and peak memory of reading and writing gauge files, through the page cache."""

import argparse
import ctypes
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import harness
import torch

import torch_chexp as ch


def resident_peak(call: Callable[[], Any]) -> int:
    """How far the process grows, as Linux counts it. Torch's profiler would miss numpy's share."""

    def status(name: str) -> int:
        return 1024 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    ctypes.CDLL(None).malloc_trim(0)  # or freed memory would hide the growth
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    call()
    return status("VmHWM") - before


def measure(format: str, U: torch.Tensor, path: Path, args: argparse.Namespace) -> harness.Row:
    calls = {"save": partial(ch.io.save, path, U, format=format), "load": partial(ch.io.load, path)}
    time = harness.seconds(calls, args)
    row: harness.Row = {"format": format, "dtype": str(U.dtype).removeprefix("torch.")}
    row |= {f"{name}, MB/s": path.stat().st_size / time[name] / 1e6 for name in calls}
    row["save, memory / field"] = 1 + resident_peak(calls["save"]) / U.nbytes
    return row | {"load, memory / field": resident_peak(calls["load"]) / U.nbytes}


if __name__ == "__main__":
    args = harness.options(__doc__)
    double = ch.su.random_group(*[4 if args.quick else 24] * 4, 4, n=3, dtype=torch.complex128)
    single = double.to(torch.complex64)
    cases = [("nersc", single), ("nersc", double), ("ildg", single), ("ildg", double)]
    cases += [("milc", single), ("openqcd", double)]
    with tempfile.TemporaryDirectory() as folder:
        harness.report("files", [measure(*x, Path(folder, "field"), args) for x in cases], args)
