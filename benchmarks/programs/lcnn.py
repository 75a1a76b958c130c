"""A training step of a three-layer L-CNN (Favoni et al., arXiv:2012.12901) that updates the links.

Its input is the six plaquettes of a site. Each layer multiplies its channels with a convolution of
them over the nearest sites. The last four channels are the exponents of the four links.
"""

from collections.abc import Callable
from itertools import combinations, pairwise
from types import ModuleType

import plain_lattice
import plain_paths
import torch
from samples import traceless_antihermitian
from torch import Tensor

import torch_chexp as ch

from .common import BETA, D, Setting, Step, training

TITLE = "L-CNN"
CHANNELS = [6, 4, 4, D]
STEPS = [[], *([(mu, steps)] for mu in range(D) for steps in (1, -1))]
PLAQUETTES = [plain_paths.rectangle(mu, 1, nu, 1) for mu, nu in combinations(range(D), 2)]


class Network(torch.nn.Module):
    """Its loss is the action per link of the new field."""

    def __init__(
        self,
        paths: ModuleType,
        update: Callable[[Tensor, Tensor], Tensor],
        action: Callable[..., Tensor],
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        self.paths, self.update, self.action = paths, update, action
        self.convolutions, self.products = torch.nn.ParameterList(), torch.nn.ParameterList()
        for given, made in pairwise(CHANNELS):
            for weights, sizes in (
                (self.convolutions, (len(STEPS), given)),
                (self.products, (given, made)),
            ):
                weights.append(
                    torch.randn(made, *sizes, dtype=dtype) / (sizes[0] * sizes[1]) ** 0.5
                )

    def forward(self, U: Tensor) -> Tensor:
        W = self.paths.path_products(U, PLAQUETTES)
        for convolution, product in zip(self.convolutions, self.products):
            W = self.paths.bilinear(W, self.paths.transport(U, W, STEPS, convolution), product)
        return self.action(self.update(U, W), BETA).sum() / U.shape[:-2].numel()


def _plain_update(U: Tensor, X: Tensor) -> Tensor:
    return torch.linalg.matrix_exp(traceless_antihermitian(X).contiguous()) @ U


def plain(setting: Setting) -> Step:
    U = setting.warm_field()
    model = Network(plain_paths, _plain_update, plain_lattice.wilson_action, setting.dtype)
    return training(model, lambda: U, setting)


def ours(setting: Setting) -> Step:
    U = setting.warm_field()
    model = Network(ch.lattice, ch.su.update, ch.lattice.wilson_action, setting.dtype)
    return training(model, lambda: U, setting)
