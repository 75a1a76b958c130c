"""Moves links along the group: U -> exp(P X) U."""

from torch import Tensor

from .._functions.exponential import unitary
from .._runtime import Call, Launch, Operator, Rules, WithOut, checks, synchronising, traceable
from ..linalg._products import adjoint_times, times, times_adjoint
from ..linalg._projection import project, warn_if_trivial
from ._drift import without_drift
from ._link_hessian import link_hessian


def composite_move(U: Tensor, X: Tensor) -> Tensor:
    return without_drift(times(unitary.value(X), U))


def composite_adjoint(U: Tensor, X: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    F, cache = unitary.forward(X)
    return adjoint_times(F, G), unitary.derivative(X, cache, times_adjoint(G, U), adjoint=True)


move = Operator(
    "update(Matrix U, Matrix X) -> Matrix link",
    Launch("link_update", link="U"),
    portable=synchronising(lambda U, X: checks.nan_unless(checks.finite(U), composite_move(U, X))),
    derivative=Rules(lambda call, G: adjoint(call.U, call.X, G), composite=composite_move),
)
adjoint: Operator = Operator(
    "update_adjoint(Matrix U, Matrix X, Matrix G) "
    "-> (Matrix link_gradient, Matrix source_gradient)",
    Launch("link_update_adjoint", link="U", source="X", gradient="G"),
    portable=synchronising(composite_adjoint),
    derivative=Rules(
        lambda call, dU, dX: link_hessian(call.U, call.X, call.G, dU, dX, staples=False),
        composite=composite_adjoint,
    ),
)


def _composite_stout(C: Tensor, U: Tensor) -> Tensor:
    return composite_move(U, times_adjoint(C, U))


def _composite_stout_gradient(C: Tensor, U: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    pulled, force = composite_adjoint(U, times_adjoint(C, U), G)
    return times(force, U), pulled + adjoint_times(force, C)


def _stout_gradient_vjp(call: Call, dC: Tensor | None, dU: Tensor | None) -> tuple[Tensor, ...]:
    grad_U, grad_C, grad_G = link_hessian(call.U, call.C, call.G, dU, dC, staples=True)
    return grad_C, grad_U, grad_G


# A stout step, U -> exp(P(C U^H)) U, given the weighted staples C.
stout_link = Operator(
    "stout_link(Matrix C, Matrix U) -> Matrix link",
    Launch("link_update", link="U"),
    portable=synchronising(_composite_stout),
    derivative=Rules(lambda call, G: stout_link_gradient(call.C, call.U, G)),
)
stout_link_gradient: Operator = Operator(
    "stout_link_gradient(Matrix C, Matrix U, Matrix G) "
    "-> (Matrix source_gradient, Matrix link_gradient)",
    Launch("link_update_adjoint", link="U", source="C", gradient="G", staples=True),
    portable=synchronising(_composite_stout_gradient),
    derivative=Rules(_stout_gradient_vjp),
)


def _composite_kick_and_drift(
    U: Tensor, P: Tensor, G: Tensor, kick: Tensor, drift: Tensor
) -> tuple[Tensor, Tensor]:
    P = project(P + times_adjoint(G, U) * kick)
    return move(U, P * drift), P


# Molecular dynamics: the momenta P gain `kick` times the projection of G U^H, and then move the
# links for the time `drift`. Returns the new links and momenta.
kick_and_drift = Operator(
    "kick_and_drift(Matrix U, Matrix P, Matrix G, RealFactor kick, RealFactor drift) "
    "-> (Matrix link, Matrix momentum)",
    Launch("link_update", link="U", x="P", c="G", out_exponent="momentum"),
    portable=synchronising(_composite_kick_and_drift),
    derivative=Rules(),
)


_update = WithOut("su.update", move)


@traceable
def update(U: Tensor, X: Tensor, *, out: Tensor | None = None) -> Tensor:
    """`expm_su(X) @ U`, in one kernel.

    In complex64 it also takes the rounding errors out of links that are unitary to 3e-5, so that
    any number of updates stays on the group.

    Args:
        U: Complex matrices, of shape (..., N, N). They need not be unitary.
        X: Complex matrices, of shape (..., N, N). Only their traceless anti-Hermitian part counts.
            Batch axes broadcast with those of `U`.
        out: A tensor to write the result into, as in torch, and so without a gradient. It may be
            `U` or `X`, itself, unless that is broadcast, but must not overlap them otherwise.

    Returns:
        exp(P X) U, with the broadcast shape and the promoted dtype, or `out`.
    """
    if (result := _update.if_usual((U, X), out)) is not None:
        return result
    operands = checks.complex_pair("su.update", U=U, X=X)
    warn_if_trivial("su.update", U.shape[-1])
    return _update((U, X), operands, checks.promoted(U.dtype, X.dtype), out)
