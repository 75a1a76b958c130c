"""The second derivative of U -> exp(P Y) U, where Y is a source S, or with staples S U^H.

Its results are the changes along (dU, dS) of the gradients in U and S, and of the new link. As a
Hessian is symmetric, they are also the gradients in U, S and G of an operator that gives the first
two, from dU and dS in those.
"""

from torch import Tensor

from .._functions.exponential import unitary
from .._runtime import Launch, Operator, Rules, checks, synchronising
from ..linalg._products import adjoint_times, times, times_adjoint

_Three = tuple[Tensor, Tensor, Tensor]


def _composite(U: Tensor, S: Tensor, G: Tensor, dU: Tensor, dS: Tensor, staples: bool) -> _Three:
    Y = times_adjoint(S, U) if staples else S
    dY = times_adjoint(dS, U) + times_adjoint(S, dU) if staples else dS
    (F, cache), E = unitary.forward(Y), times_adjoint(G, U)
    dF = unitary.derivative(Y, cache, dY, adjoint=False)
    d_force = unitary.derivative(Y, cache, times_adjoint(G, dU), adjoint=True)
    d_force = d_force + unitary.second(Y, dY, E, adjoint=True)
    pulled, moved = adjoint_times(dF, G), times(dF, U) + times(F, dU)
    if not staples:
        return pulled, d_force, moved
    force = unitary.derivative(Y, cache, E, adjoint=True)
    pulled = pulled + adjoint_times(d_force, S) + adjoint_times(force, dS)
    return pulled, times(d_force, U) + times(force, dU), moved


_CHANGES = {"link_change": "dU", "source_change": "dS"}
_operator = Operator(
    "link_hessian(Matrix U, Matrix S, Matrix G, Matrix dU, Matrix dS, bool staples) "
    "-> (Matrix link_gradient, Matrix source_gradient, Matrix link)",
    Launch("link_update_hessian", link="U", source="S", gradient="G", **_CHANGES),
    portable=synchronising(_composite),
    derivative=Rules(),
)


def link_hessian(
    U: Tensor, S: Tensor, G: Tensor, dU: Tensor | None, dS: Tensor | None, *, staples: bool
) -> _Three:
    return _operator(U, S, G, checks.or_zeros(dU, U), checks.or_zeros(dS, U), staples)
