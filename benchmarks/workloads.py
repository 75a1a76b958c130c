"""Whole steps of four programs for SU(3), against the same programs in plain torch.

The baseline is the faster of eager and compiled torch. Compiling takes most of the time of a run.
"""

import argparse
import dataclasses
from types import ModuleType

import harness
import programs
import torch
from programs import PROGRAMS, Setting
from tqdm import tqdm

# A shorter call of ours would start from the cold caches that the baseline leaves.
REPEATS = 4


def measure(program: ModuleType, setting: Setting, args: argparse.Namespace) -> harness.Row:
    programs.check_agreement(program, setting)
    steps = {"plain": program.plain(setting), "ours": program.ours(setting)}
    peaks = {name: harness.peak_bytes(step) for name, step in steps.items()}
    if not args.eager:
        torch.compiler.reset()
        compiled = dataclasses.replace(setting, compiled=True)
        steps |= {
            "plain, compiled": program.plain(compiled),
            "ours, compiled": program.ours(compiled),
        }
        steps["plain, compiled"](), steps["ours, compiled"]()
    counts = {name: REPEATS if name.startswith("ours") else 1 for name in steps}
    calls = {
        name: lambda f=f, k=counts[name]: [f() and None for _ in range(k)]
        for name, f in steps.items()
    }
    time = {name: total / counts[name] for name, total in harness.seconds(calls, args).items()}
    baseline = min(time[name] for name in time if name.startswith("plain"))
    row = {"times faster": baseline / time["ours"]}
    if not args.eager:
        row["compiled"] = baseline / time["ours, compiled"]
        row["torch: compiled / eager"] = time["plain, compiled"] / time["plain"]
    row |= {"ms": 1e3 * time["ours"], "MB": peaks["ours"] / 1e6}
    return row | {"torch's ms": 1e3 * baseline, "torch's MB": peaks["plain"] / 1e6}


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
    if rows:
        harness.report("workloads", rows, args)
