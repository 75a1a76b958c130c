"""Independent references: Arb ball arithmetic and the stored cases."""

import json
from pathlib import Path

import flint
import torch

flint.ctx.prec = 256


def eps(dtype):
    return torch.finfo(dtype).eps


def to_arb(matrix):
    return flint.acb_mat([[complex(z) for z in row] for row in matrix.tolist()])


def from_arb(matrix):
    rows = [[complex(z.mid()) for z in row] for row in matrix.tolist()]
    return torch.tensor(rows, dtype=torch.complex128)


def by_arb(function, A):
    """`function` of each matrix of the batch A."""
    results = [from_arb(function(to_arb(a))) for a in A.reshape(-1, *A.shape[-2:])]
    return torch.stack(results).reshape(A.shape)


def with_derivative(function, A, E):
    """A matrix function and its derivative along E, from the function of [[A, E], [0, A]]."""
    n = A.shape[-1]
    result = by_arb(function, torch.cat([torch.cat([A, E], -1), torch.cat([0 * A, A], -1)], -2))
    return result[..., :n, :n], result[..., :n, n:]


def exp(A):
    return by_arb(flint.acb_mat.exp, A)


def exp_frechet(A, E):
    return with_derivative(flint.acb_mat.exp, A, E)


def errors(result, expected):
    """The relative Frobenius error of each matrix."""
    result, expected = (x.detach().cpu().to(torch.complex128) for x in (result, expected))
    size = expected.abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)
    norm = torch.linalg.matrix_norm
    return norm((result - expected) / size) / norm(expected / size).clamp(min=1e-300)


def error(result, expected):
    assert result.shape == expected.shape
    return errors(result, expected).max().item()


def cases(name):
    return json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_text())


def case_matrix(parts):
    return torch.complex(*(torch.tensor(parts[key], dtype=torch.float64) for key in ("re", "im")))


def _arb_logarithm(A):
    """By eigenvectors. A change far below double precision parts repeated eigenvalues."""
    n = A.nrows()
    with flint.ctx.workprec(400 + 130 * n):
        for i in range(n):
            for j in range(n):
                A[i, j] += (
                    abs(A[i, j]) * flint.arb(2) ** -120 * flint.arb(2 + i * n + j).sqrt().sin()
                )
        values, V = A.mid().eig(right=True, algorithm="approx")
        logarithms = [[values[i].mid().log() * (i == j) for j in range(n)] for i in range(n)]
        V = V.mid()
        return V * flint.acb_mat(logarithms) * V.solve(V**0, algorithm="approx")


def log(A):
    return by_arb(_arb_logarithm, A)


def log_frechet(A, E):
    return with_derivative(_arb_logarithm, A, E)
