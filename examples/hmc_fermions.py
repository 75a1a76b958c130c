"""HMC with two flavours of exponential clover fermions, on stout-smeared links."""

import argparse

import torch
from matplotlib import pyplot
from torch import Tensor
from tqdm import trange

from torch_chexp import fermions, lattice

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=3)
parser.add_argument("--beta", type=float, default=5.6)
parser.add_argument("--mass", type=float, default=0.1)
parser.add_argument("--csw", type=float, default=1.0)
parser.add_argument("--extent", type=int, default=4)
parser.add_argument("--trajectories", type=int, default=100)
parser.add_argument("--steps", type=int, default=10)
parser.add_argument("--device", default="cpu")
parser.add_argument("--plot", default="hmc_fermions.png")
args = parser.parse_args()


def dirac(U: Tensor) -> fermions.WilsonDirac:
    return fermions.WilsonDirac(lattice.stout_smear(U, 0.1), args.mass, args.csw, exponential=True)


def trajectory(U: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    phi = dirac(U).pseudofermion()  # drawn anew for each trajectory, and fixed during it

    def action(U: Tensor) -> Tensor:
        return lattice.wilson_action(U, args.beta) + dirac(U).action(phi, tolerance=1e-10)

    return lattice.hmc_step(U, action, steps=args.steps)


torch.manual_seed(0)
U = torch.eye(args.n, dtype=torch.complex128, device=args.device)
U = U.expand(*[args.extent] * 4, 4, args.n, args.n)
for _ in range(10):  # far from equilibrium, HMC would reject most trajectories
    U = lattice.heatbath(U, args.beta)
history = []
for _ in (progress := trange(args.trajectories)):
    U, accepted, delta_h = trajectory(U)
    history.append((lattice.plaquette(U).item(), delta_h.item(), accepted.item()))
    progress.set_postfix(plaquette=history[-1][0])

plaquette, delta_h, accepted = torch.tensor(history).T
half = slice(len(history) // 2, None)
print(f"plaquette {plaquette[half].mean():.4f} over the second half")
print(f"acceptance {accepted.mean():.2f}, mean of exp(-dH) {(-delta_h[half]).exp().mean():.3f}")

figure, panels = pyplot.subplots(2, sharex=True, layout="constrained")
for axes, values, label in zip(panels, (plaquette, delta_h), ("plaquette", "ΔH")):
    axes.plot(values)
    axes.set_ylabel(label)
panels[-1].set_xlabel("trajectory")
figure.savefig(args.plot)
