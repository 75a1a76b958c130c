"""The stout step on single links, U -> exp(P(C U^H)) U, given their weighted staples C."""

import torch
from torch import Tensor

from .._functions.exponential import cache_shape
from .._runtime import checks, native
from .._runtime.autograd import Call, Rules
from .._runtime.operators import Operator, like_first
from .._runtime.waiting import if_portable
from ..linalg._products import adjoint_times, times, times_adjoint
from ._link_hessian import link_hessian
from ._update import composite_adjoint, composite_move, two_like_first

HAS_STAPLES = 1  # the option of the kernel link_update_adjoint


def _composite_smear(C: Tensor, U: Tensor) -> Tensor:
    return composite_move(U, times_adjoint(C, U))


def _composite_gradient(C: Tensor, U: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    pulled, force = composite_adjoint(U, times_adjoint(C, U), G)
    return times(force, U), pulled + adjoint_times(force, C)


def _smear(C: Tensor, U: Tensor) -> Tensor:
    checks.agree("stout_link", C, (U, C.shape))
    if not native.supports(C, "link_update"):
        return _composite_smear(C, U)
    result = like_first(C)
    native.run("link_update", (U, None, C, None, None), (result, None))
    return result


def _gradient(C: Tensor, U: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    checks.agree("stout_link_gradient", C, (U, C.shape), (G, C.shape))
    if not native.supports(C, "link_update_adjoint"):
        return _composite_gradient(C, U, G)
    grad_C, grad_U = two_like_first(C)
    native.run("link_update_adjoint", (U, C, G), (grad_U, grad_C), option=HAS_STAPLES)
    return grad_C, grad_U


def _gradient_vjp(call: Call, dC: Tensor | None, dU: Tensor | None) -> tuple[Tensor, ...]:
    grad_U, grad_C, grad_G = link_hessian(call.U, call.C, call.G, dU, dC, staples=True)
    return grad_C, grad_U, grad_G


smear = Operator(
    "stout_link(Tensor C, Tensor U) -> Tensor", _smear, waits=if_portable("link_update")
)
gradient = Operator(
    "stout_link_gradient(Tensor C, Tensor U, Tensor G) -> (Tensor, Tensor)",
    _gradient,
    two_like_first,
    waits=if_portable("link_update_adjoint"),
)
smear.differentiate(Rules(lambda call, G: gradient(call.C, call.U, G), composite=_composite_smear))
gradient.differentiate(Rules(_gradient_vjp, composite=_composite_gradient))


# Stored programs may call these two, which pass a cache that nothing reads.
def _with_cache(C: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
    return smear(C, U), torch.zeros(cache_shape(C), dtype=C.dtype, device=C.device)


def _ignoring_cache(C: Tensor, U: Tensor, cache: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    return gradient(C, U, G)


Operator(
    "stout_link_forward(Tensor C, Tensor U) -> (Tensor, Tensor)",
    _with_cache,
    lambda C, _: (like_first(C), C.new_empty(cache_shape(C))),
    waits=if_portable("link_update"),
).differentiate(_with_cache)
Operator(
    "stout_link_adjoint(Tensor C, Tensor U, Tensor cache, Tensor G) -> (Tensor, Tensor)",
    _ignoring_cache,
    two_like_first,
    waits=if_portable("link_update_adjoint"),
).differentiate(_ignoring_cache)
