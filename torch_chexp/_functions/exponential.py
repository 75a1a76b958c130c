"""The matrix exponential, of any matrix and of the su(N) part of one."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._runtime import (
    Call,
    Kind,
    Launch,
    Operator,
    Rules,
    WithOut,
    checks,
    synchronising,
    traceable,
)
from .._runtime import torch_internals as internals
from ..linalg._products import adjoint as dagger
from ..linalg._projection import project, warn_if_trivial
from .higher_order import second_derivative
from .portable_exponential import cache_shape
from .portable_exponential import exponential as portable_exponential

CACHE = {"Cache": Kind(cache_shape)}


class Exponential:
    """The operators of exp(P A), for a linear and self-adjoint projection P.

    `value` is what programs call. When a derivative is needed it defers to `forward`, which also
    returns the r_ij, and `derivative` applies those. They only save work and carry no gradient, so
    the derivatives of `derivative` are written in A and E alone, with `second`.
    """

    def __init__(self, name: str, projection: Callable[[Tensor], Tensor]) -> None:
        self.projection = projection
        self.forward = Operator(
            f"{name}_forward(Matrix A) -> (Matrix value, Cache cache)",
            Launch(name),
            portable=synchronising(
                lambda A: (portable_exponential(projection(A)), A.new_zeros(()))
            ),
            derivative=Rules(self._forward_vjp, self._forward_jvp, has_cache=True),
            kinds=CACHE,
        )
        self.value = Operator(
            f"{name}(Matrix A) -> Matrix value",
            Launch(name),
            portable=synchronising(lambda A: portable_exponential(projection(A))),
            derivative=self.forward,
        )
        self.derivative = Operator(
            f"{name}_derivative(Matrix A, Cache cache, Matrix E, bool adjoint) -> Matrix change",
            Launch(f"{name}_derivative", name, direction="E", out_derivative="change"),
            portable=synchronising(self._portable_derivative),
            derivative=Rules(self._derivative_vjp, self._derivative_jvp),
            kinds=CACHE,
        )
        self.second = Operator(
            f"{name}_second_derivative(Matrix A, Matrix E, Matrix F, bool adjoint) "
            "-> Matrix derivative",
            Launch(f"{name}_second_derivative", first="E", second="F"),
            portable=synchronising(self._composite_second),
            derivative=Rules(),
        )

    def _portable_derivative(self, A: Tensor, _cache: Tensor, E: Tensor, adjoint: bool) -> Tensor:
        P = self.projection
        return P(portable_exponential(P(A).mH, E)) if adjoint else portable_exponential(P(A), P(E))

    def _forward_jvp(self, call: Call, dA: Tensor) -> Tensor:
        return self.derivative(call.A, call.cache, dA, adjoint=False)

    def _forward_vjp(self, call: Call, G: Tensor) -> tuple[Tensor]:
        tensors, adjoint = (call.A, call.cache, G), True  # a keyword would cost a small call 2%
        if internals.can_skip_dispatcher((G,) if call.owns_cache else tensors):
            return (self.derivative.past_dispatcher(tensors, (*tensors, adjoint)),)
        return (self.derivative(*tensors, adjoint),)

    # With X = P A, L the derivative of exp and L2 its second, `derivative` is L(X, P E), and its
    # adjoint is P L(X^H, E). `second` is L2(X, P E, P F), which is symmetric in its directions, and
    # the adjoint of that map of F is P L2(X^H, (P E)^H, F).

    def _composite_second(self, A: Tensor, E: Tensor, F: Tensor, adjoint: bool) -> Tensor:
        P = self.projection
        if adjoint:
            return P(second_derivative(frechet, dagger(P(A)), dagger(P(E)), F))
        return second_derivative(frechet, P(A), P(E), P(F))

    def _derivative_jvp(self, call: Call, dA: Tensor, _cache: Tensor, dE: Tensor) -> Tensor:
        A, cache, E, adjoint = call.A, call.cache, call.E, call.adjoint
        return self.second(A, dA, E, adjoint) + self.derivative(A, cache, dE, adjoint)

    def _derivative_vjp(self, call: Call, G: Tensor) -> tuple[Tensor | None, ...]:
        A, cache, E, adjoint = call.A, call.cache, call.E, call.adjoint
        grad_A = grad_E = None
        if call.needs_grad("A"):
            direction, gradient = (G, E) if adjoint else (E, G)
            grad_A = self.second(A, direction, gradient, adjoint=True)
        if call.needs_grad("E"):
            grad_E = self.derivative(A, cache, G, adjoint=not adjoint)
        return grad_A, None, grad_E


general = Exponential("expm", lambda A: A)
unitary = Exponential("expm_su", project)
_expm = WithOut("expm", general.value, takes_real=True)
_expm_su = WithOut("expm_su", unitary.value)


def frechet(A: Tensor, E: Tensor) -> Tensor:
    _, cache = general.forward(A)
    return general.derivative(A, cache, E, adjoint=False)


@traceable
def expm(A: Tensor, *, out: Tensor | None = None) -> Tensor:
    """The exponential of each matrix. Replaces `torch.linalg.matrix_exp`.

    Args:
        A: Real or complex matrices, of shape (..., N, N).
        out: A tensor to write the result into, as in torch, and so without a gradient. It may be
            `A` itself, but must not overlap it otherwise.

    Returns:
        exp A, with the shape and dtype of `A`, or `out`. A matrix that holds NaN or inf gives NaN.
    """
    if (result := _expm.if_usual((A,), out)) is not None:
        return result
    return _expm((A,), (checks.matrices("expm", A),), A.dtype, out)


@traceable
def expm_frechet(A: Tensor, E: Tensor) -> tuple[Tensor, Tensor]:
    """The exponential of each matrix, and its derivative along a direction.

    Args:
        A: Real or complex matrices, of shape (..., N, N).
        E: Directions, of shape (..., N, N). Batch axes broadcast with those of `A`.

    Returns:
        exp A with the shape of `A`, and d/dt exp(A + t E) at t = 0 with the broadcast shape. Both
        have the promoted dtype.
    """
    wide = checks.matrices("expm_frechet", A), checks.matrices("expm_frechet", E)
    checks.broadcast_matrices("expm_frechet", A=A, E=E)
    dtype = checks.promoted(A.dtype, E.dtype)
    working = checks.promoted(wide[0].dtype, wide[1].dtype)
    X, direction = (x.to(working) for x in wide)
    value, cache = general.forward(X)
    if X.shape != direction.shape:
        X, direction = torch.broadcast_tensors(X, direction)
        cache = cache.expand(cache_shape(X))
    derivative = general.derivative(X, cache, direction, adjoint=False)
    return checks.narrowed(value, dtype), checks.narrowed(derivative, dtype)


@traceable
def expm_su(A: Tensor, *, out: Tensor | None = None) -> Tensor:
    """`expm(su.project_algebra(A))`, in one kernel that uses the structure.

    Args:
        A: Complex matrices, of shape (..., N, N). Only their traceless anti-Hermitian part counts.
        out: A tensor to write the result into, as in torch, and so without a gradient. It may be
            `A` itself, but must not overlap it otherwise.

    Returns:
        Elements of SU(N), with the shape and dtype of `A`, or `out`.
    """
    if (result := _expm_su.if_usual((A,), out)) is not None:
        return result
    wide = checks.complex_matrices("expm_su", A)
    warn_if_trivial("expm_su", A.shape[-1], 'use torch.exp, or su.update with group="u"')
    return _expm_su((A,), (wide,), A.dtype, out)
