"""References that the functions of links and of lattices share. They take series."""

import functools
import math

import taylor
import torch
from samples import traceless_antihermitian


@functools.cache
def generators(n):
    """i lambda / 2, in Gell-Mann's order."""
    unit, matrices = torch.eye(n, dtype=torch.complex128), []
    for k in range(1, n):
        for j in range(k):
            E = torch.outer(unit[j], unit[k])
            matrices += E + E.T, -1j * (E - E.T)
        matrices.append(torch.diag(unit[:k].sum(0) - k * unit[k]) * math.sqrt(2 / (k * k + k)))
    return 0.5j * torch.stack(matrices)


def update(U, X):
    return taylor.exp(traceless_antihermitian(X)) @ U


def _on_the_algebra(A):
    """The real matrix of X -> P(A X), in the basis of the generators."""
    n, T = A.shape[-1], generators(A.shape[-1])
    table = -2 * torch.einsum("bjk,aki->ijab", T, T).reshape(n * n, -1)
    return (A.flatten(-2) @ table).real.unflatten(-1, (len(T), len(T)))


def stout_jacobian(loop):
    """That of U -> exp(Q) U with Q = P(C U^H): 1 - (1 - exp(-ad Q)) / ad Q times X -> P(C U^H X).

    P(Q X) is half the commutator.
    """
    ad = _on_the_algebra(traceless_antihermitian(loop)) * 2
    # The mean of exp(-s ad) over s from 0 to 1, from that over the first quarter.
    mean = taylor.polynomial(ad / -4, [1 / math.factorial(k + 1) for k in range(24)])
    for length in (1 / 4, 1 / 2):
        mean = mean - mean @ ad @ mean * (length / 2)
    return taylor.identity(ad) - mean @ _on_the_algebra(loop)


def stout(U, C):
    loop = C @ U.mH
    return update(U, loop), taylor.log_det(stout_jacobian(loop))


def log_one_link(S, orders=16, terms=40):
    """Z = 1! ... (N - 1)! times the sum over all whole l of det(S)^l times a determinant, whose
    entry (i, j) is the sum over m of h_(m + j - i) / (m! (m + j + |l|)!). Here h are the complete
    symmetric polynomials in the eigenvalues of S^H S (Brower, Rossi and Tan, Nucl. Phys. B 190,
    699, with the Vandermonde determinant divided out). It cancels for a large S."""
    n, M = S.shape[-1], S.mH @ S
    c, product = [], M
    for k in range(1, n + 1):  # Faddeev and LeVerrier
        c.append(taylor.trace(product).real / k)
        product = M @ product - M * c[-1][:, None, None]
    c, h = torch.stack(c, -1), [c[0] * 0] * (n - 1) + [c[0] * 0 + 1]
    for _ in range(terms + n):
        h.append((c * torch.stack(h[: -n - 1 : -1], -1)).sum(-1))
    weights = torch.zeros(len(h), orders, n, n, dtype=torch.float64)
    order, row = torch.arange(orders, dtype=torch.float64), torch.arange(n)
    for m in range(terms):
        for j in range(n):
            weight = (order + 1).lgamma() - (order + m + j + 1).lgamma() - math.lgamma(m + 1)
            weights[n - 1 + m + j - row, :, row, j] = weight.exp()
    rows = (torch.stack(h, -1) @ weights.flatten(1)).unflatten(-1, (orders, n, n))
    det, power, Z = taylor.det_by_minors(S), 1, 0
    for k, size in enumerate(taylor.det_by_minors(rows).unbind(-1)):
        Z = Z + (size * power).real * ((2 if k else 1) / math.factorial(k) ** n)
        power = det * power
    return taylor.scalar_log(Z * math.prod(map(math.factorial, range(n))))


def log_one_link_of_su2(S):
    """Z = I_1(2 z) / z with z^2 = tr S^H S + 2 Re det S, whose terms do not cancel."""
    square = taylor.trace(S.mH @ S).real + taylor.det_by_minors(S).real * 2
    Z = square * 0
    for m in range(120, 0, -1):
        Z = (Z + 1) * square / (m * (m + 1))
    return taylor.scalar_log(Z + 1)
