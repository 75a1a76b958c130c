"""Trains a gauge-equivariant network to predict 2 x 2 Wilson loops from plaquettes.

The network is an L-CNN (Favoni, Ipp, Mueller and Schuh, arXiv:2012.12901). Each of its two layers
multiplies loops with those of the next sites, which doubles their area.
"""

import argparse

import torch
from matplotlib import pyplot
from torch import Tensor
from tqdm import trange

from torch_chexp import lattice, nn, su

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=2)
parser.add_argument("--extent", type=int, default=8, help="even")
parser.add_argument("--fields", type=int, default=512)
parser.add_argument("--channels", type=int, default=4)
parser.add_argument("--iterations", type=int, default=1500)
parser.add_argument("--device", default="cpu")
parser.add_argument("--plot", default="train_lcnn.png")
args = parser.parse_args()


def square(side: int) -> list[tuple[int, int]]:
    return [(0, side), (1, side), (0, -side), (1, -side)]


def sample(count: int) -> tuple[Tensor, Tensor]:
    """Two-dimensional fields at many couplings, and the loop at each of their sites."""
    U = su.random_group(count, args.extent, args.extent, 2, n=args.n, device=args.device)
    betas = torch.linspace(0.1, 1.5, count) * args.n**2
    for _ in range(30):
        U = lattice.heatbath(U, betas, overrelaxation=1)
    return U, lattice.loop_traces(U, [square(2)])[..., 0].real


class Network(torch.nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        paths, widths = [[], [(0, 1)], [(1, 1)]], [(1, channels), (channels, 1)]
        self.convolutions = torch.nn.ModuleList(
            nn.GaugeConv(given, channels, paths, dtype=torch.float32) for given, _ in widths
        )
        self.products = torch.nn.ModuleList(
            nn.GaugeBilinear(channels, given, made, dtype=torch.float32) for given, made in widths
        )

    def forward(self, U: Tensor) -> Tensor:
        W = lattice.path_products(U, [square(1)])
        for convolution, product in zip(self.convolutions, self.products):
            W = product(convolution(U, W), W)
        return W[..., 0, :, :].diagonal(0, -2, -1).mean(-1).real


torch.manual_seed(0)
(fields, loops), (test_fields, test_loops) = sample(args.fields), sample(64)
network = Network(args.channels).to(args.device)
optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.iterations)
losses = []
for _ in (progress := trange(args.iterations)):
    batch = torch.randint(args.fields, (16,))
    loss = (network(fields[batch]) - loops[batch]).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()
    losses.append(loss.item())
    progress.set_postfix(loss=losses[-1], refresh=False)

with torch.no_grad():
    predicted = network(test_fields)
error = (predicted - test_loops).square().mean()
print(f"mean squared error {error:.2e} on new loops of variance {test_loops.var():.2e}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.semilogy(losses)
left.set(xlabel="iteration", ylabel="mean squared error")
right.plot(test_loops.flatten().cpu(), predicted.flatten().cpu(), ".", markersize=2)
right.set(xlabel="2 × 2 loop", ylabel="prediction")
figure.savefig(args.plot)
