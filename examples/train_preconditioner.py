"""Trains a preconditioner M for the clover operator (Lehner and Wettig, arXiv:2302.05419).

Its loss is |M D v - v|^2 for random v. It is then tried on a field that it has not seen.
"""

import argparse

import torch
from matplotlib import pyplot
from torch import Tensor
from tqdm import trange

from torch_chexp import fermions, lattice, nn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--beta", type=float, default=6.0)
parser.add_argument("--mass", type=float, default=-0.5)
parser.add_argument("--csw", type=float, default=1.0)
parser.add_argument("--extent", type=int, default=8)
parser.add_argument("--layers", type=int, default=3)
parser.add_argument("--iterations", type=int, default=500)
parser.add_argument("--device", default="cpu")
parser.add_argument("--plot", default="train_preconditioner.png")
args = parser.parse_args()
PATHS = [[], *([(mu, step)] for mu in range(4) for step in (1, -1))]


def thermalised(U: Tensor) -> Tensor:
    for _ in range(30):
        U = lattice.heatbath(U, args.beta, overrelaxation=1)
    return U


def precondition(links: Tensor, psi: Tensor) -> Tensor:
    for layer in layers:
        psi = layer(links, psi)
    return psi / (4 + args.mass)


torch.manual_seed(0)
U = torch.eye(3, dtype=torch.complex128, device=args.device).expand(*[args.extent] * 4, 4, 3, 3)
layers = torch.nn.ModuleList(
    nn.SpinorConv(1, 1, PATHS, dtype=U.dtype, device=U.device) for _ in range(args.layers)
)
with torch.no_grad():
    for layer in layers:  # which so start near the identity
        layer.weight.mul_(0.01)[:, 0] += torch.eye(4, device=U.device)

U = thermalised(U)
D, links = fermions.WilsonDirac(U, args.mass, args.csw), fermions.with_phases(U)
optimiser, losses = torch.optim.Adam(layers.parameters(), 5e-3), []
for _ in (progress := trange(args.iterations)):
    v = torch.randn(*U.shape[:4], 4, 3, dtype=U.dtype, device=U.device)
    loss = (precondition(links, D(v)) - v).abs().square().mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
    progress.set_postfix(loss=losses[-1])

U = thermalised(U)
D, links = fermions.WilsonDirac(U, args.mass, args.csw), fermions.with_phases(U)
steps = [
    D.solve(v, tolerance=1e-8, preconditioner=M, return_info=True)[1].steps.item()
    for M in (lambda r: r, lambda r: precondition(links, r))
]
print("steps of flexible GMRES: {} without the network, {} with it".format(*steps))

figure, axes = pyplot.subplots(layout="constrained")
axes.semilogy(losses)
axes.set(xlabel="iteration", ylabel="loss")
figure.savefig(args.plot)
