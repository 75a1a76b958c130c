"""The Schwinger model by HMC: U(1) in two dimensions, with two flavours of Wilson fermions.

As a check it weighs heatbath fields with their exact fermion determinants, which only a small
lattice allows.
"""

import argparse

import torch
from matplotlib import pyplot
from torch import Tensor
from tqdm import trange

from torch_chexp import fermions, lattice, su

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--beta", type=float, default=1.0)
parser.add_argument("--mass", type=float, default=0.0)
parser.add_argument("--extent", type=int, default=4)
parser.add_argument("--chains", type=int, default=64)
parser.add_argument("--trajectories", type=int, default=100)
parser.add_argument("--steps", type=int, default=8)
parser.add_argument("--fields", type=int, default=8192, help="of the heatbath")
parser.add_argument("--plot", default="schwinger.png")
args = parser.parse_args()


def quenched(count: int) -> Tensor:
    U = su.random_group(count, args.extent, args.extent, 2, n=1, dtype=torch.complex128, group="u")
    for _ in range(20):
        U = lattice.heatbath(U, args.beta, overrelaxation=1)
    return U


def trajectory(U: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    phi = fermions.WilsonDirac(U, args.mass).pseudofermion()

    def action(U: Tensor) -> Tensor:
        of_fermions = fermions.WilsonDirac(U, args.mass).action(phi, tolerance=1e-10)
        return lattice.wilson_action(U, args.beta) + of_fermions

    return lattice.hmc_step(U, action, steps=args.steps, group="u")


def observables(U: Tensor) -> Tensor:
    return torch.stack([lattice.plaquette(U), lattice.topological_charge(U) ** 2], 1)


def log_determinants(U: Tensor) -> Tensor:
    size = 2 * args.extent**2
    sources = torch.eye(size, dtype=U.dtype).view(size, args.extent, args.extent, 2, 1)
    matrices = fermions.WilsonDirac(U[:, None], args.mass)(sources).flatten(2)
    return torch.linalg.slogdet(matrices)[1]


torch.manual_seed(0)
U, history, acceptance = quenched(args.chains), [], 0.0
for _ in trange(args.trajectories):
    U, accepted, _ = trajectory(U)
    history.append(observables(U))
    acceptance += accepted.double().mean().item() / args.trajectories
by_chain = torch.stack(history[len(history) // 4 :]).mean(0)

fields = quenched(args.fields)
weights = (2 * torch.cat([log_determinants(x) for x in fields.split(256)])).softmax(0)
print(f"acceptance {acceptance:.2f}")
for name, chains, values in zip(("plaquette", "Q^2"), by_chain.T, observables(fields).T):
    mean = weights @ values
    print(
        f"{name} {chains.mean():.4f} +- {chains.std() / args.chains**0.5:.4f}, weighted heatbath "
        f"{mean:.4f} +- {(weights * (values - mean)).norm():.4f}, quenched {values.mean():.4f}"
    )
pyplot.plot(torch.stack(history)[..., 0].mean(1))
pyplot.xlabel("trajectory")
pyplot.ylabel("plaquette, mean over the chains")
pyplot.savefig(args.plot)
