"""Lie derivatives, equations on the group, the heat kernel, and U(N)."""

import itertools
import math
import random

import families
import plain_lattice
import plain_paths
import samples
import taylor
import torch
from families import decades, each, norm
from group_cases import exponents, huge, near_links
from lattice_cases import COMPLEX, Lattices
from plain_generative import basis
from problem import Problem, joins

from torch_chexp import lattice, su

U_N = {"group": "u"}


def antihermitian(M):
    return (M - M.mH) / 2


@joins("update_u", counts={1: 1000, 2: 1000, 3: 1000, 4: 500, 7: 250})
def update_u(s, _):
    U, X = families.links(s.count, s.n), exponents(s)
    U = U * each(torch.exp(1j * decades(s.count, 1e-8, 3)))
    U[2::5] = families.shapes(s.count, s.n, COMPLEX)[2::5]
    return Problem(
        lambda X, U: su.update(U, su.project_algebra(X, **U_N), **U_N),
        lambda X, U: taylor.exp(antihermitian(X)) @ U,
        [X, U],
        lengths=1 / s.n,
        condition=norm(X).clamp(min=1),
        cheap_orders=1,
        extreme=huge(s),
    )


@joins("grad", counts={1: 500, 2: 500, 3: 500, 7: 250})
def grad(s, _):
    group = "u" if s.n == 1 else random.choice(["su", "u"])
    T = basis(s.n, group)

    def call(U, A):
        def f(V):
            return taylor.trace(A @ V @ V).real

        return su.grad(f, U, create_graph=True, group=group)

    def reference(U, A):
        slopes = torch.einsum("aij,...ji->...a", T, U @ U @ A + U @ A @ U).real
        return torch.einsum("aij,...a->...ij", T, slopes * (1 + 0j))

    inputs = families.links(s.count, s.n), samples.gaussian(s.count, s.n, s.n)
    return Problem(call, reference, list(inputs), lengths=1 / s.n, least_size=s.n)


@joins("odeint", counts={2: 250, 3: 250})
def odeint(s, _):
    def call(U, A, end):
        return su.odeint(lambda t, V: (A @ V * each(t), taylor.trace(V).real), U, 0, end, 1)

    def reference(U, A, h):
        forces, rates = [], []
        for node, shares in (
            (0, [1 / 4]),
            (1 / 4, [-17 / 36, 8 / 9]),
            (2 / 3, [17 / 36, -8 / 9, 3 / 4]),
        ):
            forces.append(samples.traceless_antihermitian(A @ U) * (h * h * node)[:, None, None])
            rates.append(taylor.trace(U).real)
            U = taylor.exp(sum(Z * x for x, Z in zip(shares, forces))) @ U
        return U, h * (rates[0] + 3 * rates[2]) / 4

    inputs = [families.links(s.count, s.n), samples.gaussian(s.count, s.n, s.n)]
    inputs.append(decades(s.count, 1e-3, 1) * torch.randn(s.count).sign())
    return Problem(call, reference, inputs, lengths=0.3 / s.n, condition=4, cheap_orders=1)


def heat_kernel_by_traces(U, t):
    """log K and the score, from Newton's identities and the determinant of Jacobi and Trudi. The
    polynomial h_m changes along T by tr(T H_m)."""
    n, most = U.shape[-1], 18
    powers = list(itertools.accumulate([U] * most, lambda a, b: a @ b))
    h, H = [1 + 0 * taylor.trace(U)], [0 * U]
    for m in range(1, most + 1):
        H.append(sum(powers[k] * h[m - 1 - k][:, None, None] for k in range(m)))
        h.append(taylor.trace(H[m]) / m)
    h, H = torch.stack([0 * h[0]] * n + h, 1), torch.stack([H[0]] * n + H, 1)
    m = torch.tensor([(0, *x) for x in itertools.combinations(range(1, most + 2), n - 1)])
    j, k = torch.triu_indices(n, n, 1)
    gaps = (m[:, k] - m[:, j]).double()
    rates, dimensions = (gaps**2 - (k - j) ** 2).sum(1) / (4 * n), (gaps / (k - j)).prod(1)
    kept = (rates > 0) & (rates < 24)
    weights = taylor.scalar_exp(t[:, None] * -rates[kept]) * dimensions[kept]
    places = m[kept, 1:].flip(1)[:, :, None] + torch.arange(1, n)
    entries, rest, change = h[:, places], 0, 0
    for order in itertools.permutations(range(n - 1)):
        sign = math.prod(1 if a < b else -1 for a, b in itertools.combinations(order, 2))
        factors = [entries[..., row, column] for row, column in enumerate(order)]
        rest = rest + math.prod(factors, start=weights * sign).sum(1).real
        for row, column in enumerate(order):
            others = math.prod(factors[:row] + factors[row + 1 :], start=weights * (sign + 0j))
            chosen = torch.eye(H.shape[1], dtype=COMPLEX)[places[:, row, column]]
            change = change + torch.einsum("bm,bmij->bij", others @ chosen, H)
    log_density = taylor.scalar_log(1 + rest)
    log_density.terms[0] = rest.terms[0].log1p()
    score = samples.traceless_antihermitian(change) * taylor.scalar_exp(-log_density)[:, None, None]
    return log_density, score / -2


