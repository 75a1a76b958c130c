"""A training step of a continuous flow with its exact log-determinant, in one Runge-Kutta step.

The potential is a network of the six plaquettes of a site and the time. The plain version has the
Laplacian worked out by hand for this network and these loops.
"""

from itertools import combinations

import plain_lattice
import plain_paths
import torch
from samples import traceless_antihermitian
from torch import Tensor

import torch_chexp as ch

from .common import D, Flow, N, Setting, Step, training

TITLE = "Continuous flow"
PLANES, HIDDEN = list(combinations(range(D), 2)), 16
PLAQUETTES = [plain_paths.rectangle(mu, 1, nu, 1) for mu, nu in PLANES]


class Network(torch.nn.Module):
    def __init__(self, setting: Setting) -> None:
        super().__init__()
        options = {"dtype": setting.dtype.to_real()}
        self.first = torch.nn.Parameter(torch.randn(len(PLANES), HIDDEN, **options))
        self.bias = torch.nn.Parameter(torch.randn(2, HIDDEN, **options) / 2)
        self.last = torch.nn.Parameter(torch.randn(HIDDEN, **options) / HIDDEN)

    def hidden(self, t: float | Tensor, traces: Tensor) -> Tensor:
        return (traces @ self.first + (self.bias[0] + t * self.bias[1])).tanh()


class Ours(Network):
    def field(self, t: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
        def potential(W: Tensor) -> Tensor:
            return self.hidden(t, W.real) @ self.last

        return ch.lattice.loop_potential(U, PLAQUETTES, potential)

    def forward(self, U: Tensor) -> tuple[Tensor, Tensor]:
        return ch.su.odeint(self.field, U, 0, 1, 1)


class Plain(Network):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        # A plaquette has four links, and shares the first and the last with others of its site.
        signs = torch.tensor([[(k == mu) - (k == nu) for k in range(D)] for mu, nu in PLANES])
        shared = signs @ signs.T + 2 * torch.eye(len(PLANES))
        self.register_buffer("shared", shared.to(self.last.dtype))

    def field(self, t: float, U: Tensor) -> tuple[Tensor, Tensor]:
        P, pull_back = torch.func.vjp(lambda U: plain_paths.path_products(U, PLAQUETTES), U)
        traces = P.diagonal(0, -2, -1).real.mean(-1)
        y = self.hidden(t, traces)
        slopes = (1 - y * y) * self.last
        g = slopes @ self.first.T
        (G,) = pull_back(g[..., None, None] * torch.eye(N, dtype=U.dtype, device=U.device) / N)
        parts = torch.view_as_real(traceless_antihermitian(P).contiguous()).flatten(-3)
        metric = (parts @ parts.mT * self.shared / (2 * N * N)).flatten(-2)
        pairs = (self.first[:, None] * self.first).flatten(0, 1)
        curvature = (metric @ pairs * (-2 * y * slopes)).sum(-1)
        laplacian = curvature - 2 * (N * N - 1) / N * (g * traces).sum(-1)
        return traceless_antihermitian(G @ U.mH) / 2, laplacian.flatten(1).sum(1)

    def forward(self, U: Tensor) -> tuple[Tensor, Tensor]:
        X, log_det = 0, 0
        for t, weight, carry, share in (
            (0, 1 / 4, 0, 1 / 4),
            (1 / 4, 8 / 9, -17 / 9, 0),
            (2 / 3, 3 / 4, -1, 3 / 4),
        ):
            Z, laplacian = self.field(t, U)
            X, log_det = weight * Z + carry * X, log_det + share * laplacian if share else log_det
            U = torch.linalg.matrix_exp(X.contiguous()) @ U
        return U, log_det


def plain(setting: Setting) -> Step:
    model = Flow([Plain(setting)], plain_lattice.wilson_action)
    return training(model, lambda: setting.draw(setting.random.group), setting)


def ours(setting: Setting) -> Step:
    model = Flow([Ours(setting)], ch.lattice.wilson_action)
    return training(model, lambda: setting.draw(ch.su.random_group), setting)
