"""Weighted plaquettes and open boundaries in plain torch, loop by loop."""

from itertools import combinations, permutations

import plain_lattice
import torch
from plain_paths import loop_traces, rectangle
from samples import traceless_antihermitian


def open_weights(U, loop):
    """For the loop from each slice: 0 if it leaves the lattice, 1/2 if it lies in an end slice."""
    last, slices = U.shape[-3] - 1, U.shape[-4]
    height = max([steps for mu, steps in loop if mu == last], default=0)
    t = torch.arange(slices)
    if height:
        return (t + height < slices).double()
    return 1 - ((t == 0) | (t == slices - 1)).double() / 2


def open_factors(U):
    """Of the force on each link."""
    factors = torch.ones(*U.shape[-4:-2], 1, 1, dtype=torch.float64)
    factors[0, :-1] = factors[-1, :-1] = 2
    return factors


def action(U, beta, c1=0.0, weights=1.0, is_open=False):
    d = U.shape[-3]
    squares = [rectangle(mu, 1, nu, 1) for mu, nu in combinations(range(d), 2)]
    long = [rectangle(mu, 2, nu, 1) for mu, nu in permutations(range(d), 2)]
    sums = []
    for loops, w in (squares, weights), (long, 1.0):
        terms = (1 - loop_traces(U, loops).real) * w
        if is_open:
            terms = terms * torch.stack([open_weights(U, x) for x in loops], -1)
        sums.append(terms.sum(tuple(range(-d - 1, 0))))
    return beta * ((1 - 8 * c1) * sums[0] + c1 * sums[1])


def staples(U, weights):
    """Each is the plaquette at its lowest corner, less the link."""
    d, sums = U.shape[-3], []
    planes = list(combinations(range(d), 2))
    for mu in range(d):
        total = 0
        for nu in (nu for nu in range(d) if nu != mu):
            w = weights[..., planes.index((min(mu, nu), max(mu, nu))), None, None]
            for side, weight in (1, w), (-1, plain_lattice.shifted(w, nu, d, -1)):
                total = total + plain_lattice.loop(U, [(nu, side), (mu, 1), (nu, -side)]) * weight
        sums.append(total)
    return torch.stack(sums, -3)


def flow(U, sizes, c1=0.0, weights=1.0, is_open=False):
    """Luescher's steps of these sizes, with the force from autograd."""
    factors = open_factors(U) if is_open else 1
    gradient = torch.func.grad(lambda U: action(U, U.shape[-1], c1, weights, is_open).sum())
    for size in sizes:
        forces = []
        for shares in [1 / 4], [-17 / 36, 8 / 9], [17 / 36, -8 / 9, 3 / 4]:
            Z = traceless_antihermitian(gradient(U) @ U.mH)
            forces.append(-size * factors * Z)
            U = torch.linalg.matrix_exp(sum(w * Z for w, Z in zip(shares, forces))) @ U
    return U


def densities(U, is_open=False):
    """The energy at each site, and for d = 4 the charge."""
    d = U.shape[-3]
    F = [plain_lattice.clover(U, *plane) for plane in combinations(range(d), 2)]

    def product(j, k):
        return -(F[j] * F[k].mT).real.sum((-2, -1))

    found = [sum(product(k, k) for k in range(len(F)))]
    if d == 4:
        found.append((product(0, 5) - product(1, 4) + product(2, 3)) / (4 * torch.pi**2))
    inside = torch.ones(U.shape[-4], dtype=torch.float64)
    inside[[0, -1]] = float(not is_open)
    return [x * inside for x in found]
