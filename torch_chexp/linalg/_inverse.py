"""Inverses and determinants."""

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Rules
from .._runtime.operators import Operator, like_first
from .._runtime.waiting import Waits
from ._portable import decompose
from ._products import adjoint_times, times, times_adjoint


def _inverse(A: Tensor, check: bool) -> Tensor:
    checks.agree("inverse", A)
    result = like_first(A)
    if native.supports(A) and A.is_complex():
        native.run("inverse", (A,), (result,))
    elif A.numel():
        size = A.abs().amax((-2, -1), keepdim=True)
        scaled, info = decompose(torch.linalg.inv_ex, torch.where(checks.finite(A), A / size, 0))
        condition = torch.linalg.matrix_norm(A / size) * torch.linalg.matrix_norm(scaled)
        regular = (info == 0) & (condition < 0.5 / torch.finfo(A.dtype).eps)
        result.copy_(checks.nan_unless(regular[..., None, None], scaled / size))
    if check and (index := checks.first_failure(A, result)) is not None:
        raise checks.DomainError(
            f"power_series, CayleyHamilton.power: the matrix at index {index} is singular to "
            "working precision, so it has no negative powers; use powers from 0 up, or another "
            "`center`"
        )
    return result


inverse = Operator(
    "inverse(Tensor A, bool check) -> Tensor", _inverse, waits=Waits(if_argument="check")
)
# With the sign on the result, torch 2.6 cannot compile transforms of these rules.
inverse.differentiate(
    Rules(
        lambda call, G: (times_adjoint(adjoint_times(call.result, -G), call.result),),
        lambda call, dA: times(times(call.result, -dA), call.result),
        saves_inputs=False,
        saves_result=True,
    )
)

# Of real matrices. Unlike torch's own, it stays sharded under DTensor.
log_abs_det = Operator(
    "log_abs_det(Tensor A) -> Tensor",
    lambda A: checks.nan_unless(
        checks.finite(A)[..., 0, 0], decompose(torch.linalg.slogdet, A)[1]
    ).contiguous(),
    lambda A: A.new_empty(A.shape[:-2]),
)
log_abs_det.differentiate(
    Rules(
        lambda call, g: (inverse(call.A, check=False).mT * g[..., None, None],),
        lambda call, dA: (inverse(call.A, check=False).mT * dA).sum((-2, -1)),
    )
)
