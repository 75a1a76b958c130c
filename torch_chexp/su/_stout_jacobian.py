"""The Jacobians of the stout step, generator by generator.

This is the plain statement of what the kernels compute, and it has derivatives of every order. It
takes N^2 - 1 matrices for each link.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._functions.exponential import cache_shape, unitary
from .._runtime import constant_for
from ..linalg._determinant import sign_and_logarithm
from ..linalg._inverse import any_inverse
from ..linalg._products import adjoint, adjoint_times, times, times_adjoint
from ._coordinates import components_of, generators, matrix_of

_LEAST_BYTES_AT_ONCE = 1 << 20


def in_pieces(function: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
    """function(*matrices) inside a kernel, in so many pieces that memory does not grow as N^4."""
    first, n = matrices[0], matrices[0].shape[-1]
    flat = [x.reshape(first.shape[:-2].numel(), n, n) for x in matrices]
    each = max(n, 1) ** 2
    size = max(
        len(flat[0]) // (8 * each), _LEAST_BYTES_AT_ONCE // (each**2 * first.element_size()), 1
    )
    result = torch.cat([function(*piece) for piece in zip(*(x.split(size) for x in flat))])
    return result.view(first.shape[:-2] + result.shape[1:])


def _along_generators(*tensors: Tensor) -> tuple[Tensor, ...]:
    """The generators T_a, and each of `tensors` repeated along a new axis a before its matrices."""
    first = tensors[0]
    T = constant_for(
        first, generators(int(first.shape[-1]), dtype=first.dtype, device=first.device)
    )
    shape = (*first.shape[:-2], *T.shape)
    return T.expand(shape), *(x.unsqueeze(-3).expand(shape) for x in tensors)


class _Exponential:
    """F = exp(P A), and its derivatives along directions E[..., a, :, :]."""

    def __init__(self, A: Tensor) -> None:
        self.value, self.cache = unitary.forward(A)
        self.T, self.A, self.F = _along_generators(A, self.value)

    def along(self, E: Tensor, *, adjoint: bool = False) -> Tensor:
        cache = self.cache.unsqueeze(-2).expand(cache_shape(self.A))
        return unitary.derivative(self.A, cache, E, adjoint)


# Moving U to (1 + X) U changes the loop C U^H by -loop X. The image F U then moves by dF U + F X U,
# which is F (F^H dF + X) U, and conjugating by F preserves the measure.
def _jacobian(exp: _Exponential) -> tuple[Tensor, Tensor, Tensor]:
    E = times(exp.A, exp.T)
    dF = exp.along(E)
    return components_of(exp.T - adjoint_times(exp.F, dF)), E, dF


def log_jacobian(loop: Tensor) -> Tensor:
    """The log-determinant of the step on each link, for the Haar measure."""
    return sign_and_logarithm(_jacobian(_Exponential(loop))[0])[1]


def log_jacobian_gradient(loop: Tensor) -> Tensor:
    """The gradient of that in the loop: through F, through E, and through the point of dF."""
    exp = _Exponential(loop)
    J, E, dF = _jacobian(exp)
    incoming = matrix_of(any_inverse(adjoint(J), check=False) * -2, loop.shape[-1])
    through_F = unitary.derivative(
        loop, exp.cache, times_adjoint(dF, incoming).sum(-3), adjoint=True
    )
    grad_dF = times(exp.F, incoming)
    through_E = times_adjoint(exp.along(grad_dF, adjoint=True), exp.T)
    through_point = unitary.second(exp.A, E, grad_dF, adjoint=True)
    return through_F + (through_E + through_point).sum(-3)


def solve_linearised(W: Tensor, Q: Tensor, R: Tensor, adjoint: bool) -> Tensor:
    """The X with K X = P R, where K X = X - P(W L(Q, X)), or the same for the adjoint of K."""
    exp = _Exponential(Q)
    transposed = components_of(exp.T - times(W.unsqueeze(-3).expand(exp.T.shape), exp.along(exp.T)))
    solver, r = any_inverse(transposed, check=False), components_of(R)
    x = (solver * r[..., None, :]).sum(-1) if adjoint else (solver * r[..., None]).sum(-2)
    return matrix_of(x, R.shape[-1])
