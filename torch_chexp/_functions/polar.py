"""The derivative of the projection onto SU(N).

M = z U H, with H positive definite and z a phase. Put dU = U X, and let X' be X plus the change of
the phase. Then H X' + X' H = conj(z) U^H dM - h.c., where the length of z cancels.
"""

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import rules_from
from .._runtime.operators import Operator, like_first
from .._runtime.waiting import IF_PORTABLE
from ..linalg._products import adjoint as dagger
from ..linalg._products import adjoint_times, identity_like, times, times_adjoint, trace
from ..linalg._projection import project
from .roots import lyapunov


def polar_derivative(M: Tensor, U: Tensor, E: Tensor, adjoint: bool) -> Tensor:
    """Along E, at an M whose projection is U; or the adjoint of that map."""
    zH = adjoint_times(U, M)
    z = trace(zH)[..., None, None]
    length = torch.view_as_real(z.detach()).abs().sum(-1)
    # A matrix, since torch's complex product rounds by the place in the batch, and ours does not.
    Z = identity_like(M) * (z * (1 / length))
    H = times_adjoint(zH, Z)
    if adjoint:
        return times(times(U, lyapunov(H, project(adjoint_times(U, E)))), Z + Z)
    change = times_adjoint(adjoint_times(U, E), Z)
    return times(U, project(lyapunov(H, change - dagger(change))))


def _near_group(M: Tensor, U: Tensor, E: Tensor, adjoint: bool) -> Tensor:
    checks.agree("near_polar_derivative", M, (U, M.shape), (E, M.shape))
    result = like_first(M)
    if not native.supports(M):
        return result.copy_(polar_derivative(M, U, E, adjoint))
    native.run("near_polar_derivative", (M, U, E), (result,), option=adjoint)
    return result


# The same for an M close to SU(N), where it needs no eigenvectors.
near_polar_derivative = Operator(
    "near_polar_derivative(Tensor M, Tensor U, Tensor E, bool adjoint) -> Tensor",
    _near_group,
    waits=IF_PORTABLE,
)
near_polar_derivative.differentiate(rules_from(polar_derivative))
