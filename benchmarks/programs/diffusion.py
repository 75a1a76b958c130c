"""A step of score matching for a diffusion model, with a time for each sample.

The network has a convolution and a product, as an L-CNN does, whose weights depend on the time. The
plain version draws its noise in one Gaussian step, which is cheaper than the exact law.
"""

import itertools
import math
from functools import partial

import plain_paths
import torch
from samples import traceless_antihermitian
from torch import Tensor

import torch_chexp as ch

from .common import D, Setting, Step, training
from .lcnn import PLAQUETTES, STEPS

TITLE = "Diffusion"
WIDTH = 4
SHAPES = (WIDTH, len(PLAQUETTES)), (WIDTH, len(STEPS), WIDTH), (D, WIDTH, WIDTH)


def plain_score(U: Tensor, t: Tensor) -> Tensor:
    """By the sum over the nearest windings, for times up to about one."""
    n, (values, V) = U.shape[-1], torch.linalg.eig(U)
    angles, order = values.angle().sort()
    turns = (angles.sum(-1, keepdim=True) / (2 * math.pi)).round()
    rank = torch.arange(n, device=U.device)
    angles = angles + 2 * math.pi * ((rank < -turns).to(turns) - (rank >= n - turns).to(turns))
    windings = [x for x in itertools.product((-1, 0, 1), repeat=n) if not sum(x)]
    x = angles[..., None, :] + 2 * math.pi * angles.new_tensor(windings)
    identity, t = torch.eye(n, dtype=x.dtype, device=x.device), t[..., None, None]
    gaps = x[..., :, None] - x[..., None, :] + identity
    terms = (gaps + torch.ones_like(identity).tril() * (1 - gaps)).flatten(-2).prod(-1)
    terms = terms * ((-x * x / t).sum(-1)).softmax(-1)
    own = ((1 / gaps).sum(-1) - 2 * x / t) * terms[..., None]
    slopes = own.sum(-2) / terms.sum(-1, keepdim=True)
    slopes = slopes - (0.5 / (gaps[..., windings.index((0,) * n), :, :] / 2).tan()).sum(-1)
    slopes = (slopes - slopes.mean(-1, keepdim=True)).gather(-1, order.argsort(-1))
    return V * (0.5j * slopes)[..., None, :] @ V.mH


class Network(torch.nn.Module):
    def __init__(self, setting: Setting) -> None:
        super().__init__()
        self.clean, self.setting = setting.warm_field(), setting
        sizes = [math.prod(shape) for shape in SHAPES]
        self.embedding = torch.nn.Sequential(
            torch.nn.Linear(1, 16), torch.nn.SiLU(), torch.nn.Linear(16, sum(sizes))
        ).to(setting.dtype.to_real())
        self.sizes = sizes

    def weights(self, t: Tensor) -> list[Tensor]:
        parts = self.embedding(t.view(-1, 1)).split(self.sizes, 1)
        return [x.unflatten(1, shape) for x, shape in zip(parts, SHAPES)]

    def data(self, sampler: object) -> tuple[Tensor, Tensor]:
        shape = self.setting.batch, *[1] * (D + 1)
        t = 0.05 + torch.rand(shape, dtype=self.setting.dtype.to_real(), device=self.setting.device)
        return self.setting.draw(partial(sampler, t=t)), t

    @staticmethod
    def loss(score: Tensor, target: Tensor, t: Tensor) -> Tensor:
        return (torch.view_as_real(score - target).square().sum((-3, -2, -1)) * t).mean()


class Ours(Network):
    def forward(self, data: tuple[Tensor, Tensor]) -> Tensor:
        noise, t = data
        U, (sums, convolution, product) = ch.linalg.matmul(noise, self.clean), self.weights(t)
        W = ch.lattice.path_products(U, PLAQUETTES, weight=sums)
        W = ch.lattice.bilinear(W, ch.lattice.transport(U, W, STEPS, convolution), product)
        return self.loss(ch.su.project_algebra(W), ch.su.heat_kernel_score(noise, t), t)


class Plain(Network):
    def forward(self, data: tuple[Tensor, Tensor]) -> Tensor:
        noise, t = data
        U, (sums, convolution, product) = noise @ self.clean, self.weights(t)

        def mixed(weight: Tensor, W: Tensor) -> Tensor:
            return torch.einsum("boc,b...cij->b...oij", weight.flatten(2).to(W.dtype), W)

        W = mixed(sums, plain_paths.path_products(U, PLAQUETTES)).contiguous()
        moved = mixed(convolution, plain_paths.transport(U, W, STEPS))
        W = mixed(product, (W[..., :, None, :, :] @ moved[..., None, :, :, :]).flatten(-4, -3))
        return self.loss(traceless_antihermitian(W), plain_score(noise, t), t)


def plain(setting: Setting) -> Step:
    model = Plain(setting)
    return training(model, partial(model.data, setting.random.heat), setting)


def ours(setting: Setting) -> Step:
    model = Ours(setting)
    return training(model, partial(model.data, ch.su.random_heat_kernel), setting)
