"""The Dirac operator and its inverse, on lattices of random shape, in random layouts."""

import cmath
import math
import random

import plain_fermions
import taylor
import torch
from lattice_cases import COMPLEX, Lattices
from problem import joins

from torch_chexp import fermions


def spinors(x, sources=2):
    """[entry, source, *sites, spin, colour]"""
    return torch.randn(x.count, sources, *x.extents, x.d, x.n, dtype=COMPLEX)


def some_phases(x):
    twists = [cmath.exp(1j * random.uniform(-3, 3)) for _ in range(x.d)]
    return random.choice([None, twists, random.choices([1, -1], k=x.d)])


def in_layout(x, U):
    """With an axis for the sources."""
    return {"U": x.to_layout(U)[:, None], "link_dim": -3 - x.d * x.mu_first}


def reciprocal(a):
    return taylor.inverse(a[..., None, None])[..., 0, 0]


@joins("hopping", counts={1: 1000, 2: 2000, 3: 2000, 4: 1000, 5: 500, 9: 200})
def hopping(s, _):
    x = Lattices(s, (4,) if s.n == 3 else (2, 4))
    phases, g = some_phases(x), fermions.gamma(x.d, dtype=COMPLEX, device="cpu")
    assert torch.equal(g, plain_fermions.gamma(x.d))

    def call(U, psi):
        if phases is None:
            return fermions.hopping(psi=psi, **in_layout(x, U))
        V = fermions.with_phases(x.to_layout(U), phases, link_dim=x.link_dim)
        folded = fermions.hopping(psi=psi, phases=[1] * x.d, **in_layout(x, x.from_layout(V)))
        return (folded + fermions.hopping(psi=psi, phases=phases, **in_layout(x, U))) / 2

    def reference(U, psi):
        return plain_fermions.hopping(U[:, None], psi, phases)

    return x.problem(call, reference, spinors(x))


def site_term(U, mass, csw, exponential):
    S, diagonal = plain_fermions.clover_sum(U), (mass + 4)[(..., *[None] * 7)]
    csw = csw[(..., *[None] * 7)]
    if exponential:
        return taylor.exp(S * csw * reciprocal(diagonal)) * diagonal
    return S * csw + diagonal * taylor.identity(S)


def plain_dirac(U, psi, blocks, phases):
    local = blocks @ psi.reshape(*psi.shape[:-2], 2, -1, 1)
    return local.reshape(*local.shape[:-3], 4, -1) - plain_fermions.hopping(U, psi, phases) / 2


@joins("clover_dirac", counts={1: 300, 2: 500, 3: 500, 4: 200})
def clover_dirac(s, _):
    x, exponential = Lattices(s, (4,), unitary=True, entries=3), (s.n + s.single) % 2 == 1
    phases, mass, csw = some_phases(x), x.numbers(0.01, 2), x.numbers(0.1, 3)
    mass[-1] = -7

    def call(U, psi, mass, csw):
        given = {"mass": mass[:, None], "csw": csw[:, None], **in_layout(x, U)}
        D = fermions.WilsonDirac(exponential=exponential, phases=phases, **given)
        return D(psi), fermions.clover_term(exponential=exponential, **given)

    def reference(U, psi, mass, csw):
        blocks = site_term(U, mass, csw, exponential)[:, None]
        return plain_dirac(U[:, None], psi, blocks, phases), blocks

    return x.problem(call, reference, spinors(x), mass, csw)


@joins("dirac_solve", counts={1: 200, 2: 200, 3: 120})
def dirac_solve(s, _):
    x = Lattices(s, (2,), even=s.single != (s.n == 2), unitary=True, entries=12)
    phases, mass = some_phases(x), x.numbers(0.5, 3).abs()
    size = math.prod(x.extents) * 2 * s.n

    def call(U, b, mass):
        D = fermions.WilsonDirac(mass=mass[:, None], phases=phases, **in_layout(x, U))
        return D.solve(b, tolerance=16 * s.eps)

    def reference(U, b, mass):
        basis = torch.eye(size, dtype=COMPLEX).view(size, *b.shape[2:])
        hops = plain_fermions.hopping(U[:, None], basis, phases).reshape(-1, size, size)
        transposed = (mass + 2)[:, None, None] * taylor.identity(hops) - hops / 2
        return (b.flatten(2) @ taylor.inverse(transposed)).reshape(b.shape)

    return x.problem(call, reference, spinors(x), mass, condition=2 * (4 + mass) / mass)