@joins("heat_kernel", counts={2: 500, 3: 250, 4: 100})
def heat_kernel(s, _):
    """Shorter times need more digits; see tests/su/test_heat_kernel.py."""
    U, _, gap, refused = near_links(s)
    t = decades(s.count, 2, 16)
    t[: s.count // 2] = t[: s.count // 2].sort().values  # so that tiles take one of the sums too

    def call(U, t):
        functions = su.heat_kernel_log_density, su.heat_kernel_score
        return tuple(f(U, t, check=False) for f in functions)

    def reference(U, t):
        return heat_kernel_by_traces(taylor.project_group(U), t)

    peak, here = (
        reference(taylor.Series([x]), taylor.Series([t]))[0].terms[0]
        for x in (0 * U + torch.eye(s.n), U)
    )
    # At a near tie the score's first derivative keeps two thirds of the digits.
    by_gap = [gap**0, (1 / gap).clamp(max=s.by_precision(1, 1e5)), gap**-2]
    condition = torch.stack(by_gap, 1) * (2 * s.n * (peak - here).exp())[:, None]
    options = {"orders": 2, "cheap_orders": 1, "least_size": peak, "refused": refused}
    return Problem(call, reference, [U, t], lengths=0.3 / s.n, condition=condition, **options)


@joins("loop_potential", counts={1: 17, 2: 17, 3: 17})
def loop_potential(s, _):
    """These loops use no link twice, and so are linear in each."""
    group, loops = "u" if s.n == 1 else "su", [plain_paths.rectangle(0, k, 1, 1) for k in (1, 2)]
    T = basis(s.n, group)
    U = families.links(s.count * 12, s.n).view(s.count, 3, 2, 2, s.n, s.n)
    U = U + 0.1 * torch.randn_like(U) * (torch.arange(s.count) % 2).view(-1, 1, 1, 1, 1, 1)

    def call(U):
        def potential(W):
            return W[..., 0].real * W[..., 1].imag + W[..., 0].real ** 2

        return lattice.loop_potential(U, loops, potential, group=group)

    def reference(U):
        chosen = torch.eye(12, dtype=COMPLEX).view(12, 1, 1, 3, 2, 2, 1, 1)
        W = plain_paths.loop_traces(U, loops)
        first, second = (
            plain_paths.loop_traces(U + chosen * (X.view(-1, 1, 1, 1, 1, s.n, s.n) @ U), loops) - W
            for X in (T, T @ T)
        )
        (a, b), (da, db), (dda, ddb) = (
            (x[..., 0].real, x[..., 1].imag) for x in (W, first, second)
        )
        slopes = (da * (b + 2 * a) + a * db).sum((-2, -1)) * (1 + 0j)
        curvatures = dda * (b + 2 * a) + a * ddb + 2 * da * (db + da)
        Z = torch.einsum("aij,lab->blij", T, slopes).reshape(U.shape)
        return Z, curvatures.sum((0, 1, 3, 4))

    return Problem(call, reference, [U], lengths=0.3 / s.n, least_size=12, cheap_orders=1)


@joins("flow_u", counts={1: 500, 2: 500, 3: 500})
def flow_u(s, _):
    x = Lattices(s, unitary=True)
    x.U = x.U * torch.exp(1j * torch.randn(x.U.shape[:-2]).double())[..., None, None]

    def call(U, size):
        return x.field_of(lattice.wilson_flow, 1, **U_N)(
            x.field_of(lattice.stout_smear, 0.125, **U_N)(U), size
        )

    def reference(U, size):
        def force(U):
            return antihermitian(plain_lattice.staples(U) @ U.mH)

        U, forces = taylor.exp(force(U) * 0.125) @ U, []
        for shares in [1 / 4], [-17 / 36, 8 / 9], [17 / 36, -8 / 9, 3 / 4]:
            forces.append(force(U) * x.per_entry(size))
            U = taylor.exp(sum(Z * share for share, Z in zip(shares, forces))) @ U
        return U

    return x.problem(call, reference, x.numbers(1e-4, 0.15), condition=8, cheap_orders=1)
