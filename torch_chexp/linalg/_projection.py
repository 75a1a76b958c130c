"""The traceless anti-Hermitian part of a matrix."""

from torch import Tensor

from .._runtime import Launch, Operator, checks, like_first, self_adjoint, warn


def portable_projection(M: Tensor) -> Tensor:
    result = like_first(M).copy_(M / 2 - M.mH / 2)
    diagonal = result.diagonal(0, -2, -1)
    diagonal.sub_((diagonal / max(M.shape[-1], 1)).sum(-1, keepdim=True))
    return checks.nan_unless(checks.finite(M), result)


project: Operator = Operator(
    "project_algebra(Matrix M) -> Matrix projection",
    Launch("project_algebra"),
    portable=portable_projection,
    derivative=self_adjoint(lambda _, M: project(M), saves_inputs=False),
)


def warn_if_trivial(function: str, n: int) -> None:
    """Users take N = 1 for U(1)."""
    if n == 1:
        warn(
            f"{function}: N = 1 means SU(1), whose only element is 1, and not U(1), so every phase "
            "is dropped; for U(1) work with the angles, or with torch.exp"
        )
