"""An HMC trajectory with Wilson's action on links that are stout-smeared twice."""

from collections.abc import Callable
from types import ModuleType

import plain_lattice
import torch
from torch import Tensor

from torch_chexp import lattice

from .common import BETA, D, Setting, Step

TITLE = "HMC, smeared action"
RHO, LENGTH, STEPS = 0.15, 0.1, 3
LAMBDA = 0.1931833275037836  # of the minimum-norm scheme
Action = Callable[[Tensor], Tensor]


def _action(module: ModuleType) -> Action:
    return lambda U: module.wilson_action(module.stout_smear(U, RHO, steps=2), BETA)


def _force(action: Action, U: Tensor) -> Tensor:
    with torch.enable_grad():
        links = U.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(action(links).sum(), links)
    return plain_lattice.traceless_antihermitian(gradient @ U.mH) / -2


def _kinetic_energy(P: Tensor) -> Tensor:
    return torch.view_as_real(P).square().flatten(1).sum(1)


@torch.no_grad()
def _trajectory(U: Tensor, P: Tensor, action: Action) -> list[Tensor]:
    h, before = LENGTH / STEPS, action(U) + _kinetic_energy(P)
    V = torch.linalg.matrix_exp(LAMBDA * h * P) @ U
    for share in [1 - 2 * LAMBDA, 2 * LAMBDA] * (STEPS - 1) + [1 - 2 * LAMBDA, LAMBDA]:
        P = P + h / 2 * _force(action, V)
        V = torch.linalg.matrix_exp(share * h * P) @ V
    delta_h = action(V) + _kinetic_energy(P) - before
    accepted = torch.rand_like(delta_h) < (-delta_h).exp()
    return [torch.where(accepted[(..., *[None] * (D + 3))], V, U), accepted, delta_h]


def _numbers(U: Tensor, accepted: Tensor, delta_h: Tensor) -> list[Tensor]:
    """The change of energy has the rounding error of the energy, which is about one per link."""
    return [U, accepted, 1 + delta_h / U.shape[1:-2].numel()]


def plain(setting: Setting) -> Step:
    # The compiler cannot trace the calls of autograd in the trajectory.
    U, action = setting.warm_field(), setting.maybe_compiled(_action(plain_lattice))
    return lambda: _numbers(*_trajectory(U, setting.draw(setting.random.algebra), action))


def ours(setting: Setting) -> Step:
    U, action = setting.warm_field(), _action(lattice)
    step = setting.maybe_compiled(lattice.hmc_step)
    return lambda: _numbers(*step(U, action, length=LENGTH, steps=STEPS))
