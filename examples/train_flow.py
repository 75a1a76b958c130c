"""Trains a normalising flow of stout couplings for two-dimensional SU(3), under torch.compile.

Run it with python, or on two processes with `torchrun --standalone --nproc-per-node 2`.
"""

import argparse
import os

import torch
from matplotlib import pyplot
from torch import Tensor
from tqdm import trange

import torch_chexp as ch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--beta", type=float, default=3.0)
parser.add_argument("--extent", type=int, default=4)
parser.add_argument("--layers", type=int, default=8)
parser.add_argument("--batch", type=int, default=128)
parser.add_argument("--iterations", type=int, default=150)
parser.add_argument("--plot", default="train_flow.png")
args = parser.parse_args()


class Flow(torch.nn.Module):
    """Takes Haar-random fields to the log of their importance weights."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = torch.nn.ModuleList(
            ch.nn.StoutCoupling(0.0, direction=k % 2, parity=k // 2 % 2) for k in range(args.layers)
        )

    def forward(self, U: Tensor) -> Tensor:
        log_dets = []
        for layer in self.layers:
            U, log_det = layer(U)
            log_dets.append(log_det)
        return torch.stack(log_dets).sum(0) - ch.lattice.wilson_action(U, args.beta)


distributed, rank = "RANK" in os.environ, int(os.environ.get("RANK", 0))
torch.manual_seed(rank)
flow = Flow()
model = torch.compile(flow, fullgraph=True)
if distributed:
    torch.distributed.init_process_group("gloo")
    model = torch.nn.parallel.DistributedDataParallel(model)
optimizer = torch.optim.Adam(flow.parameters(), lr=0.01)

sample_sizes = []
for _ in (progress := trange(args.iterations, disable=rank > 0)):
    log_weights = model(ch.su.random_group(args.batch, args.extent, args.extent, 2, n=3))
    optimizer.zero_grad()
    (-log_weights.mean()).backward()  # the reverse Kullback-Leibler divergence, up to a constant
    optimizer.step()
    with torch.no_grad():
        for rho in flow.parameters():
            rho.clamp_(-0.49, 0.49)  # a layer is invertible for |rho| < 1 / 2
        sample_sizes.append(1 / log_weights.softmax(0).square().sum().item() / args.batch)
    progress.set_postfix(ess=sample_sizes[-1])

if rank == 0:
    first, last = (torch.tensor(part).mean() for part in (sample_sizes[:3], sample_sizes[-3:]))
    print(f"effective sample size per sample: {first:.3f} -> {last:.3f}")
    pyplot.plot(sample_sizes)
    pyplot.xlabel("iteration")
    pyplot.ylabel("effective sample size per sample")
    pyplot.savefig(args.plot)
if distributed:
    torch.distributed.destroy_process_group()
