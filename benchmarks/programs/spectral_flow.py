"""A training step of a spectral flow (Boyda et al., arXiv:2008.05456) of eight layers.

A layer moves the angles of one plaquette for each link of one direction and parity, by changing
that link. A small network chooses the map, from the traces of the site's three frozen plaquettes.
"""

from itertools import combinations

import plain_lattice
import plain_paths
import torch
from torch import Tensor, view_as_complex, view_as_real

import torch_chexp as ch

from .common import D, Flow, Setting, Step, training

TITLE = "Spectral flow"


def move(angles: Tensor, harmonics: Tensor) -> tuple[Tensor, Tensor]:
    """A change of the angles that keeps their sum, and the log-determinant of that map."""
    a, b = harmonics.split(1, -1)
    shift = a * angles.sin() + b / 2 * (2 * angles).sin()
    slopes = 1 - a * angles.cos() - b * (2 * angles).cos()
    log_det = slopes.log().sum(-1) + slopes.reciprocal().mean(-1).log()
    return shift.mean(-1, keepdim=True) - shift, log_det


class _Layer(torch.nn.Module):
    def __init__(self, mu: int, parity: int, setting: Setting) -> None:
        super().__init__()
        self.active = setting.sites_of_parity(parity)
        self.links = self.active * D + mu
        plaquette = plain_paths.rectangle(mu, 1, (mu + 1 + parity) % D, 1)
        self.plaquette_and_link = [plaquette, [(mu, 1)]]
        others = [nu for nu in range(D) if nu != mu]
        self.frozen = [plain_paths.rectangle(a, 1, b, 1) for a, b in combinations(others, 2)]
        real = setting.dtype.to_real()
        self.network = torch.nn.Sequential(
            torch.nn.Linear(6, 16, dtype=real), torch.nn.Tanh(), torch.nn.Linear(16, 2, dtype=real)
        )

    def take(self, field: Tensor) -> Tensor:
        return view_as_complex(view_as_real(field).flatten(1, D).index_select(1, self.active))

    def harmonics(self, traces: Tensor) -> Tensor:
        """Their absolute values sum to less than 1, which keeps the map invertible."""
        return self.network(view_as_real(self.take(traces)).flatten(-2)).tanh() / 2

    def moved(self, parts: Tensor, old: Tensor, new: Tensor) -> Tensor:
        """Adding the change lets the gradient pass without a copy."""
        change = view_as_real(new) - view_as_real(old)
        total = parts.flatten(1, D + 1).index_add(1, self.links, change)
        return view_as_complex(total.view_as(parts))


def _haar_log_density(angles: Tensor) -> Tensor:
    return (2 * ((angles - angles.roll(1, -1)) / 2).sin()).square().log().sum(-1)


class PlainLayer(_Layer):
    """The map is periodic and commutes with permutations, so the angles need no canonical form."""

    def forward(self, U: Tensor) -> tuple[Tensor, Tensor]:
        harmonics = self.harmonics(plain_paths.loop_traces(U, self.frozen))
        P, links = (self.take(plain_paths.product(U, path)) for path in self.plaquette_and_link)
        spectrum, V = torch.linalg.eig(P)
        angles = spectrum.angle()
        change, log_det = move(angles, harmonics)
        log_det = log_det + _haar_log_density(angles + change) - _haar_log_density(angles)
        turn = V * torch.exp(1j * change)[..., None, :] @ V.mH
        return self.moved(view_as_real(U), links, turn @ links), log_det.sum(1)


class OurLayer(_Layer):
    def forward(self, U: Tensor) -> tuple[Tensor, Tensor]:
        # The gradients meet in a real view, since Inductor copies complex ones to add them.
        parts = view_as_real(U)
        harmonics = self.harmonics(ch.lattice.loop_traces(view_as_complex(parts), self.frozen))
        products = ch.lattice.path_products(view_as_complex(parts), self.plaquette_and_link)
        P, links = self.take(products).unbind(-3)

        def turned(angles: Tensor) -> tuple[Tensor, Tensor]:
            change, log_det = move(angles, harmonics)
            density = ch.su.haar_log_density
            return change, log_det + density(angles + change) - density(angles)

        turn, log_det = ch.su.spectral_map(P, turned, has_aux=True)
        return self.moved(parts, links, ch.linalg.matmul(turn, links)), log_det.sum(1)


def plain(setting: Setting) -> Step:
    layers = [PlainLayer(k % D, k // D, setting) for k in range(2 * D)]
    model = Flow(layers, plain_lattice.wilson_action)
    return training(model, lambda: setting.draw(setting.random.group), setting)


def ours(setting: Setting) -> Step:
    layers = [OurLayer(k % D, k // D, setting) for k in range(2 * D)]
    model = Flow(layers, ch.lattice.wilson_action)
    return training(model, lambda: setting.draw(ch.su.random_group), setting)
