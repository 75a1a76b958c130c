"""The squarings and the degree for the portable exponential; see csrc/core/functions/scaling.h.

Matrices come in one batch axis, and numbers that belong to them have shape (batch, 1, 1).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime.native import MAX_CPU_SIZE

_MAX_SCALED_NORM = 2.0
# The largest norms at which the degrees 8, 12, ... suffice, in single and in double precision.
_REACH = {torch.float32: (0.47, 1.32), torch.float64: (0.038, 0.24, 0.68, 1.32)}
_STIFF_SQUARINGS = {torch.float32: 5, torch.float64: 10}
# Above the kernels' sizes the search by radius takes long, and must promise to save this many.
_WORTH_A_SEARCH = 12


@dataclass
class Plan:
    squarings: Tensor
    degree: int
    stiff: Tensor | None = None  # of shape (batch): those that need more digits than they have


def norms(X: Tensor) -> Tensor:
    """Frobenius norms. They are not finite for entries that are too large to square."""
    parts = torch.view_as_real(X.resolve_conj()).flatten(-2) if X.is_complex() else X
    return torch.linalg.vector_norm(parts, dim=(1, 2), keepdim=True)


def _magnitudes(X: Tensor) -> Tensor:
    """Within a factor 2 above |X|, and quicker."""
    return X.real.abs().add_(X.imag.abs()) if X.is_complex() else X.abs()


def _log_norms(X: Tensor) -> Tensor:
    size = _magnitudes(X * 0.5).amax((1, 2), keepdim=True).clamp(min=1).log2().floor()
    return size + norms(X * torch.exp2(-size)).log2()


def _squarings_by_radius(X: Tensor, most: Tensor) -> Tensor:
    """The least k <= most such that the spectral radius of |X| is below 2^k, by bisection."""
    least = torch.zeros_like(most)
    while bool((least < most).any()):
        middle = ((least + most) / 2).floor()
        bound, rest = torch.exp2(middle - 10), (X * 2.0**-10).abs()
        below = torch.ones_like(most, dtype=torch.bool)
        while rest.shape[-1]:
            pivot = bound - rest[:, :1, :1]
            below &= pivot > 0
            rest = rest[:, 1:, 1:] + rest[:, 1:, :1] / pivot * rest[:, :1, 1:]
        unsettled = least < most
        most = torch.where(unsettled & below, middle, most)
        least = torch.where(unsettled & ~below, middle + 1, least)
    return most


def _lower_if_lopsided(X: Tensor, squarings: Tensor) -> bool:
    """Lowers `squarings` where large entries face small ones across the diagonal, and says if."""
    entries = (X * torch.exp2(-squarings)).abs()
    shared = norms(torch.minimum(entries, entries.mT))
    ratio = 4 if X.shape[-1] <= MAX_CPU_SIZE else 2**_WORTH_A_SEARCH
    lopsided = ((ratio * shared < norms(entries)) & (squarings > 0)).flatten()
    if not bool(lopsided.any()):
        return False
    squarings[lopsided] = _squarings_by_radius(X[lopsided], squarings[lopsided])
    return True


def _pattern(A: Tensor, norm: Tensor) -> tuple[Tensor, bool]:
    """Which matrices are real and not negative off the diagonal, and whether any has entries that
    only long paths reach; see csrc/core/functions/sparsity.h."""
    n = A.shape[-1]
    off_diagonal = A.flatten(1)[:, 1:].unflatten(1, (n - 1, n + 1))[..., :n].flatten(1)
    nonnegative = (off_diagonal.real >= 0).all(1)
    if A.is_complex():
        nonnegative &= (A.imag == 0).flatten(1).all(1)
    weak = (off_diagonal.real < norm[:, 0] / (32 * n)).sum(1) > n - 2
    filled = (off_diagonal != 0).sum(1)
    sparse = (filled > 0) & (filled < n * (n - 1) // 2)
    return nonnegative, bool((nonnegative & weak | sparse).any())


def plan(A: Tensor, X: Tensor, norm: Tensor, largest: float) -> Plan:
    """For finite matrices A, their traceless parts X, the `norms` of those and the largest."""
    n, precision = X.shape[-1], norm.dtype
    if n > MAX_CPU_SIZE and largest > 4 * _MAX_SCALED_NORM and X.numel() > 10**4:
        # Of a banded matrix this norm is much smaller. For little work, that is not worth a look.
        size = _magnitudes(X)
        sums = size.sum(1, keepdim=True) + size.sum(2, keepdim=True).mT
        norm = torch.minimum(norm, sums.amax(2, keepdim=True))
    log_norm = norm.log2() if math.isfinite(largest) else _log_norms(X)
    squarings = log_norm.sub_(math.log2(_MAX_SCALED_NORM)).ceil_().clamp_(min=0)
    degree = 8 + 4 * sum(largest > reach for reach in _REACH[precision])
    path_degree = 4 * math.ceil(n / 2)
    if n > MAX_CPU_SIZE:
        lopsided = largest > 2**_WORTH_A_SEARCH and _lower_if_lopsided(X, squarings)
        return Plan(squarings, degree + path_degree * lopsided)

    lopsided = largest > _MAX_SCALED_NORM and _lower_if_lopsided(X, squarings)
    nonnegative, long_paths = _pattern(A, norm)
    stiff = nonnegative & (squarings.flatten() >= _STIFF_SQUARINGS[precision])
    degree += path_degree * (lopsided or long_paths)
    return Plan(squarings, degree, stiff if bool(stiff.any()) else None)
