"""Between su(N) matrices and their components in the basis T_a = i lambda_a / 2."""

import math

import torch
from torch import Tensor

from .._runtime import Launches, Operator, Rules, checks, launch, traceable

Device = torch.device | str | int | None


def size_of(components: int) -> int:
    """The N with N^2 - 1 <= components < (N + 1)^2 - 1."""
    n = 1
    while (n + 1) ** 2 - 1 <= components:  # not math.isqrt, which a symbolic size does not take
        n += 1
    return n


def _layout(n: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Gell-Mann's order: for each k the pairs (j, k) with j < k, then one diagonal matrix.

    Returns j and k, the place of each pair's symmetric generator (the antisymmetric one follows
    it), the places of the diagonal generators, and their diagonals divided by i.
    """
    k, j = torch.tril_indices(n, n, -1, device=like.device)
    rank = torch.arange(1, n, device=like.device)[:, None]
    column = torch.arange(n, device=like.device)
    pattern = (column < rank).to(like.dtype) - rank * (column == rank)
    diagonals = pattern / (2 * rank * (rank + 1)).to(like.dtype).sqrt()
    return j, k, k * k - 1 + 2 * j, (rank[:, 0] + 1) ** 2 - 2, diagonals


def _allocate_matrix(v: Tensor, n: int) -> Tensor:
    if (
        v.dtype not in (torch.float32, torch.float64)
        or not v.ndim
        or v.shape[-1] != n * n - 1
        or n < 1
    ):
        raise checks.misfit("to_matrix")
    return v.new_empty((*v.shape[:-1], n, n), dtype=v.dtype.to_complex())


def _to_matrix(v: Tensor, n: int) -> Tensor:
    j, k, pair, diagonal, diagonals = _layout(n, v)
    A = _allocate_matrix(v, n)
    upper = torch.complex(v[..., pair + 1], v[..., pair]) / 2
    A[..., j, k], A[..., k, j] = upper, -upper.conj()
    values = (v[..., diagonal, None] * diagonals).sum(-2)
    A.diagonal(0, -2, -1).copy_(torch.complex(torch.zeros_like(values), values))
    return A.masked_fill_(~v.isfinite().all(-1)[..., None, None], complex(math.nan, math.nan))


def _allocate_vector(A: Tensor) -> Tensor:
    if not A.is_complex() or A.ndim < 2 or A.shape[-2] != A.shape[-1]:
        raise checks.misfit("to_vector")
    return A.new_empty((*A.shape[:-2], A.shape[-1] ** 2 - 1), dtype=A.dtype.to_real())


def _to_vector(A: Tensor) -> Tensor:
    v = _allocate_vector(A)
    j, k, pair, diagonal, diagonals = _layout(A.shape[-1], v)
    upper = A[..., j, k] - A[..., k, j].conj()
    v[..., pair], v[..., pair + 1] = upper.imag, upper.real
    v[..., diagonal] = 2 * (A.diagonal(0, -2, -1).imag[..., None, :] * diagonals).sum(-1)
    return v.masked_fill_(~A.isfinite().flatten(-2).all(-1, keepdim=True), math.nan)


def _fill_matrix(v: Tensor, _n: int, A: Tensor) -> None:
    launch("to_matrix", like=A, v=v, out_a=A)


def _fill_vector(A: Tensor, v: Tensor) -> None:
    if v.numel():
        launch("to_vector", a=A, out_v=v)


# Both are linear, and as tr(T_a^H T_b) = delta_ab / 2 each is the other's adjoint up to a factor 2.
matrix_of: Operator = Operator(
    "to_matrix(Tensor v, int n) -> Tensor A",
    Launches(_fill_matrix, "to_matrix", like=lambda *args: args[-1]),
    portable=_to_matrix,
    derivative=Rules(
        lambda _, G: (components_of(G) / 2,),
        lambda call, dv: matrix_of(dv, call.n),
        saves_inputs=False,
    ),
    own_axes=1,
    allocate=_allocate_matrix,
)
components_of: Operator = Operator(
    "to_vector(Matrix A) -> Tensor v",
    Launches(_fill_vector, "to_vector"),
    portable=_to_vector,
    derivative=Rules(
        lambda _, g: (2 * matrix_of(g, size_of(g.shape[-1])),),
        lambda _, dA: components_of(dA),
        saves_inputs=False,
    ),
    allocate=_allocate_vector,
)


def generators(n: int, *, dtype: torch.dtype = torch.complex128, device: Device = None) -> Tensor:
    """The basis T_a = i lambda_a / 2 of su(n), in Gell-Mann's order.

    Args:
        n: The size of the matrices.
        dtype: A complex dtype.
        device: Where to put them; by default torch's.

    Returns:
        Anti-Hermitian matrices of shape (n^2 - 1, n, n), with tr(T_a T_b) = -delta_ab / 2.
    """
    real = checks.su_precision("su.generators", n, dtype)
    return matrix_of(torch.eye(n * n - 1, dtype=real, device=device), n).to(dtype)


@traceable
def to_matrix(v: Tensor) -> Tensor:
    """The element of su(N) with given components in the basis of `generators`.

    Args:
        v: Real components, of shape (..., N^2 - 1).

    Returns:
        sum_a v_a T_a, complex and of shape (..., N, N).
    """
    checks.dense("su.to_matrix", v)
    n = size_of(v.shape[-1]) if v.ndim else 0
    if not n or v.shape[-1] != n * n - 1 or v.is_complex():
        raise RuntimeError(
            f"su.to_matrix: got {v.dtype} of shape {tuple(v.shape)}; pass real components with a "
            "last axis of length N^2 - 1 (3, 8, 15, ...)"
        )
    A = matrix_of(checks.floating("su.to_matrix", v), n)
    return A.to(torch.complex32) if v.dtype == torch.float16 else A


@traceable
def to_vector(A: Tensor) -> Tensor:
    """The components of the su(N) part of each matrix. Undoes `to_matrix`.

    Args:
        A: Complex matrices, of shape (..., N, N).

    Returns:
        -2 Re tr(T_a A), real and of shape (..., N^2 - 1).
    """
    wide = checks.complex_matrices("su.to_vector", A)
    checks.count("su.to_vector", "the matrix size", A.shape[-1], least=1)
    v = components_of(wide)
    return v.half() if A.dtype == torch.complex32 else v
