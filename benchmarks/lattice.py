"""The lattice kernels, against plain torch and against the machine's limits."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType

import harness
import torch
from limits import flops
from torch import Tensor
from tqdm import tqdm

import torch_chexp as ch

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests" / "support"))
import plain_lattice
import samples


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


def roofline(args: argparse.Namespace) -> None:
    shape = (*[4 if args.quick else 16] * 4, 4)
    X = ch.su.random_algebra(shape, n=3, dtype=torch.complex128) / 4
    U, copy, peak = ch.expm_su(X), torch.empty_like(X), harness.multiply_adds(args)

    def both(name: str, *given: float, gradient: bool = False) -> list[Callable[[], object]]:
        def call(module: ModuleType) -> object:
            V = U.detach().requires_grad_(gradient)
            result = getattr(module, name)(V, *given)
            return torch.autograd.grad(result, V, result.detach()) if gradient else result

        return [partial(call, ch.lattice), partial(call, plain_lattice)]

    # Only products, exponentials and the heatbath's rotations are counted.
    product, exponential = 8 * 3**3, flops("expm_su", 3)
    staples, stout = 10.5 * product, 12.5 * product + exponential
    stout_adjoint = 41 * product + exponential + flops("expm_derivative", 3)
    sweep = 13 * product + 576
    cases = {
        "`staples`": (staples, both("staples")),
        "`wilson_action`": (3 * product, both("wilson_action", 6.0)),
        "`wilson_action` with gradient": (staples, both("wilson_action", 6.0, gradient=True)),
        "stout step": (stout, both("stout_smear", 0.1)),
        "stout step with gradient": (
            stout + stout_adjoint,
            both("stout_smear", 0.1, gradient=True),
        ),
        "flow step": (3 * stout, both("wilson_flow", 0.02, 1)),
        "`energy_density`": (15 * product, both("energy_density")),
        "`topological_charge`": (15 * product, both("topological_charge")),
        "`topological_charge` with gradient": (
            57 * product,
            both("topological_charge", gradient=True),
        ),
        "`su.update`": (
            product + exponential,
            [partial(ch.su.update, U, X), lambda: torch.linalg.matrix_exp(X) @ U],
        ),
        "`heatbath`": (sweep, [partial(ch.lattice.heatbath, U, 6.0)]),
        "`heatbath`, `overrelaxation=4`": (
            5 * sweep,
            [partial(ch.lattice.heatbath, U, 6.0, overrelaxation=4)],
        ),
        "`su.random_algebra`": (
            0,
            [
                partial(ch.su.random_algebra, shape, n=3, dtype=U.dtype),
                partial(torch.randn_like, U),
            ],
        ),
        "`su.random_group`": (
            0,
            [
                partial(ch.su.random_group, shape, n=3, dtype=U.dtype),
                partial(samples.group, *shape, n=3),
            ],
        ),
    }
    rows = []
    for name, (work, calls) in tqdm(cases.items(), leave=False):
        # Apart, since plain torch takes seconds and would leave few rounds for the others.
        time = harness.seconds(
            {"ours": calls[0], "copy": partial(copy.copy_, U), "peak": peak}, args
        )
        row: harness.Row = {"call": name}
        if len(calls) > 1:
            pair = harness.seconds({"ours": calls[0], "plain": calls[1]}, args)
            row["times faster than torch"] = pair["plain"] / pair["ours"]
        row["time / copy"] = time["ours"] / time["copy"]
        if work:
            rate = work * U.shape[:-2].numel() / time["ours"]
            row.update(
                {"flops": round(work, -1), "% of FMA peak": 100 * rate * time["peak"] / peak()}
            )
        rows.append(row)
    harness.report("lattice_roofline", rows, args)


if __name__ == "__main__":
    args = harness.options(__doc__)
    if args.device.type == "cpu":
        roofline(args)
    sizes = [(3, 6), (2, 4), (4, 4)] if args.quick else [(3, 16), *((n, 6) for n in range(2, 11))]
    rows = [measure(n, extent, args) for n, extent in tqdm(sizes, leave=False)]
    harness.report("lattice", rows, args)
    harness.plot(
        "lattice", rows[1:], "N", ["stout step", "action and force"], "speed / plain torch", args
    )
