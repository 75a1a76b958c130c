"""The traceless anti-Hermitian part of a matrix."""

from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Rules
from .._runtime.operators import Operator, like_first


def portable_projection(M: Tensor) -> Tensor:
    result = like_first(M).copy_(M / 2 - M.mH / 2)
    diagonal = result.diagonal(0, -2, -1)
    diagonal.sub_((diagonal / max(M.shape[-1], 1)).sum(-1, keepdim=True))
    return checks.nan_unless(checks.finite(M), result)


def _project(M: Tensor) -> Tensor:
    checks.agree("project_algebra", M)
    if not native.supports(M, "project_algebra"):
        return portable_projection(M)
    result = like_first(M)
    native.run("project_algebra", (M,), (result,))
    return result


# It is self-adjoint.
project = Operator("project_algebra(Tensor M) -> Tensor", _project)
project.differentiate(
    Rules(lambda _, G: (project(G),), lambda _, dM: project(dM), saves_inputs=False)
)
