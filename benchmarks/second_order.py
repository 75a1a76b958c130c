"""A gradient of a gradient, with the two passes before it: against torch, and in units of those."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import torch
from torch import Tensor
from tqdm import tqdm

import torch_chexp as ch


def twice(function: Callable[..., Tensor], x: Tensor, *parameters: Tensor) -> Callable[[], Any]:
    x = x.detach().requires_grad_()
    G, H = torch.randn_like(function(x, *parameters)), torch.randn_like(x)

    def call() -> Any:
        gradient = torch.autograd.grad(function(x, *parameters), x, G, create_graph=True)
        return torch.autograd.grad(gradient, (x, *parameters), H)

    return call


def smeared_action(U: Tensor, rho: Tensor | float = 0.1) -> Tensor:
    return ch.lattice.wilson_action(ch.lattice.stout_smear(U, rho), 6.0)


def measure(n: int, args: argparse.Namespace) -> harness.Row:
    A = harness.algebra(harness.batch_size(n, args), n, 1, torch.complex128, args.device)
    U, extent = ch.expm_su(A), 4 if args.quick or n > 4 else 8
    field = U[: 4 * extent**4].view(*[extent] * 4, 4, n, n)
    rho = torch.tensor(0.1, dtype=torch.float64, device=args.device, requires_grad=True)
    cases = {
        "expm": (ch.expm, A),
        "expm_su": (ch.expm_su, A),
        "su.update": (partial(ch.su.update, U), A),
        "logm_su": (ch.logm_su, U),
        "smeared action": (smeared_action, field, rho),
    }
    calls = {"torch": twice(torch.linalg.matrix_exp, A), "ours": twice(ch.expm, A)}
    time = harness.seconds(calls, args)
    row: harness.Row = {"N": n, "torch / expm": time["torch"] / time["ours"]}
    for name, case in cases.items():
        calls = {"second": twice(*case), "first": harness.with_gradient(*case[:2])}
        time = harness.seconds(calls, args)
        row[name] = time["second"] / time["first"]
    return row


if __name__ == "__main__":
    args = harness.options(__doc__)
    sizes = tqdm((2, 3) if args.quick else (2, 3, 4, 8), leave=False)
    harness.report("second_order", [measure(n, args) for n in sizes], args)
