"""Derivatives of the derivative of a matrix function.

Write L(A, E) for the derivative of f at A along E. Since

    f([[A, E], [0, A]]) = [[f(A), L(A, E)], [0, f(A)]],

differentiating the left side along diag(F, F) leaves the second derivative along E and F in the
upper right block. That uses L again, at twice the size, so every order exists.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._runtime import Operator


def _block(diagonal: Tensor, upper: Tensor) -> Tensor:
    lower = torch.cat([torch.zeros_like(diagonal), diagonal], -1)
    return torch.cat([torch.cat([diagonal, upper], -1), lower], -2)


def _typical_size(E: Tensor) -> Tensor:
    size = (E.abs() * (1 / E.shape[-1])).sum((-2, -1), keepdim=True)
    return torch.where(size > torch.finfo(size.dtype).tiny, size, 1)


# A constant to every derivative. Unlike detach(), an operator also works on batched gradients.
_size: Operator = Operator(
    "typical_size(Tensor E) -> RealFactor size",
    _typical_size,
    derivative=lambda E: _size(E.detach()),
)


def second_derivative(
    derivative: Callable[[Tensor, Tensor], Tensor], A: Tensor, E: Tensor, F: Tensor
) -> Tensor:
    """The second derivative at A along E and F, from the first: `derivative(A, E)`."""
    n = A.shape[-1]
    if n == 0:
        return torch.zeros_like(A)
    # E joins the argument, whose norm sets the series' length and the squarings. At a standard size
    # it neither adds squarings nor drops below the terms that are kept.
    size = _size(E)
    # Unlike a product, torch's complex quotient may round by the place in the batch.
    small = E * (1 / size / n)
    return derivative(_block(A, small), _block(F, torch.zeros_like(F)))[..., :n, n:] * n * size
