"""Moves links along the group: U -> exp(P X) U."""

from torch import Tensor

from .._functions.exponential import unitary
from .._runtime import checks, native
from .._runtime.autograd import Rules, rules_from
from .._runtime.operators import Operator, like_first
from .._runtime.tracing import traceable
from .._runtime.waiting import if_portable
from ..linalg._products import adjoint_times, times, times_adjoint
from ..linalg._projection import project
from ..linalg._trivial_group import warn_if_trivial
from ._drift import without_drift
from ._link_hessian import link_hessian


def two_like_first(U: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
    return like_first(U), like_first(U)


def composite_move(U: Tensor, X: Tensor) -> Tensor:
    return without_drift(times(unitary.value(X), U))


def composite_adjoint(U: Tensor, X: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    F, cache = unitary.forward(X)
    return adjoint_times(F, G), unitary.derivative(X, cache, times_adjoint(G, U), adjoint=True)


def _move(U: Tensor, X: Tensor) -> Tensor:
    checks.agree("update", U, (X, U.shape))
    if not native.supports(U, "link_update"):
        finite = U.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        return checks.nan_unless(finite, composite_move(U, X))
    result = like_first(U)
    native.run("link_update", (U, X, None, None, None), (result, None))
    return result


def _adjoint(U: Tensor, X: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    checks.agree("update_adjoint", U, (X, U.shape), (G, U.shape))
    if not native.supports(U, "link_update_adjoint"):
        return composite_adjoint(U, X, G)
    gradients = two_like_first(U)
    native.run("link_update_adjoint", (U, X, G), gradients)
    return gradients


move = Operator("update(Tensor U, Tensor X) -> Tensor", _move, waits=if_portable("link_update"))
adjoint = Operator(
    "update_adjoint(Tensor U, Tensor X, Tensor G) -> (Tensor, Tensor)",
    _adjoint,
    two_like_first,
    waits=if_portable("link_update_adjoint"),
)
move.differentiate(Rules(lambda call, G: adjoint(call.U, call.X, G), composite=composite_move))
adjoint.differentiate(
    Rules(
        lambda call, dU, dX: link_hessian(call.U, call.X, call.G, dU, dX, staples=False),
        composite=composite_adjoint,
    )
)


def _composite_kick_and_drift(
    U: Tensor, P: Tensor, G: Tensor, kick: Tensor, drift: Tensor
) -> tuple[Tensor, Tensor]:
    P = project(P + times_adjoint(G, U) * kick)
    return move(U, P * drift), P


def _kick_and_drift(
    U: Tensor, P: Tensor, G: Tensor, kick: Tensor, drift: Tensor
) -> tuple[Tensor, Tensor]:
    by_link = (*U.shape[:-2], 1, 1)
    checks.agree("kick_and_drift", U, (P, U.shape), (G, U.shape))
    checks.agree("kick_and_drift", U, (kick, by_link), (drift, by_link), real=True)
    if not native.supports(U, "link_update"):
        return _composite_kick_and_drift(U, P, G, kick, drift)
    results = two_like_first(U)
    native.run("link_update", (U, P, G, native.resolved(kick), native.resolved(drift)), results)
    return results


# Molecular dynamics: the momenta P gain `kick` times the projection of G U^H, and then move the
# links for the time `drift`. Returns the new links and momenta.
kick_and_drift = Operator(
    "kick_and_drift(Tensor U, Tensor P, Tensor G, Tensor kick, Tensor drift) -> (Tensor, Tensor)",
    _kick_and_drift,
    two_like_first,
    waits=if_portable("link_update"),
)
kick_and_drift.differentiate(rules_from(_composite_kick_and_drift))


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
