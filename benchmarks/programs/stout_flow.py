"""A training step of a flow of eight stout couplings, one for each direction and parity."""

import plain_lattice
import torch
from plain_lattice import shifted
from samples import traceless_antihermitian
from torch import Tensor

import torch_chexp as ch

from .common import D, Flow, N, Setting, Step, training

TITLE = "Stout flow"
RHO = 0.05
# Of the series in `log_det`. With these weights ad Q stays below 0.8.
TERMS = {torch.complex64: 8, torch.complex128: 16}


class PlainCoupling(torch.nn.Module):
    def __init__(self, rho: Tensor, mu: int, parity: int, setting: Setting) -> None:
        super().__init__()
        self.rho, self.mu, self.terms = torch.nn.Parameter(rho), mu, TERMS[setting.dtype]
        self.active = setting.sites_of_parity(parity)
        T = ch.su.generators(N, dtype=setting.dtype, device=setting.device)
        # Re tr(T_a M T_b) for all a and b, as one real matrix that acts on the entries of M.
        table = torch.einsum("aij,bki->jkab", T, T).flatten(0, 1).flatten(1)
        self.table = torch.stack([table.real, -table.imag], 1).flatten(0, 1)

    def staples(self, U: Tensor) -> Tensor:
        links, mu, total = U.unbind(-3), self.mu, 0
        for rho, nu in zip(self.rho, [nu for nu in range(D) if nu != mu]):
            across = shifted(links[nu], mu, D)
            above = self.take(links[nu]) @ self.take(shifted(links[mu], nu, D))
            below = [self.take(shifted(x, nu, D, -1)) for x in (links[nu], links[mu], across)]
            total = total + rho * (above @ self.take(across).mH + below[0].mH @ below[1] @ below[2])
        return total

    def take(self, field: Tensor) -> Tensor:
        return field.flatten(1, D).index_select(1, self.active)

    def components(self, M: Tensor) -> Tensor:
        """The matrix of X -> P(M X) in the basis of the generators."""
        entries = torch.view_as_real(M).flatten(-3)
        return -2 * (entries @ self.table).unflatten(-1, (N * N - 1, N * N - 1))

    def log_det(self, omega: Tensor, Q: Tensor) -> Tensor:
        """log det(1 + (1 - exp(-ad Q)) / ad Q . dQ), for the change dQ = -P(omega X)."""
        ad_Q, change = 2 * self.components(Q), -self.components(omega)
        series = change
        for k in range(self.terms, 1, -1):
            series = torch.baddbmm(change, ad_Q, series, alpha=-1 / k)
        return torch.linalg.slogdet(series + torch.eye(N * N - 1, device=Q.device))[1]

    def forward(self, U: Tensor) -> tuple[Tensor, Tensor]:
        links = list(U.unbind(-3))
        active = self.take(links[self.mu])
        omega = self.staples(U) @ active.mH
        Q = traceless_antihermitian(omega)
        moved = torch.linalg.matrix_exp(Q) @ active
        new = links[self.mu].flatten(1, D).index_copy(1, self.active, moved)
        links[self.mu] = new.view_as(links[self.mu])
        log_det = self.log_det(omega.flatten(0, 1), Q.flatten(0, 1))
        return torch.stack(links, -3), log_det.view(len(U), -1).sum(1)


def _weights(setting: Setting) -> Tensor:
    """One for the staples in each other direction."""
    return RHO * (1 + 0.1 * torch.randn(D - 1, dtype=setting.dtype.to_real()))


def plain(setting: Setting) -> Step:
    layers = [PlainCoupling(_weights(setting), k % D, k // D, setting) for k in range(2 * D)]
    model = Flow(layers, plain_lattice.wilson_action)
    return training(model, lambda: setting.draw(setting.random.group), setting)


def ours(setting: Setting) -> Step:
    layers = [
        ch.nn.StoutCoupling(_weights(setting), k % D, k // D, by_direction=True)
        for k in range(2 * D)
    ]
    model = Flow(layers, ch.lattice.wilson_action)
    return training(model, lambda: setting.draw(ch.su.random_group), setting)
