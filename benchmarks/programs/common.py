"""What the programs share: the setting, random matrices and the training step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import torch
from samples import traceless_antihermitian
from torch import Tensor

import torch_chexp as ch

N, D, BETA = 3, 4, 5.7
# One step of a program. It returns the numbers on which the two versions must agree.
Step = Callable[[], list[Tensor]]


def torch_algebra(*batch: int, n: int, **options: Any) -> Tensor:
    return traceless_antihermitian(torch.randn(*batch, n, n, **options))


def torch_group(*batch: int, n: int, **options: Any) -> Tensor:
    Q, R = torch.linalg.qr(torch.randn(*batch, n, n, **options))
    Q = Q * R.diagonal(0, -2, -1).sgn()[..., None, :]
    return Q / torch.linalg.det(Q)[..., None, None] ** (1 / n)


def torch_heat(*batch: int, n: int, t: Tensor, **options: Any) -> Tensor:
    steps = torch_algebra(*batch, n=n, **options) * t.sqrt()[..., None, None]
    return torch.linalg.matrix_exp(steps.contiguous())


class Random(NamedTuple):
    algebra: Callable[..., Tensor]
    group: Callable[..., Tensor]
    heat: Callable[..., Tensor]


TORCH_RANDOM = Random(torch_algebra, torch_group, torch_heat)
CHEXP_RANDOM = Random(ch.su.random_algebra, ch.su.random_group, ch.su.random_heat_kernel)


@dataclass(frozen=True)
class Setting:
    batch: int
    extent: int
    dtype: torch.dtype
    device: torch.device
    compiled: bool = False
    # The source of the plain version. With ours, one seed gives both versions the same numbers.
    random: Random = TORCH_RANDOM

    def draw(self, sampler: Callable[..., Tensor]) -> Tensor:
        shape = self.batch, *[self.extent] * D, D
        return sampler(*shape, n=N, dtype=self.dtype, device=self.device)

    def warm_field(self) -> Tensor:
        """With a plaquette near that of equilibrium."""
        return ch.expm_su(0.3 * self.draw(ch.su.random_algebra))

    def maybe_compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return torch.compile(function, dynamic=False) if self.compiled else function

    def sites_of_parity(self, parity: int) -> Tensor:
        """Their places among the flattened sites."""
        x = torch.cartesian_prod(*[torch.arange(self.extent, device=self.device)] * D)
        return (x.sum(-1) % 2 == parity).nonzero()[:, 0]


def check_agreement(program: ModuleType, setting: Setting) -> None:
    """Raises an error unless one step of the two versions gives the same numbers, not all zero."""
    results = []
    for version in program.plain, program.ours:
        torch.manual_seed(0)
        results.append(version(replace(setting, random=CHEXP_RANDOM))())
    # The error of torch's matrix_exp reaches 1e-10 in double precision.
    tolerance = 1e-9 if setting.dtype == torch.complex128 else 2e-4
    for plain, ours in zip(*results, strict=True):
        difference = (plain.to(setting.dtype) - ours.to(setting.dtype)).norm()
        if not difference < tolerance * plain.to(setting.dtype).norm():
            raise AssertionError(f"{program.__name__}: the versions differ by {difference:.1e}")


def training(model: torch.nn.Module, data: Callable[[], Any], setting: Setting) -> Step:
    """A step of Adam on the loss that `model` returns."""
    model.to(setting.device)
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-4)
    loss_of = setting.maybe_compiled(model)

    def step() -> list[Tensor]:
        optimizer.zero_grad()
        loss = loss_of(data())
        loss.backward()
        optimizer.step()
        return [loss.detach(), *(weight.grad for weight in model.parameters())]

    return step


class Flow(torch.nn.Module):
    """Its loss is the reverse Kullback-Leibler divergence per link, up to a constant."""

    def __init__(self, layers: list[torch.nn.Module], action: Callable[..., Tensor]) -> None:
        super().__init__()
        self.layers, self.action = torch.nn.ModuleList(layers), action

    def forward(self, U: Tensor) -> Tensor:
        total = 0
        for layer in self.layers:
            U, log_det = layer(U)
            total = total + log_det
        return (self.action(U, BETA) - total).sum() / U.shape[:-2].numel()
