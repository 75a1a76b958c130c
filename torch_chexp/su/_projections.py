"""Projections onto su(N) and onto SU(N)."""

import torch
from torch import Tensor

from .._functions.polar import polar_derivative, portable_unitary_factor
from .._runtime import checks, native
from .._runtime.autograd import Rules
from .._runtime.operators import Operator, like_first
from .._runtime.tracing import traceable
from .._runtime.waiting import if_checked_or_portable
from ..linalg._portable import argument, decompose
from ..linalg._projection import project
from ..linalg._trivial_group import warn_if_trivial


def _polar(M: Tensor, check: bool) -> Tensor:
    checks.agree("project_group", M)
    U = like_first(M)
    if native.supports(M, "project_group"):
        native.run("project_group", (M,), (U,))
    elif M.numel():
        W, regular = portable_unitary_factor(M)
        angle = argument(decompose(torch.linalg.det, W))
        W = W * torch.exp(-1j / M.shape[-1] * angle)[..., None, None]
        U.copy_(checks.nan_unless(regular, W))
    if check and (index := checks.first_failure(M, U)) is not None:
        raise checks.DomainError(
            f"su.project_group: the matrix at index {index} is singular, so no one element of "
            "SU(N) is nearest; perturb it, or pass check=False to get NaN"
        )
    return U


polar = Operator(
    "project_group(Tensor M, bool check) -> Tensor",
    _polar,
    waits=if_checked_or_portable("project_group"),
)
polar.differentiate(
    Rules(
        lambda call, G: (polar_derivative(call.M, call.result, G, adjoint=True),),
        lambda call, dM: polar_derivative(call.M, call.result, dM, adjoint=False),
        saves_result=True,
    )
)


@traceable
def project_algebra(M: Tensor) -> Tensor:
    """The traceless anti-Hermitian part of each matrix.

    Args:
        M: Real or complex matrices, of shape (..., N, N).

    Returns:
        (M - M^H) / 2 without its trace, with the shape and dtype of `M`.
    """
    wide = checks.as_complex(checks.matrices("su.project_algebra", M))
    warn_if_trivial("su.project_algebra", M.shape[-1])
    return checks.narrowed(project(wide), M.dtype)


@traceable
def project_group(M: Tensor, *, check: bool = True) -> Tensor:
    """The unitary polar factor of each matrix, over the principal N-th root of its determinant.

    Args:
        M: Complex matrices, of shape (..., N, N).
        check: Whether a singular matrix raises `DomainError`, for which the call waits for
            the device. Otherwise it gives NaN.

    Returns:
        Elements of SU(N), with the shape and dtype of `M`.
    """
    wide = checks.complex_matrices("su.project_group", M)
    warn_if_trivial("su.project_group", M.shape[-1])
    return checks.narrowed(polar(wide, bool(check)), M.dtype)
