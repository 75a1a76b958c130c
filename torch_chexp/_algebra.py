"""The projection onto su(N), as an operator."""

from torch import Tensor

from . import _checks, _native
from ._autograd import Rules
from ._operators import Operator, like_first
from ._portable_expm import nan_unless


def _kernel(M: Tensor) -> Tensor:
    _checks.agree("project_algebra", M)
    result = like_first(M)
    if _native.supports(M):
        _native.run("project_algebra", (M,), (result,))
        return result
    result.copy_(M / 2 - M.mH / 2)
    diagonal = result.diagonal(0, -2, -1)
    diagonal.sub_((diagonal / max(M.shape[-1], 1)).sum(-1, keepdim=True))
    return nan_unless(M.isfinite().all(-1, keepdim=True).all(-2, keepdim=True), result)


project = Operator("project_algebra(Tensor M) -> Tensor", _kernel)
# Linear and self-adjoint.
project.differentiate(
    Rules(lambda _, G: (project(G),), lambda _, dM: project(dM), saves_inputs=False)
)
