"""What the benchmarks share: options, interleaved timing, and writing tables, JSON and plots."""

import argparse
import ctypes
import json
import math
import os
import platform
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import torch
from torch import Tensor
from tqdm import tqdm

import torch_chexp as ch

matplotlib.use("Agg")
from matplotlib import pyplot

Row = dict[str, Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", type=torch.device)
    parser.add_argument("--quick", action="store_true", help="small sizes and few rounds")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("results"), help="for JSON and plots")
    return parser


def parsed(parser: argparse.ArgumentParser) -> argparse.Namespace:
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    return args


def options(description: str | None) -> argparse.Namespace:
    return parsed(parser(description))


def timed(call: Callable[[], Any], args: argparse.Namespace) -> float:
    start = time.perf_counter()
    call()
    if args.device.type == "cuda":
        torch.cuda.synchronize(args.device)
    return time.perf_counter() - start


def seconds(
    calls: Mapping[str, Callable[[], Any]], args: argparse.Namespace, rounds: int = 0
) -> dict[str, float]:
    """The median time of each call. They take turns, so a noisy machine affects all alike."""
    span, rounds = (0.002, rounds or 1) if args.quick else (0.02, rounds or 9)
    once = {name: timed(call, args) for name, call in calls.items()}
    once.update({name: timed(calls[name], args) for name in calls if once[name] < 2})  # now warm
    if sum(once.values()) > 1:
        rounds = min(rounds, 3)
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            samples[name] += [timed(call, args) for _ in range(math.ceil(span / once[name]))]
    return {name: statistics.median(values) for name, values in samples.items()}


def algebra(count: int, n: int, norm: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Random su(N) matrices of one Frobenius norm."""
    A = torch.randn(count, n, n, dtype=torch.complex128)
    A = A - A.mH
    A.diagonal(0, -2, -1).sub_(A.diagonal(0, -2, -1).mean(-1, keepdim=True))
    return (A * (norm / torch.linalg.matrix_norm(A, keepdim=True))).to(device, dtype)


def batch_size(n: int, args: argparse.Namespace) -> int:
    return (16384 if n < 8 else 2048) // (16 if args.quick else 1)


def with_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[], Any]:
    """A call of forward and backward."""
    x = x.detach().requires_grad_()
    gradient = torch.randn_like(function(x))
    return lambda: torch.autograd.grad(function(x), x, gradient)


def report(name: str, rows: Sequence[Row], args: argparse.Namespace) -> None:
    """Prints the rows as a Markdown table, and stores them with a description of the machine."""
    columns = list(dict.fromkeys(key for row in rows for key in row))

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if 100 <= value < 1e7 else f"{value:.3g}"

    print(f"\n{name}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for row in rows:
        print(f"| {' | '.join(cell(row.get(key, '')) for key in columns)} |")
    machine = {"platform": platform.platform(), "torch": torch.__version__, **ch.build_info()}
    machine.update(device=str(args.device), threads=args.threads, quick=args.quick)
    args.output.mkdir(parents=True, exist_ok=True)
    (args.output / f"{name}.json").write_text(
        json.dumps({"machine": machine, "rows": rows}, indent=1)
    )


def plot(
    name: str, rows: Sequence[Row], x: str, ys: Sequence[str], label: str, args: argparse.Namespace
) -> None:
    figure, axes = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")
    for y in ys:
        axes.plot([str(row[x]) for row in rows], [row[y] for row in rows], "o-", label=y)
    axes.set(xlabel=x, ylabel=label, yscale="log")
    axes.yaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(args.output / f"{name}.png", dpi=110)
    pyplot.close(figure)


def report_ratios(
    name: str, pairs: Mapping[str, Sequence[Callable[[], Any]]], args: argparse.Namespace
) -> None:
    """Reports and plots the time of the first call of each pair over that of the second."""
    rows = []
    for label, (first, second) in tqdm(pairs.items(), desc=name, leave=False):
        times = seconds({"first": first, "second": second}, args)
        ratio = times["first"] / times["second"]
        rows.append({"times": label, "ratio": ratio, "first, microseconds": 1e6 * times["first"]})
    report(name, rows, args)
    figure, axes = pyplot.subplots(figsize=(7, 1 + 0.3 * len(rows)), layout="constrained")
    axes.bar_label(axes.barh(list(pairs), [row["ratio"] for row in rows], log=True), fmt="%.2g")
    figure.savefig(args.output / f"{name}.png", dpi=110)
    pyplot.close(figure)


def peak_bytes(call: Callable[[], Any]) -> int:
    """The most tensor memory that `call` holds at once."""
    with torch.profiler.profile(profile_memory=True) as profile:
        call()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return int(torch.tensor(changes).cumsum(0).max())


def compile_library(source: str) -> ctypes.CDLL:
    """A baseline from this folder, with every advantage that the compiler can give it here."""
    flags = ["-std=c++17", "-O3", "-march=native", "-ffp-contract=fast", "-fcx-limited-range"]
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/baseline.so"
        command = [os.environ.get("CXX", "g++"), *flags, "-shared", "-fPIC", "-pthread"]
        subprocess.run([*command, Path(__file__).parent / source, "-o", library], check=True)
        return ctypes.CDLL(library)


def multiply_adds(args: argparse.Namespace) -> Callable[[], float]:
    """A call that runs at the FMA peak, and returns the number of its flops."""
    library = compile_library("peak.cpp")
    library.multiply_add_flops.restype = ctypes.c_double
    return lambda: library.multiply_add_flops(args.threads)
