"""The stout step on single links as a change of variables, with the logarithm of its Jacobian."""

from torch import Tensor

from .._runtime import Call, Launch, Operator, Rules, checks, synchronising, traceable
from ..linalg._products import adjoint_times, times, times_adjoint
from ..linalg._projection import warn_if_trivial
from ._stout_jacobian import in_pieces, log_jacobian, log_jacobian_gradient
from ._update import stout_link, stout_link_gradient


def _composite_step(U: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
    return stout_link(C, U), log_jacobian(times_adjoint(C, U))


def _portable_step(U: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
    loop = times_adjoint(C, U)
    log_det = checks.nan_unless(checks.finite(loop)[..., 0, 0], in_pieces(log_jacobian, loop))
    return stout_link(C, U), log_det


def _composite_gradient(
    U: Tensor, C: Tensor, G: Tensor, g: Tensor, of_loop: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    grad_C, grad_U = stout_link_gradient(C, U, G)
    of_loop = log_jacobian_gradient(times_adjoint(C, U)) if of_loop is None else of_loop
    force = of_loop * g[..., None, None]
    return grad_U + adjoint_times(force, C), grad_C + times(force, U)


def _portable_gradient(U: Tensor, C: Tensor, G: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    of_loop = in_pieces(log_jacobian_gradient, times_adjoint(C, U))
    return _composite_gradient(U, C, G, g, of_loop.masked_fill_((g == 0)[..., None, None], 0))


def _vjp(call: Call, G: Tensor | None, g: Tensor | None) -> tuple[Tensor, Tensor]:
    if g is None:
        return stout_link_gradient(call.C, call.U, G)[::-1]
    return step_gradient(call.U, call.C, checks.or_zeros(G, call.U), g)


step = Operator(
    "stout(Matrix U, Matrix C) -> (Matrix link, Real log_det)",
    Launch("stout", link="U", staples="C"),
    portable=synchronising(_portable_step),
    derivative=Rules(_vjp, composite=_composite_step),
)
# The gradients in U and C, from G and g in the two results.
step_gradient: Operator = Operator(
    "stout_gradient(Matrix U, Matrix C, Matrix G, Real g) "
    "-> (Matrix link_gradient, Matrix staple_gradient)",
    Launch("stout_adjoint", link="U", staples="C", gradient="G", log_det_gradient="g"),
    portable=synchronising(_portable_gradient),
    derivative=Rules(composite=_composite_gradient),
)


@traceable
def stout(U: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
    """A stout step on each link, with the log-determinant that a normalising flow needs.

    The map is invertible if the spectral norm of C is below 1. For a weighted sum of products of
    links it is enough that the absolute weights sum to less than 1.

    Args:
        U: Links in SU(N), of shape (..., N, N).
        C: Complex matrices that do not depend on those links, such as their weighted staples.
            Batch axes broadcast with those of `U`.

    Returns:
        exp(P(C U^H)) U, with the broadcast shape and the promoted dtype, and the real log |det| of
        its Jacobian in U for the Haar measure, one for each matrix.
    """
    links, log_det = step(*checks.complex_pair("su.stout", U=U, C=C))
    warn_if_trivial("su.stout", U.shape[-1])
    dtype = checks.promoted(U.dtype, C.dtype)
    return checks.narrowed(links, dtype), checks.narrowed_real(log_det, dtype)
