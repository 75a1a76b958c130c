"""Moves links along the group: U -> exp(P X) U."""

from torch import Tensor

from .._functions.exponential import unitary
from .._runtime import checks
from .._runtime.operators import Launch, Operator, Rules
from .._runtime.operators.tracing import traceable
from ..linalg._products import adjoint_times, times, times_adjoint
from ..linalg._projection import project
from ..linalg._trivial_group import warn_if_trivial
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
    portable=lambda U, X: checks.nan_unless(checks.finite(U), composite_move(U, X)),
    portable_synchronises=True,
    derivative=Rules(lambda call, G: adjoint(call.U, call.X, G), composite=composite_move),
)
adjoint = Operator(
    "update_adjoint(Matrix U, Matrix X, Matrix G) "
    "-> (Matrix link_gradient, Matrix source_gradient)",
    Launch("link_update_adjoint", link="U", source="X", gradient="G"),
    portable=composite_adjoint,
    portable_synchronises=True,
    derivative=Rules(
        lambda call, dU, dX: link_hessian(call.U, call.X, call.G, dU, dX, staples=False),
        composite=composite_adjoint,
    ),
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
    portable=_composite_kick_and_drift,
    portable_synchronises=True,
    derivative=Rules(composite=_composite_kick_and_drift),
)


@traceable
def update(U: Tensor, X: Tensor) -> Tensor:
    """`expm_su(X) @ U`, in one kernel.

    In complex64 it also takes the rounding errors out of links that are unitary to 3e-5, so that
    any number of updates stays on the group.

    Args:
        U: Complex matrices, of shape (..., N, N). They need not be unitary.
        X: Complex matrices, of shape (..., N, N). Only their traceless anti-Hermitian part counts.
            Batch axes broadcast with those of `U`.

    Returns:
        exp(P X) U, with the broadcast shape and the promoted dtype.
    """
    links, exponents = checks.complex_pair("su.update", U=U, X=X)
    warn_if_trivial("su.update", U.shape[-1])
    return checks.narrowed(move(links, exponents), checks.promoted(U.dtype, X.dtype))
