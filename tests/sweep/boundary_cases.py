"""The functions of gauge fields with weights and open boundaries."""

import math
import random

import formulas
import plain_boundaries
import plain_paths
import torch
from lattice_cases import Lattices
from problem import joins

from torch_chexp import lattice


@joins("weighted_staples", "weighted_action", counts={2: 1000, 3: 1000, 5: 250})
def with_weights(s, name):
    x = Lattices(s)
    w = torch.randn(x.count, *x.extents, x.d * (x.d - 1) // 2, dtype=torch.float64)
    is_open = x.extents[-1] > 1 and random.random() < 0.7

    def call(U, w):
        if name == "weighted_staples":
            return x.field_of(lattice.staples, weights=x.to_layout(w, -1))(U)
        options = {"weights": x.to_layout(w, -1), "boundary": "open" if is_open else "periodic"}
        return lattice.wilson_action(x.to_layout(U), 1.5, x.link_dim, **options)

    if name == "weighted_staples":
        return x.problem(call, plain_boundaries.staples, w)
    return x.problem(
        call,
        lambda U, w: plain_boundaries.action(U, 1.5, 0, w, is_open),
        w,
        least_size=w[0].numel(),
    )


@joins("open_action", "open_flow", "flow_history", counts={2: 500, 3: 500})
def with_open_boundaries(s, name):
    # Only four dimensions have a charge.
    dimensions = (4,) if name == "flow_history" and s.n == 3 else (2, 3, 4)
    while (x := Lattices(s, dimensions, unitary=name != "open_action", entries=3)).extents[-1] < 3:
        pass
    options = {"boundary": "open", "link_dim": x.link_dim}
    if name == "open_action":
        return x.problem(
            lambda U: lattice.gauge_action(x.to_layout(U), 1.5, -0.25, **options),
            lambda U: plain_boundaries.action(U, 1.5, -0.25, is_open=True),
            least_size=math.prod(x.extents) * x.d,
        )
    if name == "open_flow":

        def flow(U, w):
            given = {"weights": x.to_layout(w, -1), "boundary": "open"}
            return x.field_of(lattice.wilson_flow, 0.125, 1, **given)(U)

        w = 2 * torch.rand(x.count, *x.extents, x.d * (x.d - 1) // 2, dtype=torch.float64) - 1
        return x.problem(flow, lambda U, w: open_step(U, 0.125, w), w, condition=4, cheap_orders=1)

    def history(U):
        energy, charge = lattice.flow_history(x.to_layout(U), [2**-6], **options)
        return (energy + charge)[:, 0]

    def reference(U):
        energy, *charge = plain_boundaries.densities(open_step(U, 2**-6), is_open=True)
        space = tuple(range(1, x.d))
        return energy.mean(space) + sum(each.sum(space) for each in charge)

    return x.problem(history, reference, least_size=1, cheap_orders=1)


def open_step(U, size, weights=1.0):
    d, forces = U.shape[-3], []
    planes = [plain_paths.rectangle(mu, 1, nu, 1) for mu in range(d) for nu in range(mu + 1, d)]
    w = torch.stack([plain_boundaries.open_weights(U, x) for x in planes], -1)
    w, factors = w.expand(*U.shape[:-3], -1) * weights, plain_boundaries.open_factors(U)
    for shares in [1 / 4], [-17 / 36, 8 / 9], [17 / 36, -8 / 9, 3 / 4]:
        forces.append(plain_boundaries.staples(U, w) @ U.mH * (size * factors))
        U = formulas.update(U, sum(Z * share for share, Z in zip(shares, forces)))
    return U
