"""The public product."""

import torch
from torch import Tensor

from .._runtime import Launches, Operator, WithOut, checks, traceable
from ._products import PRODUCT_RULES, fill_square, portable_product, times

_checked_product = Operator(
    "matmul(Matrix A, Matrix B) -> Matrix product",
    Launches(lambda A, B, C: fill_square(A, B, False, False, C, nan=True), "multiply"),
    portable=portable_product,
    derivative=PRODUCT_RULES,
)
_matmul = WithOut("linalg.matmul", _checked_product, takes_real=True)


def _factors(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """As matrices that fit, with one batch shape."""
    name = "linalg.matmul"
    checks.dense(name, A)
    checks.dense(name, B)
    checks.same_device(name, A, B)
    left, right = checks.floating(name, A), checks.floating(name, B)
    if A.dtype != B.dtype:
        raise RuntimeError(
            f"{name}: A has the dtype {A.dtype} and B has {B.dtype}; convert one of them"
        )
    left = left.unsqueeze(0) if A.ndim == 1 else left
    right = right.unsqueeze(1) if B.ndim == 1 else right
    batches = list(zip(reversed(left.shape[:-2]), reversed(right.shape[:-2])))
    if (
        not (A.ndim and B.ndim)
        or left.shape[-1] != right.shape[-2]
        or any(j != k and j != 1 and k != 1 for j, k in batches)
    ):
        raise RuntimeError(
            f"{name}: A has shape {tuple(A.shape)} and B has {tuple(B.shape)}; pass matrices or "
            "vectors whose batch axes broadcast, with rows of A and columns of B of one size"
        )
    if left.shape[:-2] == right.shape[:-2]:
        return left, right
    if left.shape[-2:] == right.shape[-2:]:  # which saves a small call a third of its time
        return torch.broadcast_tensors(left, right)
    batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    return left.expand(*batch, *left.shape[-2:]), right.expand(*batch, *right.shape[-2:])


@traceable
def matmul(A: Tensor, B: Tensor) -> Tensor:
    """The products of small matrices. Replaces `torch.matmul`; a square `A.mH` costs nothing.

    Args:
        A: Real or complex matrices, of shape (..., M, K), or one vector of shape (K,).
        B: The same, of shape (..., K, N) or (K,), with the dtype of `A`. Batch axes broadcast.

    Returns:
        A B, of shape (..., M, N) without the axis that a vector lacks. It is NaN throughout where
        a factor holds NaN or inf.
    """
    if (result := _matmul.if_usual((A, B), None)) is not None:
        return result
    left, right = _factors(A, B)
    is_square = left.shape[-2] == left.shape[-1] == right.shape[-1]
    result = _checked_product(left, right) if is_square else times(left, right)
    result = result.squeeze(result.ndim - 2) if A.ndim == 1 else result
    return checks.narrowed(result.squeeze(result.ndim - 1) if B.ndim == 1 else result, A.dtype)
