"""Flows the gauge field of a file, and plots t^2 E and the topological charge Q."""

import argparse

import torch
from matplotlib import pyplot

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
    boundary = io.info(args.file, extents=args.extents)["boundary"]
    U = io.load(args.file, extents=args.extents, device=args.device, boundary=boundary)
    plaquette = lattice.plaquette(U, boundary=boundary)
except (DomainError, OSError) as error:
    parser.exit(1, f"{error}\n")
print(f"lattice {tuple(U.shape[:4])}, N = {U.shape[-1]}, plaquette {plaquette:.6f}")

times = torch.linspace(0, args.time, args.steps + 1, dtype=torch.float64)
energy, charge = lattice.flow_history(U, times, boundary=boundary, progress=True)
inside = energy[:, 1:-1] if boundary == "open" else energy
curves = times**2 * inside.mean(-1).cpu(), charge.sum(-1).cpu()
print(f"at t = {times[-1]:g}: t^2 E = {curves[0][-1]:.6g}, Q = {curves[1][-1]:.6g}")

figure, panels = pyplot.subplots(2, sharex=True, layout="constrained")
for axes, values, label in zip(panels, curves, ("t² E", "Q")):
    axes.plot(times, values)
    axes.set_ylabel(label)
panels[-1].set_xlabel("flow time t")
figure.savefig(args.plot)
