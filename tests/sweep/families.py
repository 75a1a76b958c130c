"""Batches in which matrices of many kinds take turns, so that any first part has them all."""

import math

import samples
import torch

norm = torch.linalg.matrix_norm


def decades(count, least, most):
    return torch.empty(count, dtype=torch.float64).uniform_(math.log(least), math.log(most)).exp()


def each(numbers):
    """In the shape that multiplies matrices."""
    return numbers[:, None, None]


def interleaved(count, makers):
    share = -(-count // len(makers))
    return torch.stack([make(share) for make in makers], 1).flatten(0, 1)[:count]


def spectra(count, n, dtype):
    """Spread out, in two clusters of any width, with one value apart, and all alike."""
    index = torch.arange(n)

    def around(centres):
        def make(count):
            widths = decades(count, 1e-17, 1e-1)[:, None]
            noise = widths * torch.randn(count, n, dtype=dtype)
            return torch.randn(count, n, dtype=dtype)[:, centres] + noise

        return make

    return interleaved(
        count, [around(x) for x in (index, index % 2, index.clamp(max=1), 0 * index)]
    )


def normal(values, dtype):
    V = samples.unitary(*values.shape, dtype)
    return V * values[:, None] @ V.mH


def shapes(count, n, dtype):
    """Matrices of norm one or zero."""
    identity, steps = torch.eye(n, dtype=dtype), torch.arange(n)
    distance = (steps[:, None] - steps).abs()

    def gaussian(count):
        return torch.randn(count, n, n, dtype=dtype)

    def definite(count):
        M = gaussian(count)
        return M @ M.mH

    def skew(count):
        M = gaussian(count)
        return M - M.mH

    def rates(count):
        return torch.rand(count, n, n, dtype=torch.float64).to(dtype) * (1 - identity)

    def markov(rates):
        return rates - torch.diag_embed(rates.sum(-1))

    def low_rank(count):
        return (
            gaussian(count) * (steps < torch.randint(1, max(n, 2), (count, 1, 1))) @ gaussian(count)
        )

    def shifted(count):
        return (
            gaussian(count) * each(decades(count, 1e-6, 1)) + gaussian(count)[:, :1, :1] * identity
        )

    def special(count):
        kinds = torch.stack([0 * identity, identity, 1 + 0 * identity, identity.roll(1, 0)])
        return kinds[torch.arange(count) % 4] * each(torch.randn(count).sign())

    A = interleaved(
        count,
        [
            gaussian,
            definite,
            lambda count: -definite(count),
            skew,
            lambda count: markov(rates(count)),
            lambda count: markov(rates(count) ** 8 * (distance == 1)),
            lambda count: gaussian(count).triu(),
            lambda count: gaussian(count).tril(-1),
            low_rank,
            shifted,
            lambda count: normal(spectra(count, n, dtype), dtype),
            lambda count: rates(count) + gaussian(count).real * identity,
            lambda count: gaussian(count) * (torch.rand(count, n, n) < 1.5 / n),
            lambda count: torch.randint(-2, 3, (count, n, n)).to(dtype),
            special,
            gaussian,
            lambda count: normal(spectra(count, n, torch.float64), dtype),
        ],
    )
    return A / each(norm(A)).clamp(min=1e-300)


def norms(count, most):
    """Half of them lie where an exponential begins to take squarings."""
    small, middle, large = (1e-10, 0.5), (0.5, 4), (4, 32)
    ranges = (
        [small, middle, large, middle, large, (32, most)] if most > 32 else [small, (0.5, most)]
    )
    return interleaved(count, [lambda count, x=x: decades(count, *x) for x in ranges])


def regular(count, n, dtype, most):
    """Matrices of norm one whose condition numbers are at most about `most`."""
    left, values, right = torch.linalg.svd(A := shapes(count, n, dtype))
    least = 1 / decades(count, 1, most)[:, None]
    lifted = left * values.clamp(min=least)[:, None] @ right
    spread = samples.of_condition(decades(count, 1, most), n, dtype)
    A = torch.where(each(values[:, -1] * most > 1), A, lifted)
    A[2::3] = spread[2::3]
    return A / each(norm(A))


def links(count, n):
    """SU(N): Haar-random, near any element of the centre, with clusters, and exact permutations."""
    identity = torch.eye(n, dtype=torch.complex128)

    def with_angles(angles):
        return samples.with_spectrum(torch.exp(1j * (angles - angles.mean(-1, keepdim=True))))

    def near_identity(count):
        return with_angles(torch.randn(count, n).double() * decades(count, 1e-10, 1)[:, None])

    def near_centre(count):
        turns = torch.randint(n, (count,)).double() / n
        angles = torch.randn(count, n).double() * decades(count, 1e-3, 1)[:, None]
        return with_angles(angles) * each(torch.exp(2j * math.pi * turns))

    def permutations(count):
        P = identity[torch.rand(count, n).argsort()]
        P[::2] = identity
        P[:, 0] *= torch.linalg.det(P)[:, None]
        return P

    def haar(count):
        return samples.group(count, n=n)

    def clustered(count):
        return with_angles(2 * spectra(count, n, torch.float64))

    kinds = [haar, near_identity, clustered, haar, near_centre, clustered, permutations]
    return interleaved(count, kinds)


def powers_of_two(count, n, most):
    """For rows or columns: whole powers up to a bound that varies from none to `most`."""
    bounds = most * torch.rand(count, 1, dtype=torch.float64) ** 2
    return (bounds * (2 * torch.rand(count, n, dtype=torch.float64) - 1)).round()
