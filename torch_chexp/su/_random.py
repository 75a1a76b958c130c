"""Random elements of su(N) and SU(N)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._runtime import Launch, Operator, checks, like_first, synchronising, without_numpy
from ..linalg._portable import decompose
from ..linalg._projection import warn_if_trivial
from ._coordinates import Device
from ._drift import remove_drift
from ._philox import Draws, draw_key, numbering


def _gaussian(like: Tensor, key: Tensor, index: Tensor) -> Tensor:
    draws = Draws(key[..., None], index[..., None], like.dtype.to_real())
    columns, result = torch.arange(like.shape[-1], device=like.device), like_first(like)
    for row in range(like.shape[-1]):
        result[..., row, :] = draws.normal(row, columns)
    return result


# Both as in csrc/core/functions/random/matrices.h.
def _portable_algebra(Z: Tensor) -> Tensor:
    upper = Z.triu(1) / 2
    pairs = torch.view_as_real(Z.diagonal(0, -2, -1)[..., ::2])
    diagonal = pairs.flatten(-2)[..., : Z.shape[-1]] * 0.5**0.5
    A = (upper - upper.mH).contiguous()
    A.diagonal(0, -2, -1).imag.copy_(diagonal - diagonal.mean(-1, keepdim=True))
    return A


def _portable_group(U: Tensor) -> Tensor:
    for i in range(U.shape[-1]):
        row, earlier = U[..., i : i + 1, :], U[..., :i, :]
        for _ in range(2):
            row -= ((earlier.conj() * row).sum(-1, keepdim=True) * earlier).sum(-2, keepdim=True)
        row /= torch.linalg.vector_norm(row, dim=-1, keepdim=True)
    U[..., -1, :] /= decompose(torch.linalg.det, U)[..., None]
    return remove_drift(U)


def _sampler(name: str, portable: Callable[[Tensor], Tensor], mark: Any = partial) -> Operator:
    """Matrices with the shape and dtype of `like`, each a function of its key and index."""
    text = f"{name}(Matrix like, Integer key, Integer index) -> Matrix matrix"
    return Operator(text, Launch(name), portable=mark(lambda *args: portable(_gaussian(*args))))


algebra_sampler = _sampler("random_algebra", _portable_algebra)
_group = _sampler("random_group", _portable_group, synchronising)


def _draw(
    sampler: Operator,
    batch: Sequence[Any],
    n: int,
    dtype: torch.dtype | None,
    device: Device,
    generator: torch.Generator | None,
) -> Tensor:
    batch, n = without_numpy((batch, n))
    if len(batch) == 1 and isinstance(batch[0], (tuple, list)):
        batch = batch[0]
    if dtype is None:
        dtype = torch.complex128 if torch.get_default_dtype() == torch.float64 else torch.complex64
    function = f"su.{sampler.name}"
    is_double = checks.su_precision(function, n, dtype) == torch.float64
    if any(isinstance(size, float) or size < 0 for size in batch):
        raise checks.DomainError(f"{function}: the batch is {tuple(batch)}; pass ints from 0")
    warn_if_trivial(function, n)
    working = torch.complex128 if is_double else torch.complex64
    like = torch.zeros((), dtype=working, device=device).expand(*batch, n, n)
    shape, key = tuple(like.shape[:-2]), draw_key(function, like.device, generator)
    return checks.narrowed(sampler(like, key.expand(shape), numbering(shape, like.device)), dtype)


def random_algebra(
    *batch: int | Sequence[int],
    n: int,
    dtype: torch.dtype | None = None,
    device: Device = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Elements of su(n) whose components are independent unit normal numbers.

    Args:
        batch: The batch shape, as several integers or one sequence.
        n: The size of the matrices.
        dtype: A complex dtype; by default the complex form of torch's default.
        device: Where to draw them; by default torch's.
        generator: The source of random numbers; by default torch's.

    Returns:
        Matrices of shape (*batch, n, n).
    """
    return _draw(algebra_sampler, batch, n, dtype, device, generator)


def random_group(
    *batch: int | Sequence[int],
    n: int,
    dtype: torch.dtype | None = None,
    device: Device = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Elements of SU(n) drawn from the Haar measure.

    Args:
        batch: The batch shape, as several integers or one sequence.
        n: The size of the matrices.
        dtype: A complex dtype; by default the complex form of torch's default.
        device: Where to draw them; by default torch's.
        generator: The source of random numbers; by default torch's.

    Returns:
        Matrices of shape (*batch, n, n).
    """
    return _draw(_group, batch, n, dtype, device, generator)
