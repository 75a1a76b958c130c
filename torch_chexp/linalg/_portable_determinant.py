"""Determinants and cofactors in plain torch. No step leaves the range before the result does."""

from functools import partial

import torch
from torch import Tensor

from .._runtime import checks
from ._equilibration import equilibrated, scaled_product, times_power_of_two
from ._portable import decompose, matmul


def _oriented(A: Tensor) -> tuple[Tensor, Tensor]:
    """Each matrix or its transpose, and which. Exchanges of rows would spoil a lower triangular
    one. Any other is taken as torch.linalg.det takes it."""
    is_lower, is_upper = checks.is_zero(A.triu(1)), checks.is_zero(A.tril(-1))
    is_transposed = is_lower if A.is_complex() else ~is_upper
    return torch.where(is_transposed, A.mT, A), is_transposed


def portable_det(A: Tensor) -> tuple[Tensor, Tensor]:
    """As a number near one or zero, and a power of two."""
    if not A.numel():
        return A.new_ones(A.shape[:-2]), A.real.new_zeros(A.shape[:-2])
    B, rows, columns = equilibrated(_oriented(A)[0])
    factors, pivots, _ = decompose(torch.linalg.lu_factor_ex, B)
    is_exchanged = pivots != torch.arange(1, A.shape[-1] + 1, device=A.device)
    diagonal = factors.diagonal(0, -2, -1)
    mantissa, power = scaled_product(torch.where(is_exchanged, -diagonal, diagonal))
    power = power + rows.sum((-2, -1)) + columns.sum((-2, -1))
    return checks.nan_unless(checks.finite(A)[..., 0, 0], mantissa), power


def _restored(cofactors: Tensor, power: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Those of a matrix, from those of its equilibrated form over 2^power."""
    power = power[:, None, None] + rows.sum(1, keepdim=True) + columns.sum(2, keepdim=True)
    return times_power_of_two(cofactors, power - rows - columns)


def _by_elimination(A: Tensor) -> tuple[Tensor, Tensor]:
    """Determinant and inverse share their factors, so that the error of a tiny pivot cancels."""
    P, L, U = decompose(torch.linalg.lu, A)
    inverse = P.mT
    for factor, upper in (L, False), (U, True):
        inverse = decompose(partial(torch.linalg.solve_triangular, upper=upper), factor, inverse)
    mantissa, power = scaled_product(U.diagonal(0, -2, -1))
    return (inverse * (mantissa * decompose(torch.linalg.det, P))[:, None, None]).mH, power


def _by_singular_values(A: Tensor) -> Tensor:
    B, rows, columns = equilibrated(A, always=True)
    U, S, Vh = decompose(torch.linalg.svd, B)
    diagonal = torch.eye(A.shape[-1], dtype=torch.bool, device=A.device)
    others, powers = scaled_product(torch.where(diagonal, 1, S[:, None]))
    others = times_power_of_two(others, powers - powers[:, -1:])  # the last is the largest
    phase = decompose(torch.linalg.det, matmul(U, Vh)).conj()[:, None, None]
    result = matmul(U * others[:, None], Vh) * phase
    # A cofactor that keeps a line of zeros is zero, and the scales must not magnify its error.
    for empty in (B == 0).all(1, keepdim=True), (B == 0).all(2, keepdim=True):
        result = result * (empty.sum((1, 2), keepdim=True) == empty)
    return _restored(result, powers[:, -1], rows, columns)


def portable_cofactors(A: Tensor) -> Tensor:
    """Their conjugates, of a batch that is not empty."""
    batch, is_transposed = _oriented(A.reshape(-1, *A.shape[-2:]))
    B, rows, columns = equilibrated(batch)
    found, power = _by_elimination(B)
    result, singular = _restored(found, power, rows, columns), ~checks.finite(found)[:, 0, 0]
    if bool(singular.any()):
        result[singular] = _by_singular_values(batch[singular])
    result = torch.where(is_transposed, result.mT, result)
    return checks.nan_unless(checks.finite(A), result.reshape(A.shape))
