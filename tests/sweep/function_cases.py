"""The logarithm, functions that are safe at ties, ordered products and rectangular matrices."""

import math

import families
import formulas
import logarithm_inputs
import samples
import taylor
import torch
from families import decades, each, norm
from matrix_cases import COMPLEX, at_a_small_scale, hermitian, least_gap, real_and_complex
from problem import Problem, joins
from taylor import Series

import torch_chexp as ch

SIZES = {1: 100, 2: 1000, 3: 1000, 4: 400, 7: 100}


def slope_of_exp(X):
    """The derivative, as a matrix that acts on flattened ones from the right."""
    n = X.shape[-1]
    E = torch.eye(n * n, dtype=X.dtype).view(-1, n, n)
    return taylor.exp(Series(torch.broadcast_tensors(X[:, None], E))).terms[1].flatten(-2)


def logarithm_from(A, start):
    """Solves exp X = A: for the first term by Newton's method, and then term by term."""

    def solved(inverse, residual):
        return (residual.flatten(-2)[:, None] @ inverse).view_as(residual)

    X, inverse = start, torch.linalg.inv(slope_of_exp(start))
    for _ in range(5):
        X = X + solved(inverse, A.terms[0] - taylor.exp(Series([X])).terms[0])
    X, inverse = [X], torch.linalg.inv(slope_of_exp(X))
    for k in range(1, len(A.terms)):
        known = taylor.exp(Series([*X, torch.zeros_like(start)])).terms[k]
        X.append(solved(inverse, A.terms[k] - known))
    return Series(X)


