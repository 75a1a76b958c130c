"""The gauge condition in plain torch."""

import torch
from plain_lattice import shifted
from samples import traceless_antihermitian


def _logarithm(U):
    """For links whose principal logarithm has no trace. Zero links give zero."""
    values, V = torch.linalg.eig(U.cpu())
    return (V * (1j * values.angle())[..., None, :] @ V.inverse()).to(U.device)


def violation(U, gauge="landau", logarithmic=False):
    """The mean of tr Delta Delta^H / N for each field, or each slice."""
    U, d = U.to(torch.complex128), U.shape[-3]
    directions = d - (gauge == "coulomb")
    A = (_logarithm if logarithmic else traceless_antihermitian)(U).unbind(-3)
    divergence = sum(A[mu] - shifted(A[mu], mu, d, -1) for mu in range(directions))
    squares = divergence.abs().square().sum((-2, -1)) / U.shape[-1]
    return squares.mean(tuple(range(-d, directions - d)))
