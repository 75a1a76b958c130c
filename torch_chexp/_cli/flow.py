"""Flows the fields of gauge files, and prints t0, w0 and the topological charge Q.

It finds each file's boundary by itself. Unless --time is given, the first field flows a quarter
beyond its scales, or until sqrt(8 t) is its least extent, and the others at least as far.
"""

import argparse
import csv
import math
import os
from collections.abc import Callable
from contextlib import ExitStack

import torch
from torch import Tensor

from .. import io
from .._runtime.checks import DomainError
from .._runtime.progress import progress_bar
from ..lattice._fields import Boundary, Lattice
from ..lattice._smearing.history import STEP_SIZE, measurements
from . import arguments, files, flow_summary
from .flow_summary import History, scales_of

_BEYOND_SCALES, _MAX_TIMES = 1.25, 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, number = parser.add_argument, arguments.above_zero
    add("files", nargs="+", metavar="FILE", help="for errors, in the order of their Markov chain")
    add("--plot", metavar="PNG", help="draw t^2 E and Q; needs matplotlib")
    add("--csv", metavar="CSV", help="write file, t, E, t2E and Q for each time")
    add("--time", type=number, help="flow exactly this far")
    add("--spacing", type=number, default=0.1, help="between measurements (default: 0.1)")
    add("--reference", type=number, default=0.3, help="of the scales (default: 0.3)")
    add(
        "--c1",
        type=arguments.fraction,
        default=0.0,
        help="the weight of rectangles, as in --c1=-1/12 (default: 0)",
    )
    add(
        "--margin",
        type=arguments.positive,
        default=1,
        help="how many slices at each open boundary E leaves out (default: 1)",
    )
    add("--precision", type=int, choices=(32, 64), help="in bits (default: that of each file)")
    files.add_force(parser)
    files.add_input_options(parser)


def _times(end: float, spacing: float, *, exactly: bool) -> list[float]:
    """At least the three that a scale needs. Unless they end `exactly`, all are evenly spaced."""
    if not end / spacing <= _MAX_TIMES:
        raise DomainError(f"that would be over {_MAX_TIMES} measurements; raise --spacing")
    spacing = min(spacing, end / 2)
    times = [round(k * spacing, 12) for k in range(math.ceil(end / spacing - 1e-6) + 1)]
    return [*times[:-1], end] if exactly else times


def _has_passed_scales(history: History, reference: float) -> bool:
    t0, w0 = scales_of(history.times, history.energy, reference)
    return t0 * _BEYOND_SCALES <= history.times[-1] and w0**2 * _BEYOND_SCALES <= history.times[-1]


def _history(
    path: str,
    U: Tensor,
    boundary: str,
    least: float,
    args: argparse.Namespace,
    show: Callable[[float, str], None],
) -> History:
    lattice = Lattice(path, U, -3)
    ends = Boundary(lattice, boundary, least=2 * args.margin + 1)
    inside = slice(args.margin, -args.margin) if ends.is_open else slice(None)
    longest = max(min(lattice.extents) ** 2 / 8, least)
    times = _times(args.time or longest, args.spacing, exactly=bool(args.time))
    history = History(path, (lattice.extents, lattice.n, boundary), [], [], [])
    stops = lattice.real("times", times)
    for t, (energy, charge) in zip(
        times, measurements(lattice, ends, stops, True, args.c1, STEP_SIZE)
    ):
        history.add(t, float(energy[inside].mean()), float(charge.sum()))
        if not math.isfinite(history.energy[-1]):
            raise DomainError(f"{path}: its energy is not finite at t = {t:g}; check its links")
        squared = t * t * history.energy[-1]
        share = t / (args.time or least) if args.time or least else squared / args.reference / 2
        show(share, f"t = {t:g}, t^2 E = {squared:.4f}")
        may_stop = not args.time and t >= least and squared > args.reference
        if may_stop and _has_passed_scales(history, args.reference):
            break
    return history


def _flow(path: str, number: int, least: float, args: argparse.Namespace) -> History:
    about = io.info(path, extents=args.extents)
    if about["boundary"] == "schroedinger":
        raise DomainError(f"{path}: the Schroedinger functional is not supported; leave it out")
    name = f"[{number + 1}/{len(args.files)}] {os.path.basename(path)}"
    with progress_bar(files.shows_progress(args), name, 1) as show, torch.no_grad():
        U = files.read(path, args, about, args.precision)
        return _history(path, U, about["boundary"], least, args, show)


def run(args: argparse.Namespace) -> int:
    files.require_device(args.device)
    files.require_free([args.csv, args.plot], args.force, kept=args.files)
    draw = flow_summary.plotter(args.plot) if args.plot is not None else None
    found: dict[int, History] = {}
    with ExitStack() as stack:
        table = None
        for number, path in enumerate(args.files):
            common = next(iter(found.values())).times[-1] if found else 0.0
            try:
                found[number] = history = _flow(path, number, common, args)
            except files.FAILURES as error:
                files.complain("flow", error)
                continue
            if args.csv and not table:
                table = stack.enter_context(
                    open(os.path.expanduser(args.csv), "w", newline="", errors="surrogateescape")
                )
                csv.writer(table).writerow(["file", "t", "E", "t2E", "Q"])
            if table:
                csv.writer(table).writerows(history.rows())
                table.flush()
            print(history.line(args.reference, common), flush=True)
    if len(found) > 1:
        print(flow_summary.of_ensemble(found, args.reference))
    if draw and found:
        draw(list(found.values()), args.reference)
    return int(len(found) < len(args.files))
