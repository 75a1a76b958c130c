"""Lie derivatives by brute force in plain torch, and the heat kernel by its sums in mpmath."""

import itertools
import math

import mpmath
import torch


def basis(n, group="su"):
    """Anti-Hermitian, with tr(T_a T_b) = -delta_ab / 2."""
    found = []
    for j, k in itertools.combinations(range(n), 2):
        for entry in 0.5, 0.5j:
            found.append(T := torch.zeros(n, n, dtype=torch.complex128))
            T[j, k], T[k, j] = entry, -entry.conjugate()
    diagonals = [[1.0] * k + [-k] + [0] * (n - k - 1) for k in range(1, n)]
    for diagonal in diagonals + [[1.0] * n] * (group == "u"):
        v = torch.tensor(diagonal, dtype=torch.float64)
        found.append(torch.diag(1j * v / (v.norm() * 2**0.5)))
    return torch.stack(found)


def lie_derivatives(S, U, group="su"):
    """The sum of T_a d_a S on each matrix of U, and that of d_a d_a S over all, for a scalar S."""
    T = basis(U.shape[-1], group)

    def moved(x):
        X = (x[..., None, None] * T).sum(-3)
        return S(U + X @ U + X @ X @ U / 2)

    zero = torch.zeros(*U.shape[:-2], len(T), dtype=torch.float64)
    hessian = torch.func.jacrev(torch.func.grad(moved))(zero).reshape(zero.numel(), -1)
    return (torch.func.grad(moved)(zero)[..., None, None] * T).sum(-3), hessian.trace()


def _vandermonde(x):
    return mpmath.fprod(b - a for a, b in itertools.combinations(x, 2))


def log_heat_kernel(angles, t):
    """For distinct angles that sum to zero, at mpmath's working precision. It is Weyl's character
    sum, or below t = 1 its Poisson dual, whose constant comes from Mehta's integral."""
    n, t = len(angles), mpmath.mpf(t)
    sines = mpmath.fprod(2 * mpmath.sin((b - a) / 2) for a, b in itertools.combinations(angles, 2))
    factorials = math.prod(map(math.factorial, range(n)))
    total = 0
    if t >= 1:
        reach = int(math.sqrt(8 * 50 / t)) + n
        powers = [[mpmath.expj(m * a) for a in angles] for m in range(reach + 1)]
        for rest in itertools.combinations(range(1, reach + 1), n - 1):
            m = 0, *rest
            casimir = mpmath.mpf(n * sum(x * x for x in m) - sum(m) ** 2) / n - n * (n * n - 1) / 12
            if (casimir - n) * t < 4 * 50:
                determinant = mpmath.det(mpmath.matrix([powers[x] for x in m]))
                total += _vandermonde(m) / factorials * mpmath.exp(-t * casimir / 4) * determinant
        return mpmath.log((total / (sines * 1j ** (n * (n - 1) // 2))).real)
    for turns in itertools.product(range(-2, 3), repeat=n):
        if sum(turns) == 0:
            x = [a + 2 * mpmath.pi * k for a, k in zip(angles, turns)]
            total += _vandermonde(x) * mpmath.exp(-mpmath.fsum(y * y for y in x) / t)
    flat = mpmath.sqrt(n * (2 * mpmath.pi) ** (n - 1) * (2 / t) ** (n * n - 1)) / factorials
    return mpmath.log(flat * total / sines) + t * n * (n * n - 1) / 48


def heat_kernel(angles, t):
    """log K, its slopes in the angles and its derivative in t. Equal angles are moved apart."""
    with mpmath.workdps(250):
        a = [mpmath.mpf(x) + k * mpmath.mpf(10) ** -25 for k, x in enumerate(angles)]
        step = mpmath.mpf(10) ** -40

        def at(moved=None, later=0):
            x = [y + step * (k == moved) for k, y in enumerate(a)]
            return log_heat_kernel([y - mpmath.fsum(x) / len(x) for y in x], t + later)

        value = at()
        slopes = [float((at(k) - value) / step) for k in range(len(a))]
        return float(value), slopes, float((at(later=step) - value) / step)
