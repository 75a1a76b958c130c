"""The paper's simulation: HMC with a Wilson action on twice stout-smeared links."""

import argparse

import torch
from matplotlib import pyplot
from torch import Tensor
from tqdm import trange

from torch_chexp import lattice, su

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=3)
parser.add_argument("--beta", type=float, default=5.9)
parser.add_argument("--extent", type=int, default=6)
parser.add_argument("--trajectories", type=int, default=60)
parser.add_argument("--steps", type=int, default=12)
parser.add_argument("--device", default="cpu")
parser.add_argument("--plot", default="hmc_stout.png")
args = parser.parse_args()
RHO = 0.15


def action(U: Tensor) -> Tensor:
    return lattice.wilson_action(lattice.stout_smear(U, RHO, steps=2), args.beta)


def largest_exponent(U: Tensor) -> float:
    """The largest Frobenius norm of Q in either smearing step."""
    V = torch.stack([U, lattice.stout_smear(U, RHO)])
    return (
        torch.linalg.matrix_norm(su.project_algebra(RHO * lattice.staples(V) @ V.mH)).max().item()
    )


torch.manual_seed(0)
U = su.random_group(*[args.extent] * 4, 4, n=args.n, dtype=torch.complex128, device=args.device)
history = []
for _ in (progress := trange(args.trajectories)):
    U, accepted, delta_h = lattice.hmc_step(U, action, steps=args.steps)
    history.append(
        (lattice.plaquette(U).item(), delta_h.item(), largest_exponent(U), accepted.item())
    )
    progress.set_postfix(plaquette=history[-1][0])

plaquette, delta_h, norm, accepted = torch.tensor(history).T
print(f"plaquette {plaquette[len(history) // 2 :].mean():.4f} over the second half")
print(f"acceptance {accepted.mean():.2f}, largest |Q| {norm.max():.2f}")

figure, panels = pyplot.subplots(3, sharex=True, layout="constrained")
for axes, values, label in zip(
    panels, (plaquette, delta_h, norm), ("plaquette", "ΔH", "largest |Q|")
):
    axes.plot(values)
    axes.set_ylabel(label)
panels[-1].set_xlabel("trajectory")
figure.savefig(args.plot)
