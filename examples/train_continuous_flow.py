"""Trains a trivialising flow for two-dimensional SU(3) by the adjoint method (Bacchio et al.,
arXiv:2212.08469), and compares its reweighted plaquette with the heatbath's."""

import argparse

import torch
from matplotlib import pyplot
from torch import Tensor
from tqdm import trange

from torch_chexp import lattice, su

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--beta", type=float, default=4.0)
parser.add_argument("--extent", type=int, default=8)
parser.add_argument("--steps", type=int, default=6, help="of the integration")
parser.add_argument("--batch", type=int, default=64)
parser.add_argument("--iterations", type=int, default=200)
parser.add_argument("--samples", type=int, default=2048, help="for the plaquette")
parser.add_argument("--plot", default="train_continuous_flow.png")
args = parser.parse_args()


def around(x: int, y: int) -> list[tuple[int, int]]:
    """The plaquette in the quadrant (x, y) of a site, always anticlockwise."""
    first, second = ((0, x), (1, y)) if x == y else ((1, y), (0, x))
    return [first, second, (first[0], -first[1]), (second[0], -second[1])]


def backwards(path: list[tuple[int, int]]) -> list[tuple[int, int]]:
    return [(mu, -steps) for mu, steps in reversed(path)]


# Luescher's expansion has a plaquette, its two neighbours, and their joint loops in either sense.
PLAQUETTES = [around(1, 1), around(1, -1), around(-1, 1)]
RECTANGLES = [[(0, 1), (1, 2), (0, -1), (1, -2)], [(0, 2), (1, 1), (0, -2), (1, -1)]]
LOOPS = PLAQUETTES + RECTANGLES + [PLAQUETTES[0] + backwards(x) for x in PLAQUETTES[1:]]


class Field(torch.nn.Module):
    """Gives the vector field and its divergence. Its weights are quadratic in the time."""

    def __init__(self) -> None:
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(3, 7))
        self.weights.data[0, 0] = 3 * args.beta / 16  # the first order

    def forward(self, t: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
        w = t ** torch.arange(3) @ self.weights

        def potential(W: Tensor) -> Tensor:
            own, neighbours = W[..., 0], W[..., 1] + W[..., 2]
            linear = W.real @ torch.stack([w[0], 0 * w[0], 0 * w[0], w[1], w[1], w[2], w[2]])
            partner = w[3] * own + w[4] * own.conj() + w[5] * neighbours + w[6] * neighbours.conj()
            return linear + (own * partner).real

        return lattice.loop_potential(U, LOOPS, potential)


def sample(count: int) -> tuple[Tensor, Tensor]:
    """Fields, and the logarithms of their importance weights."""
    prior = su.random_group(count, args.extent, args.extent, 2, n=3)
    U, log_det = su.odeint(field, prior, 0, 1, args.steps, adjoint=True)
    return U, log_det - lattice.wilson_action(U, args.beta)


def sample_size(log_weights: Tensor) -> float:
    """The effective one, per sample."""
    return 1 / log_weights.detach().softmax(0).square().sum().item() / len(log_weights)


torch.manual_seed(0)
field, sample_sizes = Field(), []
optimizer = torch.optim.Adam(field.parameters(), lr=0.03)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.iterations)
for _ in (progress := trange(args.iterations)):
    log_weights = sample(args.batch)[1]
    optimizer.zero_grad()
    log_weights.var().backward()  # which is zero for a perfect flow, and so is its noise
    optimizer.step()
    schedule.step()
    sample_sizes.append(sample_size(log_weights))
    progress.set_postfix(ess=sample_sizes[-1])

with torch.no_grad():
    U, log_weights = sample(args.samples)
weights, plaquettes = log_weights.softmax(0), lattice.plaquette(U)
mean = weights @ plaquettes
for _ in range(30):
    U = lattice.heatbath(U, args.beta, overrelaxation=1)
expected = lattice.plaquette(U)
print(f"effective sample size per sample: {sample_sizes[0]:.3f} -> {sample_size(log_weights):.3f}")
print(f"reweighted plaquette {mean:.5f} +- {(weights * (plaquettes - mean)).norm():.5f}")
print(f"heatbath {expected.mean():.5f} +- {expected.std() / args.samples**0.5:.5f}")
pyplot.plot(sample_sizes)
pyplot.xlabel("iteration")
pyplot.ylabel("effective sample size per sample")
pyplot.savefig(args.plot)
