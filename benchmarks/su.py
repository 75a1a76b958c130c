"""logm_su on Haar-random links against torch.linalg.eig."""

import argparse
from functools import partial

import harness
import torch
from torch import Tensor
from tqdm import tqdm

import torch_chexp as ch


def eig_logarithm(U: Tensor) -> Tensor:
    values, V = torch.linalg.eig(U)
    return V * values.log()[..., None, :] @ torch.linalg.inv(V)


def measure(n: int, args: argparse.Namespace) -> harness.Row:
    count = harness.batch_size(n, args)
    U = ch.su.random_group(count, n=n, dtype=torch.complex128, device=args.device)
    A, given = harness.algebra(count, n, 1, U.dtype, args.device), U.clone().requires_grad_()
    calls = {
        "eig": partial(eig_logarithm, U),
        "logm_su": partial(ch.logm_su, U),
        "backward": partial(torch.autograd.grad, ch.logm_su(given), given, A, retain_graph=True),
    }
    time = harness.seconds(calls, args)
    return {
        "N": n,
        "eig / logm_su": time["eig"] / time["logm_su"],
        "logm_su backward / forward": time["backward"] / time["logm_su"],
    }


if __name__ == "__main__":
    args = harness.options(__doc__)
    rows = [
        measure(n, args) for n in tqdm((2, 3) if args.quick else (2, 3, 4, 5, 6, 10), leave=False)
    ]
    harness.report("su", rows, args)
    harness.plot("su", rows, "N", list(rows[0])[1:], "ratio of times", args)
