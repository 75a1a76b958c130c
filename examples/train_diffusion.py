"""Trains a diffusion model on heatbath fields of two-dimensional SU(2) by score matching, and
compares the Wilson loops of its samples with the exact ones."""

import argparse
import math

import torch
from matplotlib import pyplot
from torch import Tensor
from tqdm import trange

from torch_chexp import lattice, linalg, su

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--beta", type=float, default=2.0)
parser.add_argument("--extent", type=int, default=8)
parser.add_argument("--fields", type=int, default=2048, help="to learn from")
parser.add_argument("--batch", type=int, default=256)
parser.add_argument("--iterations", type=int, default=600)
parser.add_argument("--steps", type=int, default=50, help="of the reverse flow")
parser.add_argument("--samples", type=int, default=512)
parser.add_argument("--plot", default="train_diffusion.png")
args = parser.parse_args()

LONGEST = 5.0  # by when a plaquette has forgotten all but exp(-7.5) of its mean
STEPS = {"x": (0, 1), "X": (0, -1), "y": (1, 1), "Y": (1, -1)}
# The plaquette, once and twice; two neighbours that turn the same way; two that do not.
SHAPES = [["xyXY"], ["xyXYxyXY"], ["xyyXYY", "xxyXXY"], ["xyXYxYXy", "yXYxyxYX"]]
# Each as it begins with any of its links, and in that link's direction.
LOOPS = [
    (kind, word[k:] + word[:k])
    for kind, words in enumerate(SHAPES)
    for word in words + [x[::-1].swapcase() for x in words]
    for k in range(len(word))
    if word[k].islower()
]


class Score(torch.nn.Module):
    """For each link a sum of its loops, whose weights depend on the sample's time."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding = torch.nn.Sequential(
            torch.nn.Linear(1, 32), torch.nn.SiLU(), torch.nn.Linear(32, len(SHAPES))
        )
        self.paths = [[STEPS[x] for x in word] for _, word in LOOPS]
        self.kinds = torch.tensor([kind for kind, _ in LOOPS])
        self.starts = torch.tensor([[word[0] == x for _, word in LOOPS] for x in "xy"])

    def forward(self, U: Tensor, t: Tensor) -> Tensor:
        by_kind = self.embedding(t[:, None].sqrt()) * (-1.5 * t[:, None]).exp()
        weight = by_kind[:, None, self.kinds] * self.starts  # (batch, direction, loop)
        return su.project_algebra(lattice.path_products(U, self.paths, weight=weight))


def haar(count: int) -> Tensor:
    return su.random_group(count, args.extent, args.extent, 2, n=2)


torch.manual_seed(0)
data, score = haar(args.fields), Score()
for _ in range(30):
    data = lattice.heatbath(data, args.beta, overrelaxation=1)
optimizer = torch.optim.Adam(score.parameters(), lr=0.02)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.iterations)
for _ in trange(args.iterations):
    t = 0.01 + LONGEST * torch.rand(args.batch) ** 3
    clean = data[torch.randint(args.fields, (args.batch,))]
    by_link = t.view(-1, 1, 1, 1)
    noise = su.random_heat_kernel(clean.shape[:-2], n=2, t=by_link)
    error = su.to_vector(
        score(linalg.matmul(noise, clean), t) - su.heat_kernel_score(noise, by_link)
    )
    loss = (error.square().sum(-1) * by_link.sqrt()).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

# The flow dU/dt = -score / 2 has the same densities as the diffusion, and may be run backwards.
with torch.no_grad():
    U = su.odeint(
        lambda t, U: score(U, t.clamp(min=0).expand(len(U))) / -2,
        haar(args.samples),
        LONGEST,
        0,
        args.steps,
    )
angles = torch.linspace(0, math.pi, 1001)
density = angles.sin() ** 2 * (args.beta * angles.cos()).exp()
plaquette = (density * angles.cos()).sum() / density.sum()  # on a large lattice
for r, t in (1, 1), (1, 2):
    loops = lattice.wilson_loop(U, r, t)
    error = loops.std() / args.samples**0.5
    print(f"{r} x {t} loop {loops.mean():.4f} +- {error:.4f}, exact {plaquette ** (r * t):.4f}")
pyplot.hist(
    [lattice.plaquette(x) for x in (U, data)], 30, density=True, label=["model", "heatbath"]
)
pyplot.xlabel("plaquette")
pyplot.legend()
pyplot.savefig(args.plot)
