"""The packed site term of csrc/core/fermions/site_term.h, in torch's operations.

It is real, of shape [*batch, *sites, size]. The size is 0 for none, 1 for a multiple of the
identity, and 8 N^2 for two Hermitian blocks.
"""

import torch
from torch import Tensor

from ..linalg._portable import matmul


def packed_size(n: int) -> int:
    return 8 * n * n


def portable_pack(blocks: Tensor) -> Tensor:
    parts, n = torch.view_as_real(blocks.resolve_conj()), blocks.shape[-1] // 2
    re, im, sites = parts[..., 0], parts[..., 1], blocks.shape[:-3]
    by_spin = (((re + im) + (re - im).mT) / 2).reshape(*sites, 2, 2, n, 2, n)
    return by_spin.movedim((-3, -1), (-5, -4)).reshape(*sites, packed_size(n))


def portable_unpack(packed: Tensor, n: int) -> Tensor:
    sites = packed.shape[:-1]
    by_spin = packed.reshape(*sites, n, n, 2, 2, 2).movedim((-5, -4), (-3, -1))
    M = by_spin.reshape(*sites, 2, 2 * n, 2 * n)
    return torch.complex((M + M.mT) / 2, (M - M.mT) / 2)


def _by_chirality(psi: Tensor) -> Tensor:
    """[..., chirality, source, spin N + colour]"""
    return psi.reshape(*psi.shape[:-2], 2, 2 * psi.shape[-1]).transpose(-3, -2)


def portable_product(site: Tensor, psi: Tensor) -> Tensor:
    """For psi[*batch, *sites, source, spin, colour]."""
    if site.shape[-1] == 1:
        return site[..., None, None] * psi
    product = matmul(_by_chirality(psi), portable_unpack(site, psi.shape[-1]).mT)
    return product.transpose(-3, -2).reshape(psi.shape)


def portable_gradient(chi: Tensor, psi: Tensor) -> Tensor:
    """That of Re <chi, site psi> in packed blocks, summed over the sources."""
    return portable_pack(matmul(_by_chirality(chi).mT, _by_chirality(psi).conj()))
