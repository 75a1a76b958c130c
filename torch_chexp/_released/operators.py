"""The operators that no function calls any longer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._functions.exponential import CACHE, cache_shape
from .._runtime import Launches, Operator, Rules, synchronising
from ..lattice._couplings import step as coupling
from ..lattice._fields import Field, FieldOperator
from ..linalg._determinant import sign_and_logarithm
from ..su import _stout_inverse
from ..su._update import stout_link, stout_link_gradient


def _shim(text: str, function: Callable[..., Any], **options: Any) -> None:
    Operator(text, function, derivative=function, **options)


def _shim_on_kernel(text: str, function: Callable[..., Any], kernel: str) -> None:
    """For two results. It keeps its variant for the portable path."""

    def fill(*args: Tensor) -> None:
        for result, value in zip(args[-2:], function(*args[:-2])):
            result.copy_(value)

    portable = synchronising(function)
    Operator(text, Launches(fill, kernel), portable=portable, derivative=function, kinds=CACHE)


_shim("log_abs_det(Matrix A) -> Real logarithm", lambda A: sign_and_logarithm(A)[1])
_shim(
    "stout_exponent(Matrix W) -> Matrix Q",
    lambda W: _stout_inverse.exponent(W, True, "lattice.stout_coupling_inverse"),
    synchronises=True,
)
# These two pass a cache that nothing reads.
_shim_on_kernel(
    "stout_link_forward(Matrix C, Matrix U) -> (Matrix link, Cache cache)",
    lambda C, U: (stout_link(C, U), torch.zeros(cache_shape(C), dtype=C.dtype, device=C.device)),
    "link_update",
)
_shim_on_kernel(
    "stout_link_adjoint(Matrix C, Matrix U, Tensor cache, Matrix G) -> (Matrix dC, Matrix dU)",
    lambda C, U, _, G: stout_link_gradient(C, U, G),
    "link_update_adjoint",
)


def _fill_gradient(U: Field, weights: Field, *args: Any) -> None:
    step = coupling.InPlace(U, weights, *args[3:8])
    step.gradient(step.staples(), *args[:3], *args[8:])


def _composite_gradient(U: Field, weights: Field, *args: Any) -> tuple[Field, Tensor]:
    return coupling.Composite(U, weights, *args[3:]).gradient(*args[:3])


# As coupling_adjoint, without the staples.
FieldOperator(
    "coupling_gradient(Links U, Numbers weights, Links G, Real g, bool for_weights, "
    f"{coupling.OPTIONS}) -> (Links grad_U, IfWanted grad_weights)",
    Launches(_fill_gradient, *coupling.FOR_GRADIENTS),
    portable=synchronising(_composite_gradient),
    derivative=Rules(),
    shapes=coupling.SHAPES,
)
