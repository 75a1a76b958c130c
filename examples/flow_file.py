"""Flows the gauge field of a file, and plots t^2 E and the topological charge Q."""

import argparse

import torch
from matplotlib import pyplot
from tqdm import trange

from torch_chexp import DomainError, io, lattice

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="in the format of NERSC, ILDG, SciDAC, MILC or openQCD")
parser.add_argument("--extents", type=int, nargs=4, help="x y z t, if the file lacks them")
parser.add_argument("--time", type=float, default=2.0)
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--device", default="cpu")
parser.add_argument("--plot", default="flow_file.png")
args = parser.parse_args()

try:
    U = io.load(args.file, extents=args.extents, device=args.device)
except (DomainError, OSError) as error:
    parser.exit(1, f"{error}\n")
print(f"lattice {tuple(U.shape[:4])}, N = {U.shape[-1]}, plaquette {lattice.plaquette(U):.6f}")

history = []
for step in (progress := trange(args.steps + 1)):
    if step:
        U = lattice.wilson_flow(U, args.time / args.steps, steps=1)
    t = step * args.time / max(args.steps, 1)
    history.append(
        (t, t * t * lattice.energy_density(U).item(), lattice.topological_charge(U).item())
    )
    progress.set_postfix(t2E=history[-1][1], Q=history[-1][2])
print("at t = {:g}: t^2 E = {:.6g}, Q = {:.6g}".format(*history[-1]))

times, *curves = torch.tensor(history).T
figure, panels = pyplot.subplots(2, sharex=True, layout="constrained")
for axes, values, label in zip(panels, curves, ("t² E", "Q")):
    axes.plot(times, values)
    axes.set_ylabel(label)
panels[-1].set_xlabel("flow time t")
figure.savefig(args.plot)
