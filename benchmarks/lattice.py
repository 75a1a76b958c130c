"""Stout smearing and the force of a twice-smeared Wilson action, against plain torch."""

import argparse
import sys
from functools import partial
from pathlib import Path
from types import ModuleType

import harness
import torch
from torch import Tensor
from tqdm import tqdm

import torch_chexp as ch

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests" / "support"))
import plain_lattice


def force(module: ModuleType, U: Tensor) -> Tensor:
    U = U.detach().requires_grad_()
    return torch.autograd.grad(module.wilson_action(module.stout_smear(U, 0.15, 2), 6.0), U)[0]


def measure(n: int, extent: int, args: argparse.Namespace) -> harness.Row:
    U = ch.su.random_group(*[extent] * 4, 4, n=n, dtype=torch.complex128, device=args.device)
    calls = {
        "plain step": partial(plain_lattice.stout_smear, U, 0.15),
        "step": partial(ch.lattice.stout_smear, U, 0.15),
        "plain force": partial(force, plain_lattice, U),
        "force": partial(force, ch.lattice, U),
    }
    time = harness.seconds(calls, args)
    return {
        "lattice": f"{extent}^4",
        "N": n,
        "stout step": time["plain step"] / time["step"],
        "action and force": time["plain force"] / time["force"],
        "peak memory / field": harness.peak_bytes(calls["force"]) / U.nbytes,
    }


if __name__ == "__main__":
    args = harness.options(__doc__)
    sizes = [(3, 6), (2, 4), (4, 4)] if args.quick else [(3, 16), *((n, 6) for n in range(2, 11))]
    rows = [measure(n, extent, args) for n, extent in tqdm(sizes, leave=False)]
    harness.report("lattice", rows, args)
    harness.plot(
        "lattice", rows[1:], "N", ["stout step", "action and force"], "speed / plain torch", args
    )
