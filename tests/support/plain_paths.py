"""Paths and what is built on them, as a user would write them in plain torch."""

import functools
from itertools import combinations

import torch
from plain_lattice import clover, shifted
from samples import traceless_antihermitian


def moved(field, path, d):
    """field(x + path), for a field [*batch, *sites, channel, N, N]."""
    for mu, steps in path:
        field = field.roll(-steps, mu - d - 3)
    return field


def product(U, path):
    d, end, factors = U.shape[-3], [0] * U.shape[-3], []
    for mu, steps in path:
        for _ in range(abs(steps)):
            end[mu] -= steps < 0
            link = U[..., mu, :, :]
            if axes := [nu for nu in range(d) if end[nu]]:
                link = link.roll([-end[nu] for nu in axes], [nu - d - 2 for nu in axes])
            factors.append(link if steps > 0 else link.mH)
            end[mu] += steps > 0
    if not factors:
        return torch.eye(U.shape[-1], dtype=U.dtype).expand_as(U[..., 0, :, :])
    return functools.reduce(torch.matmul, factors)


def path_products(U, paths):
    return torch.stack([product(U, path) for path in paths], -3)


def trace(U, loop):
    return product(U, loop).diagonal(0, -2, -1).mean(-1)


def loop_traces(U, loops):
    return torch.stack([trace(U, loop) for loop in loops], -1)


def transport(U, W, paths, weight=None):
    fields = []
    for path in paths:
        T = product(U, path)[..., None, :, :]
        fields.append(T @ moved(W, path, U.shape[-3]) @ T.mH if path else W)
    result = torch.cat(fields, -3)
    if weight is None:
        return result
    return torch.einsum("...oc,...cij->...oij", weight.flatten(-2).to(U.dtype), result)


def transport_vectors(U, psi, paths, weight=None):
    d, columns = U.shape[-3], psi[..., None]
    result = torch.cat([product(U, x)[..., None, :, :] @ moved(columns, x, d) for x in paths], -3)
    if weight is None:
        return result[..., 0]
    return torch.einsum("...oc,...ci->...oi", weight.flatten(-2).to(U.dtype), result[..., 0])


def bilinear(A, B, weight):
    products = A[..., :, None, :, :] @ B[..., None, :, :, :]
    # Without the copy, Inductor gets the strides wrong when it rolls a single field of these.
    return torch.einsum("...ojk,...jkab->...oab", weight.to(A.dtype), products).contiguous()


def gauge_transform(U, g):
    d = U.shape[-3]
    return torch.stack([g @ U[..., mu, :, :] @ shifted(g, mu, d).mH for mu in range(d)], -3)


def field_strength(U, traceless=True):
    planes = list(combinations(range(U.shape[-3]), 2))
    if traceless:
        return torch.stack([clover(U, *plane) for plane in planes], -3)
    sums = []
    for mu, nu in planes:
        square = rectangle(mu, 1, nu, 1)
        sums.append(sum(product(U, square[k:] + square[:k]) for k in range(4)))
    Q = torch.stack(sums, -3)
    return (Q - Q.mH) / 8


def rectangle(mu, length, nu, height):
    return [(mu, length), (nu, height), (mu, -length), (nu, -height)]


def site_mean(values, d):
    return values.mean(tuple(range(-d, 0)))


def gauge_action(U, beta, c1=0.0):
    d, total = U.shape[-3], 0
    for mu, nu in combinations(range(d), 2):
        for sides, weight in ((1, 1), 1 - 8 * c1), ((2, 1), c1), ((1, 2), c1):
            deficit = 1 - trace(U, rectangle(mu, sides[0], nu, sides[1])).real
            total = total + weight * deficit.sum(tuple(range(-d, 0)))
    return beta * total


def wilson_loop(U, r, t):
    d = U.shape[-3]
    return site_mean(sum(trace(U, rectangle(mu, r, d - 1, t)).real for mu in range(d - 1)), d) / (
        d - 1
    )


def polyakov_loop(U, direction=-1):
    d = U.shape[-3]
    mu = direction % d
    return site_mean(trace(U, [(mu, U.shape[mu - d - 3])]), d)


def hypercubic(U, alphas, make):
    @functools.cache
    def link(mu, excluded):
        original, others = U[..., mu, :, :], set(range(4)) - excluded - {mu}
        if not others:
            return original
        total = 0
        for nu in others:
            side, across = link(nu, excluded | {mu}), link(mu, excluded | {nu})
            far = shifted(side, mu, 4)
            total = total + side @ shifted(across, nu, 4) @ far.mH
            total = total + shifted(side.mH @ across @ far, nu, 4, -1)
        return make(original, total / (2 * len(others)), alphas[len(excluded)])

    result = torch.stack([link(mu, frozenset()) for mu in range(4)], -3)
    link.cache_clear()
    return result


def hex_smear(U, alphas=(0.95, 0.76, 0.38)):
    def make(U, M, alpha):
        return torch.linalg.matrix_exp(traceless_antihermitian(alpha * M @ U.mH)) @ U

    return hypercubic(U, alphas, make)


def nhyp_smear(U, alphas=(0.75, 0.6, 0.3)):
    def make(U, M, alpha):
        total = (1 - alpha) * U + alpha * M
        values, V = torch.linalg.eigh(total.mH @ total)
        return total @ (V * values.rsqrt()[..., None, :]) @ V.mH

    return hypercubic(U, alphas, make)


def gradient_flow(U, time, c1, steps):
    """By the classical Runge-Kutta scheme on the matrices, with the force from autograd."""

    def velocity(V):
        slope = torch.func.grad(lambda V: gauge_action(V, -V.shape[-1], c1).sum())(V)
        return traceless_antihermitian(slope @ V.mH) @ V * (time / steps)

    for _ in range(steps):
        a = velocity(U)
        b = velocity(U + a / 2)
        c = velocity(U + b / 2)
        U = U + (a + 2 * b + 2 * c + velocity(U + c)) / 6
    return U
