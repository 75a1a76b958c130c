"""The matrix exponential, of any matrix and of the su(N) part of one."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import _checks, _native
from ._autograd import Call, Rules
from ._higher_order import second_derivative
from ._linear import project
from ._operators import Operator, like_first
from ._portable_expm import exponential as portable_exponential
from ._waiting import IF_PORTABLE


def cache_shape(A: Tensor) -> tuple[int, ...]:
    """Room for the r_ij, at the sizes that use them."""
    *batch, _, n = A.shape
    return *batch, n * (n + 1) // 2 if 2 <= n <= _native.MAX_CAYLEY_HAMILTON_SIZE else 0


class Exponential:
    """The operators of exp(P A), for a linear and self-adjoint projection P.

    `value` is what programs call. When a derivative is needed it defers to `forward`, which also
    returns the r_ij, and `derivative` applies those. They only save work and carry no gradient, so
    the derivatives of `derivative` are written in A and E alone.
    """

    def __init__(self, name: str, projection: Callable[[Tensor], Tensor]) -> None:
        self.name, self.projection = name, projection
        self.value = Operator(f"{name}(Tensor A) -> Tensor", self._value, waits=IF_PORTABLE)
        self.forward = Operator(
            f"{name}_forward(Tensor A) -> (Tensor, Tensor)",
            self._forward,
            self._allocate,
            waits=IF_PORTABLE,
        )
        self.derivative = Operator(
            f"{name}_derivative(Tensor A, Tensor cache, Tensor E, bool adjoint) -> Tensor",
            self._derivative,
            waits=IF_PORTABLE,
        )
        self.value.differentiate(lambda A: self.forward(A)[0])
        self.forward.differentiate(Rules(self._forward_vjp, self._forward_jvp, caches=(1,)))
        self.derivative.differentiate(Rules(self._derivative_vjp, self._derivative_jvp))

    @staticmethod
    def _allocate(A: Tensor) -> tuple[Tensor, Tensor]:
        return like_first(A), A.new_empty(*cache_shape(A))

    def _value(self, A: Tensor) -> Tensor:
        _checks.agree(self.name, A)
        if not _native.supports(A):
            return portable_exponential(self.projection(A))
        result = like_first(A)
        _native.run(self.name, (A,), (result, None))
        return result

    def _forward(self, A: Tensor) -> tuple[Tensor, Tensor]:
        _checks.agree(self.name, A)
        if not _native.supports(A):
            return self._value(A), A.new_zeros(cache_shape(A))
        result, cache = self._allocate(A)
        _native.run(self.name, (A,), (result, cache if cache.numel() else None))
        return result, cache

    def _derivative(self, A: Tensor, cache: Tensor, E: Tensor, adjoint: bool) -> Tensor:
        _checks.agree(self.name, A, (cache, cache_shape(A)), (E, A.shape))
        if not _native.supports(A):
            X = self.projection(A)
            if adjoint:
                return self.projection(portable_exponential(X.mH, E))
            return portable_exponential(X, self.projection(E))
        result = like_first(A)
        _native.run(f"{self.name}_derivative", (A, cache, E), (result,), option=adjoint)
        return result

    def _forward_jvp(self, call: Call, dA: Tensor) -> tuple[Tensor, None]:
        return self.derivative(call.inputs[0], call.outputs[1], dA, False), None

    def _forward_vjp(self, call: Call, G: Tensor, _: None) -> tuple[Tensor]:
        return (self.derivative(call.inputs[0], call.outputs[1], G, True),)

    # With X = P A, L the derivative of exp and L2 its second, `derivative` is L(X, P E), and its
    # adjoint is P L(X^H, E). L2 is symmetric in its directions, and the adjoint of
    # F -> L2(X, E, F) is G -> L2(X^H, E^H, G).

    def _derivative_jvp(
        self, call: Call, dA: Tensor, _cache: Tensor, dE: Tensor, _adjoint: None
    ) -> Tensor:
        A, cache, E, adjoint = call.inputs
        P = self.projection
        if adjoint:
            through_A = P(second_frechet(P(A).mH, E, P(dA).mH))
        else:
            through_A = second_frechet(P(A), P(E), P(dA))
        return through_A + self.derivative(A, cache, dE, adjoint)

    def _derivative_vjp(self, call: Call, G: Tensor) -> tuple[Tensor | None, ...]:
        A, cache, E, adjoint = call.inputs
        P = self.projection
        grad_A = grad_E = None
        if call.needs_grad[0]:
            direction, gradient = (G, E) if adjoint else (E, G)
            grad_A = P(second_frechet(P(A).mH, P(direction).mH, gradient))
        if call.needs_grad[2]:
            grad_E = self.derivative(A, cache, G, not adjoint)
        return grad_A, None, grad_E


general = Exponential("expm", lambda A: A)
unitary = Exponential("expm_su", project)


def frechet(A: Tensor, E: Tensor) -> Tensor:
    return general.derivative(A, general.forward(A.detach())[1], E, False)


def second_frechet(A: Tensor, E: Tensor, F: Tensor) -> Tensor:
    return second_derivative(frechet, A, E, F)


def expm(A: Tensor) -> Tensor:
    """The exponential of each matrix in `A`, of shape (..., N, N).

    Replaces `torch.linalg.matrix_exp`. A matrix that holds NaN or inf gives NaN.
    """
    return _checks.narrowed(general.value(_checks.matrices("expm", A)), A.dtype)


def expm_frechet(A: Tensor, E: Tensor) -> tuple[Tensor, Tensor]:
    """exp(A), and its derivative along `E`.

    Batch axes broadcast and dtypes promote. The first result keeps the shape of `A`.
    """
    wide = _checks.matrices("expm_frechet", A), _checks.matrices("expm_frechet", E)
    _checks.same_device("expm_frechet", A, E)
    sizes = zip(reversed(A.shape), reversed(E.shape))
    if A.shape[-1] != E.shape[-1] or any(a != e and a != 1 and e != 1 for a, e in sizes):
        raise RuntimeError(
            f"expm_frechet: A has shape {tuple(A.shape)} and E has {tuple(E.shape)}; pass "
            "matrices of one size whose batch axes broadcast"
        )
    dtype, working = (
        torch.promote_types(A.dtype, E.dtype),
        torch.promote_types(wide[0].dtype, wide[1].dtype),
    )
    X, direction = (x.to(working) for x in wide)
    value, cache = general.forward(X)
    if X.shape != direction.shape:
        X, direction = torch.broadcast_tensors(X, direction)
        cache = cache.expand(cache_shape(X))
    derivative = general.derivative(X, cache, direction, False)
    return _checks.narrowed(value, dtype), _checks.narrowed(derivative, dtype)


def expm_su(A: Tensor) -> Tensor:
    """exp of the traceless anti-Hermitian part of each complex matrix in `A`: an element of SU(N).

    Equals `expm(su.project_algebra(A))`, in one kernel that uses the structure.
    """
    return _checks.narrowed(unitary.value(_checks.complex_matrices("expm_su", A)), A.dtype)
