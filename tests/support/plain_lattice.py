"""The lattice formulas as a user would write them in plain torch: a reference and a baseline."""

import torch
from samples import traceless_antihermitian


def shifted(links, mu, d, step=1):
    """links(x + step mu)"""
    return links.roll(-step, mu - d - 2)


def staples(U, rho=1.0):
    d = U.shape[-3]
    links = U.unbind(-3)
    sums = []
    for mu in range(d):
        total = 0
        for nu in range(d):
            if nu != mu:
                across = shifted(links[nu], mu, d)
                above = links[nu] @ shifted(links[mu], nu, d) @ across.mH
                below = shifted(links[nu].mH @ links[mu] @ across, nu, d, -1)
                weight = rho[mu, nu] if getattr(rho, "ndim", 0) == 2 else rho
                total = total + weight * (above + below)
        sums.append(total)
    return torch.stack(sums, -3)


def wilson_action(U, beta):
    d, n = U.shape[-3], U.shape[-1]
    links = U.unbind(-3)
    total = 0
    for mu in range(d):
        for nu in range(mu):
            loop = (
                links[mu] @ shifted(links[nu], mu, d) @ (links[nu] @ shifted(links[mu], nu, d)).mH
            )
            total = total + 1 - loop.diagonal(0, -2, -1).sum(-1).real / n
    return beta * total.sum(tuple(range(-d, 0)))


def stout_smear(U, rho, steps=1):
    for _ in range(steps):
        U = torch.linalg.matrix_exp(traceless_antihermitian(staples(U, rho) @ U.mH)) @ U
    return U


def wilson_flow(U, step_size, steps):
    for _ in range(steps):
        forces = []
        for weights in ([1 / 4], [-17 / 36, 8 / 9], [17 / 36, -8 / 9, 3 / 4]):
            forces.append(step_size * traceless_antihermitian(staples(U) @ U.mH))
            U = torch.linalg.matrix_exp(sum(w * Z for w, Z in zip(weights, forces))) @ U
    return U


def loop(U, steps):
    """The product along a path of (direction, +1 or -1) steps, from every site."""
    product = torch.eye(U.shape[-1], dtype=U.dtype)
    for mu, sign in steps:
        ahead = U.roll(-sign, mu - U.shape[-3] - 3)
        product = product @ (U[..., mu, :, :] if sign > 0 else ahead[..., mu, :, :].mH)
        U = ahead
    return product


def clover(U, mu, nu):
    square = [(mu, 1), (nu, 1), (mu, -1), (nu, -1)]
    return traceless_antihermitian(sum(loop(U, square[k:] + square[:k]) for k in range(4))) / 4


def energy_density(U):
    d = U.shape[-3]
    F = torch.stack([clover(U, mu, nu) for nu in range(d) for mu in range(nu)])
    return -(F * F.mT).real.sum((0, -2, -1)).mean(tuple(range(-d, 0)))


def topological_charge(U):
    def product(first, second):
        return (clover(U, *first) * clover(U, *second).mT).real.sum(tuple(range(-6, 0)))

    total = product((0, 1), (2, 3)) - product((0, 2), (1, 3)) + product((0, 3), (1, 2))
    return -total / (4 * torch.pi**2)
