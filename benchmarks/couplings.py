"""stout_coupling and its inverse, in units of a stout step on the whole field."""

import argparse
from functools import partial

import harness
import torch
from torch import Tensor
from tqdm import tqdm

import torch_chexp as ch


def force(U: Tensor) -> Tensor:
    U = U.detach().requires_grad_()
    V, log_det = ch.lattice.stout_coupling(U, 0.1, 0, 0)
    return torch.autograd.grad((V, log_det), U, (V.detach().clone(), torch.ones_like(log_det)))[0]


def measure(n: int, extent: int, args: argparse.Namespace) -> harness.Row:
    shape = (*[extent] * 4, 4)
    U = ch.expm_su(ch.su.random_algebra(shape, n=n, dtype=torch.complex128, device=args.device) / n)
    calls = {
        "step": partial(ch.lattice.stout_smear, U, 0.1),
        "forward": partial(ch.lattice.stout_coupling, U, 0.1, 0, 0),
        "with gradient": partial(force, U),
        "inverse": partial(ch.lattice.stout_coupling_inverse, U, 0.1, 0, 0),
    }
    time = harness.seconds(calls, args)
    row: harness.Row = {"lattice": f"{extent}^4", "N": n}
    row |= {name: time[name] / time["step"] for name in list(calls)[1:]}
    return row | {"peak memory / field": harness.peak_bytes(calls["with gradient"]) / U.nbytes}


if __name__ == "__main__":
    args = harness.options(__doc__)
    sizes = [(2, 4), (3, 4)] if args.quick else [(2, 12), (3, 12), (4, 12), (8, 6), (16, 4)]
    harness.report("couplings", [measure(*size, args) for size in tqdm(sizes, leave=False)], args)