def logarithms(s, dtype):
    """Their eigenvalues come close to the edges of the principal strip."""
    X = families.shapes(s.count, s.n, dtype) * each(families.norms(s.count, 6))
    X[5::7] = families.shapes(s.count, s.n, dtype)[5::7] * 4
    X[-s.count // 10 :] *= 0.01  # whole tiles near the identity
    height = torch.linalg.eigvals(X).imag.abs().amax(-1)
    most = math.pi - decades(s.count, s.by_precision(1e-2, 1e-5), 1)
    X = X * each(torch.where(height > 2, most / height, 1))
    return X + each(torch.randn(s.count) * 5 * (torch.rand(s.count) < 0.3)) * taylor.identity(X)


def without_logarithm(s, dtype):
    """Singular, or with eigenvalues on the cut: in triangular form, and turned."""
    T = torch.randn(24, s.n, s.n, dtype=dtype).triu(1) + torch.eye(s.n)
    T[:, 0, 0] = torch.tensor([0, -1, -1e-3]).repeat(8)
    T[::2, -1, -1] = T[::2, 0, 0]
    return torch.cat([T, logarithm_inputs.turned(T) if s.n > 1 else T, 0 * T[:1]])


@real_and_complex("logm", SIZES)
def principal_logarithm(s, dtype):
    X = logarithms(s, dtype)
    A = taylor.exp(Series([X])).terms[0]
    gain = torch.linalg.matrix_norm(torch.linalg.inv(slope_of_exp(X)), 2)
    is_dense = A.abs().amin((1, 2)) > 0.05 * A.abs().amax((1, 2))  # so balancing finds it again
    powers = (
        families.powers_of_two(s.count, s.n, 20) * (is_dense & (torch.rand(s.count) < 0.3))[:, None]
    )
    cycle = torch.eye(s.n, dtype=dtype).roll(1, 0)
    return Problem(
        lambda A, _, scales: ch.logm(A * scales, check=False) / scales,
        lambda A, X, _: logarithm_from(A, X),
        [A],
        (X, (powers[:, :, None] - powers[:, None]).exp2()),
        lengths=1 / (gain * s.n),
        condition=(gain * norm(A)).clamp(min=1) * norm(X).clamp(min=1),
        least_size=1,
        cheap_orders=1,
        refused=without_logarithm(s, dtype),
        extreme=torch.cat([A[:17] * s.by_precision(1e-40, 1e-310), torch.stack([cycle, cycle.mT])]),
    )


@real_and_complex("hermitian_map", {1: 100, 2: 500, 3: 500, 4: 250, 5: 100})
def exponential_by_eigenvalues(s, dtype):
    H = hermitian(families.shapes(s.count, s.n, dtype)) * each(decades(s.count, 0.01, 3))
    rates = torch.randn(s.count, 1, dtype=dtype).sgn()
    rates[::3] = 1
    to_third = (1 / least_gap(torch.linalg.eigvalsh(s.rounded(H)))).clamp(min=1)
    losses = [0, 1 / 5, 1 / 3, 1 / 3]
    condition = torch.tensor([s.eps**-x for x in losses]).double().repeat(s.count, 1)
    condition[:, 3] *= to_third
    return Problem(
        lambda H, rates: ch.linalg.hermitian_map(H, lambda w: (rates * w).exp()),
        lambda H, rates: taylor.exp(hermitian(H) * rates[..., None]),
        [H, rates],
        lengths=[1 / s.n, 0.1],
        condition=condition,
        cheap_orders=1,
    )


@real_and_complex("polar", SIZES)
def polar(s, dtype):
    def reference(A):
        Q = taylor.unitary_factor(A)
        return Q, Q.mH @ A

    A = families.regular(s.count, s.n, dtype, s.by_precision(1e3, 1e8))
    A[::4] = samples.unitary(s.count, s.n, dtype)[::4]
    values = torch.linalg.svdvals(s.rounded(A))
    graded = A[:17] * torch.logspace(0, -30, s.n)
    return Problem(
        ch.linalg.polar,
        reference,
        [A],
        lengths=values[:, -1] / s.n,
        condition=values[:, 0] / values[:, -1] * s.n,
        extreme=torch.cat([families.shapes(51, s.n, dtype), graded]),
    )


@joins("max_trace", counts={2: 1000, 3: 1000, 4: 400, 5: 100})
def max_trace(s, _):
    values = (
        (families.spectra(s.count, s.n, torch.float64).abs() + 0.1).sort(descending=True).values
    )
    values[::9, -1] = 0
    last = torch.rand(s.count, 1).double() * 3

    def angles_for(last):
        return torch.cat([(values[:, -1:] / values[:, :-1] * last.sin()).asin(), last], -1)

    last = torch.where(angles_for(last).sum(-1, keepdim=True) < 3, last, last / (2 * s.n))
    turns = torch.exp(1j * angles_for(last) * torch.randn(s.count, 1).sign())
    start, T = families.links(s.count, s.n), formulas.generators(s.n)
    S = samples.with_spectrum(values * turns)
    curvature = -torch.einsum("aij,bjk,cki->cab", T, T, hermitian(S)).real
    inverse = torch.linalg.inv(curvature).to(COMPLEX)

    def reference(M, start):
        Q = M.lifted(start)
        for _ in range(10):  # each step makes a further term right
            slope = ((Q.mH @ M).flatten(-2) @ T.flatten(-2).mH).real * (1 + 0j)
            X = ((slope[:, None] @ inverse) @ T.flatten(-2)).reshape(start.shape)
            Q = Q @ taylor.polynomial(X, [1 / math.factorial(k) for k in range(8)])
        return Q

    least = torch.linalg.eigvalsh(curvature)[:, 0]
    M = start @ S
    return Problem(
        lambda M, _: ch.su.project_group(M, max_trace=True, check=False),
        reference,
        [M],
        (start,),
        lengths=least / s.n,
        condition=s.n * values[:, 0] / least,
        refused=0 * M[:1],
        extreme=torch.diag_embed(torch.linspace(-1, 1.5, s.n).sign().to(COMPLEX))[None],
    )


@real_and_complex("ordered_product", {1: 100, 2: 100, 3: 100, 4: 50, 7: 20})
def ordered_products(s, dtype):
    length = 67 if s.n == 2 else 6

    def call(A):
        return ch.linalg.ordered_product(A), ch.linalg.ordered_product(A, cumulative=True)

    def reference(A):
        running = [A[:, 0]]
        for k in range(1, length):
            running.append(running[-1] @ A[:, k])
        return running[-1], torch.stack(running, 1)

    A = samples.unitary(s.count * length, s.n, dtype).unflatten(0, (-1, length))
    A = A + 0.2 / length * torch.randn_like(A)
    return Problem(
        call, reference, [A], lengths=1 / (s.n * length), condition=2 * length**0.5, cheap_orders=1
    )


@real_and_complex("rectangular", {2: 500, 3: 500, 4: 500, 5: 100})
def wide_and_tall(s, dtype):
    def call(A):
        U, S, Vh = ch.linalg.svd(A.mT if s.n % 2 else A, full_matrices=False)
        cube = ch.linalg.matmul(U * S[:, None] ** 3, Vh)
        return cube.mT if s.n % 2 else cube

    A = s.rounded(at_a_small_scale(s, families.shapes(s.count, s.n + 2, dtype)[..., : s.n]))
    values = torch.linalg.svdvals(A)
    ratios = (norm(A) / least_gap(torch.cat([values, -values], -1))).clamp(min=1)
    condition = (ratios[:, None] ** torch.arange(4)).nan_to_num(math.inf) * s.n
    return Problem(call, lambda A: A @ A.mH @ A, [A], lengths=norm(A) / s.n, condition=condition)
