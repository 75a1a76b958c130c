"""The stout step on single links, U -> exp(P(C U^H)) U, given their weighted staples C."""

from torch import Tensor

from .._runtime.operators import Call, Launch, Operator, Rules
from ..linalg._products import adjoint_times, times, times_adjoint
from ._link_hessian import link_hessian
from ._update import composite_adjoint, composite_move


def _composite_smear(C: Tensor, U: Tensor) -> Tensor:
    return composite_move(U, times_adjoint(C, U))


def _composite_gradient(C: Tensor, U: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    pulled, force = composite_adjoint(U, times_adjoint(C, U), G)
    return times(force, U), pulled + adjoint_times(force, C)


def _gradient_vjp(call: Call, dC: Tensor | None, dU: Tensor | None) -> tuple[Tensor, ...]:
    grad_U, grad_C, grad_G = link_hessian(call.U, call.C, call.G, dU, dC, staples=True)
    return grad_C, grad_U, grad_G


smear = Operator(
    "stout_link(Matrix C, Matrix U) -> Matrix link",
    Launch("link_update", link="U"),
    portable=_composite_smear,
    portable_synchronises=True,
    derivative=Rules(lambda call, G: gradient(call.C, call.U, G), composite=_composite_smear),
)
gradient = Operator(
    "stout_link_gradient(Matrix C, Matrix U, Matrix G) "
    "-> (Matrix source_gradient, Matrix link_gradient)",
    Launch("link_update_adjoint", link="U", source="C", gradient="G", staples=True),
    portable=_composite_gradient,
    portable_synchronises=True,
    derivative=Rules(_gradient_vjp, composite=_composite_gradient),
)
