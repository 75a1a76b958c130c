"""Random elements of su(N) and SU(N), or of u(N) and U(N)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._runtime import Launch, Operator, checks, like_first, synchronising, without_numpy
from ..linalg._portable import decompose
from ..linalg._projection import read_group
from ._coordinates import Device
from ._drift import remove_drift, remove_drift_in_u
from ._philox import Draws, draw_key, numbering


def _gaussian(like: Tensor, key: Tensor, index: Tensor) -> Tensor:
    draws = Draws(key[..., None], index[..., None], like.dtype.to_real())
    columns, result = torch.arange(like.shape[-1], device=like.device), like_first(like)
    for row in range(like.shape[-1]):
        result[..., row, :] = draws.normal(row, columns)
    return result


# Both as in csrc/core/functions/random/matrices.h.
def _portable_algebra(Z: Tensor, keeps_trace: bool) -> Tensor:
    upper = Z.triu(1) / 2
    pairs = torch.view_as_real(Z.diagonal(0, -2, -1)[..., ::2])
    diagonal = pairs.flatten(-2)[..., : Z.shape[-1]] * 0.5**0.5
    A = (upper - upper.mH).contiguous()
    mean = 0 if keeps_trace else diagonal.mean(-1, keepdim=True)
    A.diagonal(0, -2, -1).imag.copy_(diagonal - mean)
    return A


def _portable_group(U: Tensor, keeps_trace: bool) -> Tensor:
    for i in range(U.shape[-1]):
        row, earlier = U[..., i : i + 1, :], U[..., :i, :]
        for _ in range(2):
            row -= ((earlier.conj() * row).sum(-1, keepdim=True) * earlier).sum(-2, keepdim=True)
        row /= torch.linalg.vector_norm(row, dim=-1, keepdim=True)
    if keeps_trace:
        return remove_drift_in_u(U)
    U[..., -1, :] /= decompose(torch.linalg.det, U)[..., None]
    return remove_drift(U)


def _samplers(
    kernel: str, portable: Callable[[Tensor, bool], Tensor], mark: Any = partial
) -> dict[bool, Operator]:
    """Matrices with the shape and dtype of `like`, each a function of its key and index. The
    operators are listed by whether they keep the trace."""

    def sampler(keeps_trace: bool) -> Operator:
        return Operator(
            kernel
            + "_u" * keeps_trace
            + "(Matrix like, Integer key, Integer index) -> Matrix matrix",
            Launch(kernel, keeps_trace=keeps_trace),
            portable=mark(lambda *args: portable(_gaussian(*args), keeps_trace)),
        )

    return {keeps_trace: sampler(keeps_trace) for keeps_trace in (False, True)}


ALGEBRA_SAMPLERS = _samplers("random_algebra", _portable_algebra)
GROUP_SAMPLERS = _samplers("random_group", _portable_group, synchronising)


def prepared_draw(
    function: str,
    batch: Sequence[Any],
    n: int,
    dtype: torch.dtype | None,
    device: Device,
    generator: torch.Generator | None,
) -> tuple[tuple[Tensor, Tensor, Tensor], torch.dtype]:
    """The operands of a sampler, and the dtype of the caller's result."""
    batch, n = without_numpy((batch, n))
    if len(batch) == 1 and isinstance(batch[0], (tuple, list)):
        batch = batch[0]
    if dtype is None:
        dtype = torch.complex128 if torch.get_default_dtype() == torch.float64 else torch.complex64
    is_double = checks.su_precision(function, n, dtype) == torch.float64
    if any(isinstance(size, float) or size < 0 for size in batch):
        raise checks.DomainError(f"{function}: the batch is {tuple(batch)}; pass ints from 0")
    working = torch.complex128 if is_double else torch.complex64
    like = torch.zeros((), dtype=working, device=device).expand(*batch, n, n)
    shape, key = tuple(like.shape[:-2]), draw_key(function, like.device, generator)
    return (like, key.expand(shape), numbering(shape, like.device)), dtype


def _draw(function: str, samplers: dict[bool, Operator], group: str, *arguments: Any) -> Tensor:
    operands, dtype = prepared_draw(function, *arguments)
    sampler = samplers[read_group(function, group, operands[0].shape[-1])]
    return checks.narrowed(sampler(*operands), dtype)


def random_algebra(
    *batch: int | Sequence[int],
    n: int,
    dtype: torch.dtype | None = None,
    device: Device = None,
    generator: torch.Generator | None = None,
    group: str = "su",
) -> Tensor:
    """Elements of su(n) whose components are independent unit normal numbers.

    Args:
        batch: The batch shape, as several integers or one sequence.
        n: The size of the matrices.
        dtype: A complex dtype; by default the complex form of torch's default.
        device: Where to draw them; by default torch's.
        generator: The source of random numbers; by default torch's.
        group: "su", or "u" for u(n), whose further generator is i / sqrt(2 n).

    Returns:
        Matrices of shape (*batch, n, n).
    """
    return _draw("su.random_algebra", ALGEBRA_SAMPLERS, group, batch, n, dtype, device, generator)


def random_group(
    *batch: int | Sequence[int],
    n: int,
    dtype: torch.dtype | None = None,
    device: Device = None,
    generator: torch.Generator | None = None,
    group: str = "su",
) -> Tensor:
    """Elements of SU(n) drawn from the Haar measure.

    Args:
        batch: The batch shape, as several integers or one sequence.
        n: The size of the matrices.
        dtype: A complex dtype; by default the complex form of torch's default.
        device: Where to draw them; by default torch's.
        generator: The source of random numbers; by default torch's.
        group: "su", or "u" for U(n).

    Returns:
        Matrices of shape (*batch, n, n).
    """
    return _draw("su.random_group", GROUP_SAMPLERS, group, batch, n, dtype, device, generator)
