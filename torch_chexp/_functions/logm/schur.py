"""The Schur form, which torch lacks, for a batch of finite complex128 matrices in one axis."""

import torch
from torch import Tensor

from ..._runtime import checks
from ...linalg._equilibration import times_power_of_two


def _exponents(x: Tensor) -> Tensor:
    return torch.frexp(x).exponent.to(x.dtype)


def balanced(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(B, the powers of two that its entries have gained, the permutation that makes it block
    triangular); see csrc/core/matrices/decompositions/balancing.h."""
    n = A.shape[-1]
    identity, index = torch.eye(n).to(A.real), torch.arange(n).to(A.real)
    leads = ((A != 0) + identity).sign()
    for _ in range(n.bit_length()):
        leads = (leads @ leads).sign()
    within = leads * leads.mT
    sizes, powers = torch.view_as_real(A).abs().amax(-1) * within, torch.zeros_like(leads)
    for _ in range(64 * n):
        # All rows move at once, so each goes half of the way.
        steps = ((_exponents(sizes.amax(-1)) - _exponents(sizes.amax(-2))) / 4).trunc()
        if not steps.any():
            break
        change = steps[:, None] - steps[:, :, None]
        sizes, powers = times_power_of_two(sizes, change), powers + change
    blocks = (within * index).amax(-1) - n * leads.sum(-1)
    order = (4096 * blocks - _exponents(sizes.amax(-1))).argsort(stable=True)
    return times_power_of_two(A, powers), powers, identity[order].mT.to(A)


def triangularized(T: Tensor, Q: Tensor) -> tuple[Tensor, Tensor]:
    """A triangular T and a unitary Q with the same Q T Q^H.

    Orthogonalised eigenvectors do it, as far as they are independent. The first always serves, and
    from the first that does not, the rest is done anew.
    """
    T, Q, n, done = T.clone(), Q.clone(), T.shape[-1], 0
    while done < n - 1:
        rest = T[:, done:, done:]
        values, vectors = torch.linalg.eig(rest)
        vectors = vectors * (vectors.abs() > 1e-100)  # subnormal ones would make NaN in qr
        identity = torch.eye(n - done).to(T)
        rounding = (2 + n / 8) * torch.finfo(T.dtype).eps * values.abs().amax(-1, keepdim=True)
        # LAPACK scales a matrix more boldly than `balanced`, which can spoil the vectors.
        shifted = rest - values[:, :1, None] * identity
        if (is_poor := ((shifted @ vectors[..., :1]).abs().amax(-2) > rounding)[:, 0]).any():
            vectors[is_poor, :, 0] = torch.linalg.svd(shifted[is_poor]).Vh[:, -1].conj()
        Z = torch.where(checks.is_zero(rest.tril(-1)), identity, torch.linalg.qr(vectors).Q)
        T[:, done:] = Z.mH @ T[:, done:]
        T[:, :, done:], Q[:, :, done:] = T[:, :, done:] @ Z, Q[:, :, done:] @ Z
        is_clear = (rest.tril(-1).abs().amax(-2) <= rounding).all(0)
        done += max(int(is_clear.cumprod(0).sum()), 1)
        T[:, :, :done] = T[:, :, :done].triu()
    return T, Q
