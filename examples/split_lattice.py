"""HMC on one lattice that is split over all ranks. Any number of them gives the same chain.

Run it as: torchrun --standalone --nproc-per-node 2 examples/split_lattice.py
"""

import argparse
import math
import os

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard
from tqdm import trange

from torch_chexp import io, lattice

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--extents", type=int, nargs=4, default=[8, 8, 8, 8])
parser.add_argument(
    "--mesh", type=int, nargs="+", help="ranks along x, y, ...; by default all on x"
)
parser.add_argument("--beta", type=float, default=5.9)
parser.add_argument("--sweeps", type=int, default=20, help="of the heatbath, before the HMC")
parser.add_argument("--trajectories", type=int, default=5)
parser.add_argument("--steps", type=int, default=20)
parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
parser.add_argument("--load", help="a gauge file to start from, instead of a cold field")
parser.add_argument("--save", default="split_lattice.ildg")
args = parser.parse_args()
if "RANK" not in os.environ:
    parser.error("start this with torchrun")

if args.device == "cuda":
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
dist.init_process_group("nccl" if args.device == "cuda" else "gloo")
ranks, is_first = args.mesh or [dist.get_world_size()], dist.get_rank() == 0
if math.prod(ranks) != dist.get_world_size() or len(ranks) > 4:
    parser.error("--mesh takes up to four numbers, whose product is the number of ranks")
mesh = init_device_mesh(args.device, tuple(ranks))
placements = [Shard(mu) for mu in range(mesh.ndim)]


def action(U: Tensor) -> Tensor:
    return lattice.wilson_action(lattice.stout_smear(U, 0.02), args.beta)


torch.manual_seed(0)
if args.load:
    U = io.load(args.load, dtype=torch.complex128, mesh=mesh, placements=placements)
else:
    # The expanded identity takes no memory, and each rank copies only its block.
    cold = torch.eye(3, dtype=torch.complex128, device=args.device).expand(*args.extents, 4, 3, 3)
    U = DTensor.from_local(cold, mesh).redistribute(mesh, placements)
    for _ in trange(args.sweeps, disable=not is_first):
        U = lattice.heatbath(U, args.beta, overrelaxation=1)

for _ in range(args.trajectories):
    U, accepted, delta_h = lattice.hmc_step(U, action, steps=args.steps)
    plaquette = lattice.plaquette(U).item()  # every rank takes part, and gets the value
    if is_first:
        print(
            f"plaquette {plaquette:.12f}, delta H {delta_h.item():.3f}, accepted {accepted.item()}"
        )
io.save(args.save, U, format="ildg")
dist.destroy_process_group()
