"""Projections onto su(N) or u(N), and onto SU(N)."""

import torch
from torch import Tensor

from .._functions.polar import polar_derivative, portable_unitary_factor
from .._runtime import Launch, Operator, checks, linear_map, synchronising, traceable
from ..linalg._polar import nearest_special_unitary
from ..linalg._portable import argument, decompose
from ..linalg._projection import projection, read_group, warn_if_trivial


def _portable_polar(M: Tensor, _check: bool) -> Tensor:
    W, regular = portable_unitary_factor(M)
    angle = argument(decompose(torch.linalg.det, W))
    return checks.nan_unless(regular, W * torch.exp(-1j / M.shape[-1] * angle)[..., None, None])


def _singular(index: tuple[int, ...], *_: object) -> Exception:
    return checks.DomainError(
        f"su.project_group: the matrix at index {index} is singular, so no one element of SU(N) is "
        "nearest; perturb it, or pass check=False to get NaN"
    )


polar = Operator(
    "project_group(Matrix M, bool check) -> Matrix projection",
    Launch("project_group"),
    portable=synchronising(_portable_polar),
    refusal=_singular,
    derivative=linear_map(
        lambda call, *args: polar_derivative(call.M, call.result, *args), saves_result=True
    ),
)


@traceable
def project_algebra(M: Tensor, *, group: str = "su") -> Tensor:
    """The traceless anti-Hermitian part of each matrix.

    Args:
        M: Real or complex matrices, of shape (..., N, N).
        group: "su", or "u" to keep the trace.

    Returns:
        (M - M^H) / 2, for "su" without its trace, with the shape and dtype of `M`.
    """
    wide = checks.as_complex(checks.matrices("su.project_algebra", M))
    project = projection(read_group("su.project_algebra", group, M.shape[-1]))
    return checks.narrowed(project(wide), M.dtype)


@traceable
def project_group(M: Tensor, *, check: bool = True, max_trace: bool = False) -> Tensor:
    """The unitary polar factor of each matrix, over the principal N-th root of its determinant.

    Args:
        M: Complex matrices, of shape (..., N, N).
        check: Whether a singular matrix raises `DomainError`. That test synchronises with the host.
            Without it the result is NaN.
        max_trace: Whether to return instead the Q in SU(N) with the greatest Re tr Q^H M, as APE
            smearing does. That is the nearest to M, and takes matrices of rank N - 1 too. The two
            agree where det M is positive.

    Returns:
        Elements of SU(N), with the shape and dtype of `M`.
    """
    wide = checks.complex_matrices("su.project_group", M)
    warn_if_trivial("su.project_group", M.shape[-1])
    project = nearest_special_unitary if max_trace else polar
    return checks.narrowed(project(wide, bool(check)), M.dtype)
