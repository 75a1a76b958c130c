"""How many times faster than torch.linalg.matrix_exp, on su(N) matrices of norm 1."""

import argparse
from functools import partial

import harness
import torch
from tqdm import tqdm

import torch_chexp as ch

RATIOS = ["expm", "expm with gradient", "expm_su"]


def measure(n: int, dtype: torch.dtype, args: argparse.Namespace) -> harness.Row:
    count = harness.batch_size(n, args)
    A = harness.algebra(count, n, 1, dtype, args.device)
    calls = {
        "torch": partial(torch.linalg.matrix_exp, A),
        "expm": partial(ch.expm, A),
        "expm_su": partial(ch.expm_su, A),
        "clone": A.clone,
        "torch with gradient": harness.with_gradient(torch.linalg.matrix_exp, A),
        "expm with gradient": harness.with_gradient(ch.expm, A),
    }
    time = harness.seconds(calls, args)
    ratios = {
        k: time["torch with gradient" if "gradient" in k else "torch"] / time[k] for k in RATIOS
    }
    return {
        "N": n,
        **ratios,
        "clone": time["torch"] / time["clone"],
        "expm ns": time["expm"] / count * 1e9,
        "torch ns": time["torch"] / count * 1e9,
    }


if __name__ == "__main__":
    args = harness.options(__doc__)
    for dtype in (torch.complex128, torch.complex64):
        name = "expm_" + str(dtype).removeprefix("torch.")
        sizes = (2, 3, 10) if args.quick else (2, 3, 4, 5, 6, 8, 10, 20)
        rows = [measure(n, dtype, args) for n in tqdm(sizes, desc=name, leave=False)]
        harness.report(name, rows, args)
        harness.plot(name, rows, "N", RATIOS, "speed / torch.linalg.matrix_exp", args)
