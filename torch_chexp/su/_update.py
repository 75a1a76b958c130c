"""Moves links along the group: U -> exp(P X) U, where P projects onto su(N) or u(N)."""

from typing import Any

from torch import Tensor

from .._functions.exponential import unitary
from .._runtime import Call, Launch, Operator, Rules, WithOut, checks, synchronising, traceable
from ..linalg._parts import imaginary_part, phases, times_i
from ..linalg._perturbation import diagonal_of
from ..linalg._products import adjoint_times, identity_like, times, times_adjoint
from ..linalg._projection import projection, read_group
from ._drift import without_drift
from ._link_hessian import link_hessian


def _central_angle(X: Tensor) -> Tensor:
    """Im tr X / N, of shape (..., 1, 1)."""
    return imaginary_part(diagonal_of(X)).mean(X.ndim - 2)[..., None, None]


def _stout_gradient_vjp(call: Call, dC: Tensor | None, dU: Tensor | None) -> tuple[Tensor, ...]:
    grad_U, grad_C, grad_G = link_hessian(call.U, call.C, call.G, dU, dC, staples=True)
    return grad_C, grad_U, grad_G


class Updates:
    """The operators of SU(N), or with `keeps_trace` those of U(N).

    `move(U, X)` is exp(P X) U, and `adjoint(U, X, G)` its gradients. `stout_link(C, U)` is a stout
    step, exp(P(C U^H)) U, given the weighted staples C. `kick_and_drift` is molecular dynamics: the
    momenta gain `kick` times the projection of G U^H, and then move the links for the time `drift`.
    """

    def __init__(self, keeps_trace: bool) -> None:
        self.keeps_trace, of = keeps_trace, "_u" * keeps_trace
        group: dict[str, Any] = {"keeps_trace": keeps_trace}

        def hessian(vjp: Any, composite: Any) -> Rules:
            """Only SU(N) has a kernel for it."""
            return Rules(None if keeps_trace else vjp, composite=composite)

        self.move = Operator(
            f"update{of}(Matrix U, Matrix X) -> Matrix link",
            Launch("link_update", link="U", **group),
            portable=synchronising(
                lambda U, X: checks.nan_unless(checks.finite(U), self._move(U, X))
            ),
            derivative=Rules(lambda call, G: self.adjoint(call.U, call.X, G), composite=self._move),
        )
        self.adjoint: Operator = Operator(
            f"update_adjoint{of}(Matrix U, Matrix X, Matrix G) "
            "-> (Matrix link_gradient, Matrix source_gradient)",
            Launch("link_update_adjoint", link="U", source="X", gradient="G", **group),
            portable=synchronising(self._adjoint),
            derivative=hessian(
                lambda call, dU, dX: link_hessian(call.U, call.X, call.G, dU, dX, staples=False),
                self._adjoint,
            ),
        )
        self.stout_link = Operator(
            f"stout_link{of}(Matrix C, Matrix U) -> Matrix link",
            Launch("link_update", link="U", **group),
            portable=synchronising(lambda C, U: self._move(U, times_adjoint(C, U))),
            derivative=Rules(lambda call, G: self.stout_link_gradient(call.C, call.U, G)),
        )
        self.stout_link_gradient: Operator = Operator(
            f"stout_link_gradient{of}(Matrix C, Matrix U, Matrix G) "
            "-> (Matrix source_gradient, Matrix link_gradient)",
            Launch(
                "link_update_adjoint", link="U", source="C", gradient="G", staples=True, **group
            ),
            portable=synchronising(self._stout_gradient),
            derivative=hessian(_stout_gradient_vjp, self._stout_gradient),
        )
        self.kick_and_drift = Operator(
            f"kick_and_drift{of}(Matrix U, Matrix P, Matrix G, RealFactor kick, RealFactor drift) "
            "-> (Matrix link, Matrix momentum)",
            Launch("link_update", link="U", x="P", c="G", out_exponent="momentum", **group),
            portable=synchronising(self._kick_and_drift),
            derivative=Rules(),
        )
        self.move_into = WithOut("su.update", self.move)

    def _move(self, U: Tensor, X: Tensor) -> Tensor:
        U = U * phases(_central_angle(X)) if self.keeps_trace else U
        return without_drift(times(unitary.value(X), U), self.keeps_trace)

    def _adjoint(self, U: Tensor, X: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
        G = G * phases(-_central_angle(X)) if self.keeps_trace else G
        F, cache = unitary.forward(X)
        pulled = adjoint_times(F, G)
        force = unitary.derivative(X, cache, times_adjoint(G, U), adjoint=True)
        if self.keeps_trace:
            force = force + identity_like(X) * times_i(_central_angle(times_adjoint(pulled, U)))
        return pulled, force

    def _stout_gradient(self, C: Tensor, U: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
        pulled, force = self._adjoint(U, times_adjoint(C, U), G)
        return times(force, U), pulled + adjoint_times(force, C)

    def _kick_and_drift(
        self, U: Tensor, P: Tensor, G: Tensor, kick: Tensor, drift: Tensor
    ) -> tuple[Tensor, Tensor]:
        P = projection(self.keeps_trace)(P + times_adjoint(G, U) * kick)
        return self.move(U, P * drift), P


_SPECIAL, _UNITARY = Updates(keeps_trace=False), Updates(keeps_trace=True)
move, move_adjoint = _SPECIAL.move, _SPECIAL.adjoint
stout_link, stout_link_gradient = _SPECIAL.stout_link, _SPECIAL.stout_link_gradient


def updates(keeps_trace: bool) -> Updates:
    return _UNITARY if keeps_trace else _SPECIAL


@traceable
def update(U: Tensor, X: Tensor, *, out: Tensor | None = None, group: str = "su") -> Tensor:
    """`expm_su(X) @ U`, in one kernel.

    In complex64 it also takes the rounding errors out of links that are unitary to 3e-5, so that
    any number of updates stays on the group.

    Args:
        U: Complex matrices, of shape (..., N, N). They need not be unitary.
        X: Complex matrices, of shape (..., N, N). Only their part in the algebra counts. Batch axes
            broadcast with those of `U`.
        out: A tensor to write the result into, as in torch, and so without a gradient. It may be
            `U` or `X`, itself, unless that is broadcast, but must not overlap them otherwise.
        group: "su", or "u" to keep the trace of the anti-Hermitian part of `X`.

    Returns:
        exp(P X) U, with the broadcast shape and the promoted dtype, or `out`.
    """
    into = (_UNITARY if group == "u" else _SPECIAL).move_into
    if group in ("su", "u") and (result := into.if_usual((U, X), out)) is not None:
        return result
    operands = checks.complex_pair("su.update", U=U, X=X)
    read_group("su.update", group, U.shape[-1])
    return into((U, X), operands, checks.promoted(U.dtype, X.dtype), out)
