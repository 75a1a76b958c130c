"""Trains a normalising flow for two-dimensional SU(3) under torch.compile, and checks it against
the exact plaquette. Each stage is a loop coupling with a small network, and then a spectral layer
(Boyda et al., arXiv:2008.05456).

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
parser.add_argument("--layers", type=int, default=8, help="stages")
parser.add_argument("--batch", type=int, default=128)
parser.add_argument("--iterations", type=int, default=150)
parser.add_argument("--samples", type=int, default=16384, help="for the plaquette")
parser.add_argument("--backend", default="inductor", help="of torch.compile")
parser.add_argument("--plot", default="train_flow.png")
args = parser.parse_args()


class Weights(torch.nn.Module):
    """One for each path and site, from the traces of loops around the link that starts there."""

    def __init__(self, mu: int, paths: int) -> None:
        super().__init__()
        nu = 1 - mu
        self.loops = [
            [(nu, up), (mu, 1), (nu, -up - down), (mu, -1), (nu, down)]
            for up, down in [(1, 1), (2, -1), (-1, 2)]
        ]
        self.hidden, self.last = torch.nn.Linear(6, 16), torch.nn.Linear(16, paths)
        torch.nn.init.zeros_(self.last.weight), torch.nn.init.zeros_(self.last.bias)

    def forward(self, U: Tensor) -> Tensor:
        features = torch.view_as_real(ch.lattice.loop_traces(U, self.loops)).flatten(-2)
        weights = self.last(self.hidden(features).tanh())
        return weights / (1 + weights.abs().sum(-1, keepdim=True))  # which keeps it invertible


def loop_coupling(mu: int, parity: int) -> torch.nn.Module:
    """Rectangles are frozen only if three sites in four are."""
    period, nu = 2 if args.extent % 4 else 4, 1 - mu
    paths = [[(nu, k), (mu, 1), (nu, -k)] for k in (1, -1, 2, -2)[:period]]
    weights = Weights(mu, len(paths))  # bounded by design, so a check would only cost time
    return ch.nn.LoopCoupling(paths, mu, parity % period, weights, period=period, check=False)


class SpectralLayer(torch.nn.Module):
    """Moves the angles of a plaquette by changing one of its links."""

    def __init__(self, mu: int, parity: int) -> None:
        super().__init__()
        x = torch.arange(args.extent)
        active = ((x[:, None] + x) % 2 == parity % 2)[..., None] & (torch.arange(2) == mu)
        self.register_buffer("active", active)
        self.plaquette = [(mu, 1), (1 - mu, 1), (mu, -1), (1 - mu, -1)]
        self.harmonics = torch.nn.Parameter(torch.zeros(2))

    def move(self, angles: Tensor) -> tuple[Tensor, Tensor]:
        """A change that keeps the angles' sum, and the log-determinant for the Haar measure."""
        a, b = self.harmonics.tanh() / 2
        shift = a * angles.sin() + b * (2 * angles).sin() / 2
        slopes = 1 - a * angles.cos() - b * (2 * angles).cos()
        log_det = slopes.log().sum(-1) + slopes.reciprocal().mean(-1).log()
        change, density = shift.mean(-1, keepdim=True) - shift, ch.su.haar_log_density
        return change, log_det + density(angles + change) - density(angles)

    def forward(self, U: Tensor) -> tuple[Tensor, Tensor]:
        P = ch.lattice.path_products(U, [self.plaquette])
        turn, log_det = ch.su.spectral_map(P, self.move, has_aux=True)
        U = torch.where(self.active[..., None, None], ch.linalg.matmul(turn, U), U)
        return U, torch.where(self.active, log_det, 0).sum((-3, -2, -1))


class Flow(torch.nn.Module):
    """Takes Haar-random fields to the log of their importance weights, and to their plaquettes."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = torch.nn.ModuleList(
            layer(k % 2, k // 2)
            for k in range(args.layers)
            for layer in (loop_coupling, SpectralLayer)
        )

    def forward(self, U: Tensor) -> tuple[Tensor, Tensor]:
        log_dets = []
        for layer in self.layers:
            U, log_det = layer(U)
            log_dets.append(log_det)
        log_weights = torch.stack(log_dets).sum(0) - ch.lattice.wilson_action(U, args.beta)
        return log_weights, ch.lattice.plaquette(U.detach())


def exact_plaquette() -> float:
    """Z sums the V-th powers of the character coefficients, which Weyl's formula gives."""
    beta = torch.tensor(args.beta, dtype=torch.float64, requires_grad=True)
    grid = torch.cartesian_prod(*[torch.arange(64, dtype=torch.float64) * torch.pi / 32] * 2)
    angles = torch.cat([grid, -grid.sum(-1, keepdim=True)], -1)
    p, q = torch.cartesian_prod(*[torch.arange(1.0, 13)] * 2).T
    powers = torch.stack([p + q, q, 0 * q], -1)[:, None, :, None]
    alternants = ch.linalg.det(torch.exp(1j * powers * angles[:, None, :]))
    density = torch.exp(beta * (angles.cos().mean(-1) - 1)) * alternants[0].conj()
    coefficients = (alternants * density).real.sum(-1) / (p * q * (p + q))
    volume = args.extent**2
    log_z = torch.logsumexp(volume * coefficients.abs().clamp(min=1e-300).log(), 0)
    return 1 + torch.autograd.grad(log_z, beta)[0].item() / volume


def prior(count: int) -> Tensor:
    return ch.su.random_group(count, args.extent, args.extent, 2, n=3)


def sample_size(log_weights: Tensor) -> float:
    """The effective one, per sample."""
    return 1 / log_weights.detach().softmax(0).square().sum().item() / len(log_weights)


distributed, rank = "RANK" in os.environ, int(os.environ.get("RANK", 0))
torch.manual_seed(rank)
flow = Flow()
model = torch.compile(flow, fullgraph=True, backend=args.backend)
if distributed:
    torch.distributed.init_process_group("gloo")
    model = torch.nn.parallel.DistributedDataParallel(model)
optimizer = torch.optim.Adam(flow.parameters(), lr=0.01)

sample_sizes = []
for _ in (progress := trange(args.iterations, disable=rank > 0)):
    log_weights = model(prior(args.batch))[0]
    optimizer.zero_grad()
    (-log_weights.mean()).backward()  # the reverse Kullback-Leibler divergence, up to a constant
    optimizer.step()
    sample_sizes.append(sample_size(log_weights))
    progress.set_postfix(ess=sample_sizes[-1])

if rank == 0:
    with torch.no_grad():
        log_weights, plaquettes = flow(prior(args.samples))
    weights = log_weights.softmax(0)
    mean = weights @ plaquettes
    error = (weights * (plaquettes - mean)).norm()
    print(
        f"effective sample size per sample: {sample_sizes[0]:.3f} -> {sample_size(log_weights):.3f}"
    )
    print(f"reweighted plaquette {mean:.5f} +- {error:.5f}, exact {exact_plaquette():.5f}")
    pyplot.plot(sample_sizes)
    pyplot.xlabel("iteration")
    pyplot.ylabel("effective sample size per sample")
    pyplot.savefig(args.plot)
if distributed:
    torch.distributed.destroy_process_group()
