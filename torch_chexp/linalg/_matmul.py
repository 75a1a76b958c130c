"""The product that users call."""

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.operators import Call, Launches, Operator, Rules
from .._runtime.operators.tracing import traceable
from . import _portable
from ._products import adjoint_times, fill_product, times, times_adjoint


def _vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    return (
        times_adjoint(G, call.B) if call.needs_grad("A") else None,
        adjoint_times(call.A, G) if call.needs_grad("B") else None,
    )


_product = Operator(
    "matmul(Matrix A, Matrix B) -> Matrix product",
    Launches(lambda A, B, C: fill_product(A, B, False, False, C, spreads_nan=True), "multiply"),
    portable=lambda A, B: checks.nan_unless(
        checks.finite(A) & checks.finite(B), _portable.matmul(A, B)
    ),
    derivative=Rules(_vjp, lambda call, dA, dB: times(dA, call.B) + times(call.A, dB)),
)


@traceable
def matmul(A: Tensor, B: Tensor) -> Tensor:
    """The products of square matrices. Replaces `torch.matmul`; `A.mH` costs nothing.

    Args:
        A: Real or complex matrices, of shape (..., N, N).
        B: The same, with the dtype of `A`. Batch axes broadcast.

    Returns:
        A B, with the broadcast shape. It is NaN throughout where a factor holds NaN or inf.
    """
    left, right = checks.matrices("linalg.matmul", A), checks.matrices("linalg.matmul", B)
    if A.dtype != B.dtype:
        raise RuntimeError(
            f"linalg.matmul: A has the dtype {A.dtype} and B has {B.dtype}; convert one of them"
        )
    if A.shape != B.shape or A.device != B.device:
        checks.broadcast_matrices("linalg.matmul", A=A, B=B)
        left, right = torch.broadcast_tensors(left, right)
    return checks.narrowed(_product(left, right), A.dtype)
