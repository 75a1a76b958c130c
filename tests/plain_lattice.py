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
            loop = links[mu] @ shifted(links[nu], mu, d) @ (links[nu] @ shifted(links[mu], nu, d)).mH
            total = total + 1 - loop.diagonal(0, -2, -1).sum(-1).real / n
    return beta * total.sum(tuple(range(-d, 0)))


def stout_smear(U, rho, steps=1):
    for _ in range(steps):
        U = torch.linalg.matrix_exp(traceless_antihermitian(staples(U, rho) @ U.mH)) @ U
    return U
