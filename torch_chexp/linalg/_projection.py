"""The traceless anti-Hermitian part of a matrix."""

from torch import Tensor

from .._runtime import checks
from .._runtime.operators import (
    Launch,
    Operator,
    like_first,
    self_adjoint,
)


def portable_projection(M: Tensor) -> Tensor:
    result = like_first(M).copy_(M / 2 - M.mH / 2)
    diagonal = result.diagonal(0, -2, -1)
    diagonal.sub_((diagonal / max(M.shape[-1], 1)).sum(-1, keepdim=True))
    return checks.nan_unless(checks.finite(M), result)


project: Operator = Operator(
    "project_algebra(Matrix M) -> Matrix projection",
    Launch("project_algebra"),
    portable=portable_projection,
    derivative=self_adjoint(lambda M: project(M)),
)
