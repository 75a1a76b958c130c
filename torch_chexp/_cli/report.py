"""Checks and times every kernel on this GPU, and writes a file to share.

It takes one N after another, and ends within its minutes. The file says what was not reached. It
holds no name of a user or a host.
"""

import argparse
import json
import math
import os
import platform
import sys
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

from .._runtime.gpu import devices, kernels, nvrtc, variants
from .._version import __version__
from . import arguments, gpu_checks, gpu_timings

# In the order of their use. Each way in which kernels run has a size here.
_SIZES = [3, 2, 4, 6, 10, 20]


def _minutes(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"'{text}' is no number above zero")
    return float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--output", type=Path, default="torch-chexp-report.json", help="default: %(default)s")
    add("--device", default="cuda:0", help="default: %(default)s")
    add("--n", type=arguments.size, nargs="+", action="extend", help=f"default: {_SIZES}")
    add(
        "--extent",
        type=arguments.positive,
        default=24,
        help="of the timed lattice at N = 3, an even number (default: %(default)s)",
    )
    add("--minutes", type=_minutes, default=8.0, help="after these, nothing is begun (default: 8)")
    arguments.add_jobs(parser)


def _device(text: str) -> torch.device:
    try:
        device = torch.device(f"cuda:{text}" if text.isdecimal() else text)
    except RuntimeError:
        raise ValueError(f"--device is '{text}'; write it like cuda:0") from None
    if not devices.is_nvidia(device) or not devices.is_present(device):
        raise ValueError(
            f"torch sees no NVIDIA GPU {device}. Run this on a machine that has one, with a CUDA "
            "build of torch; `torch-chexp` without arguments checks the CPU"
        )
    if kernels.wish() == "0":
        raise ValueError("TORCH_CHEXP_CUDA=0 turns the GPU's kernels off; unset it")
    return torch.device("cuda", devices.index_of(device)) if device.type == "cuda" else device


def _summary(row: dict[str, Any]) -> str:
    if "error" in row:
        return row["error"]
    gain = f"{row['times_torch']:7.1f} x torch" if "times_torch" in row else "torch failed"
    share = f"{row['share_of_bandwidth']:5.0%} of the bandwidth"
    return f"{row['seconds'] * 1e3:9.3f} ms {gain:15} {share}"


class _Report:
    def __init__(self, args: argparse.Namespace, device: torch.device) -> None:
        self._args, self._device, self._start = args, device, time.monotonic()
        self._checked: list[dict[str, Any]] = []
        self._reached = Counter[int]()  # by N; a kernel without matrices serves all
        self._timed: list[dict[str, Any]] = []
        self._sizes = list(dict.fromkeys(args.n or _SIZES))
        self._contents: dict[str, Any] = {
            "torch_chexp": __version__,
            "torch": torch.__version__,
            "python": platform.python_version(),
            "machine": platform.machine(),
            "jobs": args.jobs,
        }

    def _has_time(self) -> bool:
        return time.monotonic() - self._start < 60 * self._args.minutes

    def _check(self, n: int, target: str) -> None:
        """Nothing compiles while the calls are timed, so each size has a pool of its own."""
        wanted, pool = variants.of_size(n), ThreadPoolExecutor(self._args.jobs)
        try:
            for variant, row in zip(
                wanted, pool.map(gpu_checks.compiled, wanted, [target] * len(wanted))
            ):
                row["fault"] = row.get("fault") or gpu_checks.fault(variant, self._device)
                self._checked.append(row)
                self._reached[n] += 1
                if row["fault"]:
                    print(f"FAILED {variant}: {row['fault']}", flush=True)
                    if kernels.card_of(self._device).has_crashed():
                        raise RuntimeError("CUDA has crashed. Run this again, to go on from there")
                if not self._has_time():
                    return
        finally:
            pool.shutdown(cancel_futures=True)

    def _timings(self, n: int) -> Iterator[dict[str, Any]]:
        extent, contents = self._args.extent, self._contents
        if "bytes_a_second" not in contents:
            # Several fields, which no cache holds at the default extent.
            contents["bytes_a_second"] = gpu_timings.bandwidth(self._device, 2048 * extent**4)
            contents["seconds_of_a_small_call"] = gpu_timings.seconds_of_a_small_call(self._device)
            print(f"A copy moves {contents['bytes_a_second'] / 1e9:.0f} GB/s.")
        for dtype in torch.complex64, torch.complex128:
            yield from gpu_timings.rows(n, dtype, extent, self._device, contents["bytes_a_second"])

    def _time(self, n: int) -> None:
        try:
            for row in self._timings(n):
                self._timed.append(row)
                print(f"  {row['call']:28} {row['dtype']:11} {_summary(row)}", flush=True)
                if not self._has_time():
                    return
        except torch.OutOfMemoryError:
            self._timed.append({"n": n, "error": "out of memory; pass a smaller --extent"})
            print(f"  {self._timed[-1]['error']}")

    def make(self) -> None:
        card = kernels.card_of(self._device)
        self._contents |= {"gpu": card.name, "capability": card.capability, "driver": card.driver}
        target = kernels.target_of(self._device)
        self._contents |= {"compiler": nvrtc.find().identity, "target": target}
        print(f"{card.name}, {card.driver}, {nvrtc.find()} for {target}")
        for n in self._sizes:
            for step, message in (
                (lambda n: self._check(n, target), "checking"),
                (self._time, "timing"),
            ):
                if self._has_time():
                    print(f"N = {n}: {message}", flush=True)
                    step(n)
                    self.write()

    def note_error(self, error: BaseException) -> None:
        self._contents["error"] = str(error) or type(error).__name__
        print(f"torch-chexp report: {self._contents['error']}", file=sys.stderr)

    def _not_reached(self) -> dict[int, int]:
        """How many kernels of each N."""
        left = {n: len(variants.of_size(n)) - self._reached[n] for n in self._sizes}
        return {n: count for n, count in left.items() if count}

    def write(self) -> None:
        seconds, left = round(time.monotonic() - self._start), self._not_reached()
        contents = self._contents | {
            "seconds": seconds,
            "not_reached": left,
            "kernels": self._checked,
            "timings": self._timed,
        }
        text, home = json.dumps(contents, indent=1), os.path.expanduser("~")
        Path(os.path.expanduser(self._args.output)).write_text(
            (text.replace(home + os.sep, "~/") if home != os.sep else text) + "\n"
        )

    def conclude(self) -> bool:
        """Whether all went well, and the first size is whole."""
        failed, left = sum(bool(row["fault"]) for row in self._checked), self._not_reached()
        print(f"{len(self._checked) - failed} kernels passed, and {failed} failed.")
        if left:
            counts = ", ".join(f"{count} kernels at N = {n}" for n, count in left.items())
            print(f"Not reached: {counts}. Another run finds in the cache what this one compiled.")
        print(f"The report is in {self._args.output}")
        errors = "error" in self._contents or any("error" in row for row in self._timed)
        return not (failed or errors or self._sizes[0] in left)


def run(args: argparse.Namespace) -> int:
    try:
        if args.extent % 2:
            raise ValueError(f"--extent is {args.extent}; the heatbath needs an even one")
        report = _Report(args, _device(args.device))
        report.write()  # so that a wrong path shows at once
    except (ValueError, OSError) as error:
        print(f"torch-chexp report: {error}", file=sys.stderr)
        return 1
    try:
        report.make()
    except (Exception, KeyboardInterrupt) as error:  # what was found so far is still of use
        report.note_error(error)
    report.write()
    return 0 if report.conclude() else 1
