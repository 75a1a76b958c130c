"""A lattice split over two ranks, against two threads: time, bytes sent and memory per rank."""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import harness
import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard

import torch_chexp as ch
from torch_chexp import lattice
from torch_chexp._runtime import torch_internals


def smeared_action(U: Tensor) -> Tensor:
    return lattice.wilson_action(lattice.stout_smear(U, 0.1, 2), 6.0)


def force(action: Callable[[Tensor], Tensor], U: Tensor) -> Tensor:
    U = U.detach().requires_grad_()
    return torch.autograd.grad(action(U), U)[0]


# With the number of times that the model sends both faces of the block.
CALLS: dict[str, tuple[Callable[[Tensor], Any], int]] = {
    "two stout steps and a force": (partial(force, smeared_action), 5),
    "HMC trajectory of 2 steps": (lambda U: lattice.hmc_step(U, smeared_action, steps=2), 26),
    "Wilson force": (partial(force, lambda U: lattice.wilson_action(U, 6.0)), 1),
    "stout_smear, 2 steps": (lambda U: lattice.stout_smear(U, 0.1, 2), 2),
    "wilson_flow, 2 steps": (lambda U: lattice.wilson_flow(U, 0.02, 2), 6),
    "hex_smear": (lattice.hex_smear, 1),
    "heatbath": (lambda U: lattice.heatbath(U, 6.0), 3),
    "topological_charge": (lattice.topological_charge, 1),
}


def bytes_sent(call: Callable[[], Any]) -> int:
    with mock.patch.object(torch_internals, "collective", wraps=torch_internals.collective) as spy:
        call()
    return sum(x.args[1].nbytes for x in spy.call_args_list if x.args[0] == "all_to_all_single")


def timed(call: Callable[[], Any] | None, threads: int) -> float:
    torch.set_num_threads(threads)
    dist.barrier()
    start = time.perf_counter()
    if call:
        call()
    dist.barrier()
    return time.perf_counter() - start


def run_rank(rank: int, store: str, args: argparse.Namespace) -> None:
    dist.init_process_group("gloo", store, rank=rank, world_size=2)
    torch.manual_seed(0)
    mesh, extent, rows = init_device_mesh("cpu", (2,)), 6 if args.quick else 16, []
    U = ch.expm_su(ch.su.random_algebra(*[extent] * 4, 4, n=3, dtype=torch.complex128) / 3)
    field = DTensor.from_local(U.chunk(2)[rank].clone(), mesh, [Shard(0)])
    for name, (call, exchanges) in CALLS.items():
        whole, split = partial(call, U), partial(call, field)
        ratios = [
            timed(split, threads=1) / timed(None if rank else whole, threads=2)
            for _ in range(2 if args.quick else 16)
        ]
        # A block and its halos are this share of the lattice.
        share = (extent / 2 + 2) / extent
        row = {"call": name, "time / two threads": statistics.median(ratios[1:])}
        row["bytes sent / model"] = bytes_sent(split) / (exchanges * 2 * U[0].nbytes)
        row["memory / padded block"] = harness.peak_bytes(split) / (share * U.nbytes)
        row["one process, memory / field"] = harness.peak_bytes(whole) / U.nbytes
        rows.append(row)
    if rank == 0:
        harness.report("ranks", rows, args)
    dist.destroy_process_group()


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with tempfile.TemporaryDirectory() as folder:
        arguments = f"file://{folder}/store", harness.options(__doc__)
        torch.multiprocessing.spawn(run_rank, arguments, nprocs=2)
