"""Wilson and clover fermions, as a user would write them in plain torch."""

from itertools import combinations

import torch
from plain_paths import field_strength

_X, _Y, _Z = [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]


def gamma(d):
    x, y, z = torch.tensor([_X, _Y, _Z], dtype=torch.complex128)
    if d == 2:
        return torch.stack([x, y])
    one = torch.eye(2, dtype=x.dtype)
    return torch.stack([-torch.kron(y, x), torch.kron(y, y), -torch.kron(y, z), torch.kron(x, one)])


def _with_boundary(field, mu, d, place, factor):
    factors = torch.ones(field.shape[mu - d - 2], dtype=field.dtype, device=field.device)
    factors[place] = factor
    return field * factors.view(-1, *[1] * (d + 1 - mu))


def hopping(U, psi, phases=None):
    d = U.shape[-3]
    phases = [1] * (d - 1) + [-1] if phases is None else phases
    g, one, total = (
        gamma(d).to(U.device, psi.dtype),
        torch.eye(d, dtype=psi.dtype, device=U.device),
        0,
    )
    for mu in range(d):
        link, axis = U[..., mu, :, :], mu - d - 2
        ahead = _with_boundary(psi.roll(-1, axis), mu, d, -1, phases[mu]) @ link.mT
        behind = _with_boundary((psi @ link.conj()).roll(1, axis), mu, d, 0, 1 / phases[mu])
        total = (one - g[mu]) @ ahead + (one + g[mu]) @ behind + total
    return total


def clover_sum(U):
    """The two blocks of S."""
    g, F, n = gamma(4).to(U.device, U.dtype), field_strength(U, False), U.shape[-1]
    spins = torch.stack([g[mu] @ g[nu] / -2 for mu, nu in combinations(range(4), 2)])
    blocks = torch.stack([spins[:, :2, :2], spins[:, 2:, 2:]])
    return torch.einsum("cpst,...pij->...csitj", blocks, F).reshape(*F.shape[:-3], 2, 2 * n, 2 * n)


def _by_lattice(x, axes):
    return x[(..., *[None] * axes)] if hasattr(x, "shape") else x


def clover_term(U, mass, csw, exponential=False):
    S, diagonal, csw = clover_sum(U), _by_lattice(mass + 4, 7), _by_lattice(csw, 7)
    if exponential:
        return torch.linalg.matrix_exp((S * csw * diagonal**-1).contiguous()) * diagonal
    return S * csw + diagonal * torch.eye(S.shape[-1], dtype=U.dtype, device=U.device)


def dirac(U, mass, csw=None, exponential=False, phases=None):
    d = U.shape[-3]
    blocks = None if csw is None else clover_term(U, mass, csw, exponential)

    def apply(psi):
        if blocks is None:
            return psi * _by_lattice(mass + d, d + 2) - hopping(U, psi, phases) / 2
        local = blocks @ psi.reshape(*psi.shape[:-2], 2, -1, 1)
        return local.reshape(*local.shape[:-3], 4, -1) - hopping(U, psi, phases) / 2

    return apply


def dense(apply, shape, batch=()):
    """The matrix of a map of spinors of this shape, for each lattice of a batch."""
    size = torch.Size(shape).numel()
    basis = torch.eye(size, dtype=torch.complex128).view(size, *[1] * len(batch), *shape)
    return apply(basis).reshape(size, *batch, size).movedim(0, -1)
