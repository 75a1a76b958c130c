"""Whole steps of six programs for SU(3), against the same programs in plain torch.

The baseline is the faster of eager and compiled torch. Compiling takes most of the time of a run.
"""

import argparse
import dataclasses
import statistics
from types import ModuleType

import harness
import programs
import torch
from programs import PROGRAMS, Setting, Step
from tqdm import tqdm


def median_times(steps: dict[str, Step], rounds: int, args: argparse.Namespace) -> dict[str, float]:
    """Ours run several times in a turn, as in a loop, so that most start with warm caches."""
    samples: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds):
        for _ in range(5):
            for name in steps.keys() & {"ours", "ours, compiled"}:
                samples[name].append(harness.timed(steps[name], args))
        for name in steps.keys() & {"plain", "plain, compiled"}:
            samples[name].append(harness.timed(steps[name], args))
    return {name: statistics.median(values) for name, values in samples.items()}


def measure(program: ModuleType, setting: Setting, args: argparse.Namespace) -> harness.Row:
    programs.check_agreement(program, setting)
    steps = {"plain": program.plain(setting), "ours": program.ours(setting)}
    peaks = {name: harness.peak_bytes(step) for name, step in steps.items()}
    if not args.eager:
        torch.compiler.reset()
        compiled = dataclasses.replace(setting, compiled=True)
        steps["plain, compiled"] = program.plain(compiled)
        steps["ours, compiled"] = program.ours(compiled)
        steps["plain, compiled"](), steps["ours, compiled"]()
    time = median_times(steps, 5 if setting.batch > 2 else 2, args)
    baseline = min(time[name] for name in time if name.startswith("plain"))
    row = {"times faster": baseline / time["ours"]}
    if not args.eager:
        row["compiled"] = baseline / time["ours, compiled"]
        row["torch: compiled / eager"] = time["plain, compiled"] / time["plain"]
    row |= {"ms": 1e3 * time["ours"], "MB": peaks["ours"] / 1e6}
    return row | {"torch's ms": 1e3 * baseline, "torch's MB": peaks["plain"] / 1e6}


def plot(rows: list[harness.Row], args: argparse.Namespace) -> None:
    figure, axes = harness.pyplot.subplots(figsize=(7.2, 3.2), layout="constrained")
    for k in range(kinds := len(rows) // len(args.programs)):
        places = [x + 0.8 * (k + 0.5) / kinds - 0.4 for x in range(len(args.programs))]
        ratios = [row["times faster"] for row in rows[k::kinds]]
        label = f"{rows[k]['fields']}, {rows[k]['dtype']}"
        axes.bar_label(axes.bar(places, ratios, 0.8 / kinds, label=label), fmt="%.2g")
    axes.set_xticks(range(len(args.programs)), [PROGRAMS[name].TITLE for name in args.programs])
    axes.set(ylabel="times faster than plain torch")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside upper center", ncols=kinds, fontsize=7.5)
    figure.savefig(args.output / "workloads.png", dpi=110)


def profile(program: ModuleType, setting: Setting) -> None:
    step = program.ours(setting)
    step(), step()
    with torch.profiler.profile() as profiler:
        step()
    key = "self_cpu_time_total" if setting.device.type == "cpu" else "self_device_time_total"
    print(profiler.key_averages().table(sort_by=key, row_limit=15))


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--programs", nargs="+", choices=PROGRAMS, default=list(PROGRAMS))
    parser.add_argument("--extent", type=int, default=16, help="of the single field")
    parser.add_argument("--eager", action="store_true", help="compile nothing")
    parser.add_argument("--profile", action="store_true", help="print where our time goes instead")
    args = harness.parsed(parser)
    fields = [(2, 2)] if args.quick else [(16, 4), (1, args.extent)]
    cases = [
        (name, Setting(batch, extent, dtype, args.device))
        for name in args.programs
        for batch, extent in fields
        for dtype in (torch.complex64, torch.complex128)
    ]
    rows = []
    for name, setting in tqdm(cases, leave=False, disable=args.profile):
        row = {"program": name, "fields": f"{setting.batch} x {setting.extent}^4"}
        row["dtype"] = str(setting.dtype).removeprefix("torch.")
        if args.profile:
            print(*row.values())
            profile(PROGRAMS[name], setting)
        else:
            rows.append(row | measure(PROGRAMS[name], setting, args))
            tqdm.write(f"{name}, {row['fields']}, {row['dtype']}: {rows[-1]['times faster']:.1f}x")
    if rows:
        harness.report("workloads", rows, args)
        plot(rows, args)
