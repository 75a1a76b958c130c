"""The stout step on single links, U -> exp(P(C U^H)) U, given their weighted staples C."""

from torch import Tensor

from .._functions.exponential import cache_shape, unitary
from .._runtime import checks, native
from .._runtime.autograd import Rules, rules_from
from .._runtime.operators import Operator, like_first
from .._runtime.waiting import IF_PORTABLE
from ..linalg._products import adjoint_times, times, times_adjoint
from ._drift import without_drift


def _composite_forward(C: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
    F, cache = unitary.forward(times_adjoint(C, U))
    return without_drift(times(F, U)), cache


def _composite_adjoint(C: Tensor, U: Tensor, cache: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    loop = times_adjoint(C, U)
    force = unitary.derivative(loop, cache, times_adjoint(G, U), adjoint=True)
    return times(force, U), adjoint_times(unitary.value(loop), G) + adjoint_times(force, C)


def _allocate(C: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
    return like_first(C), C.new_empty(cache_shape(C))


def _value(C: Tensor, U: Tensor) -> Tensor:
    checks.agree("stout_link", C, (U, C.shape))
    if not native.supports(C):
        return _composite_forward(C, U)[0]
    result = like_first(C)
    native.run("stout_link", (C, U), (result, None))
    return result


def _forward(C: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
    checks.agree("stout_link", C, (U, C.shape))
    if not native.supports(C) or cache_shape(C)[-1] == 0:
        return _value(C, U), C.new_zeros(cache_shape(C))
    outputs = _allocate(C, U)
    native.run("stout_link", (C, U), outputs)
    return outputs


def _adjoint(C: Tensor, U: Tensor, cache: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    checks.agree("stout_link_adjoint", C, (U, C.shape), (cache, cache_shape(C)), (G, C.shape))
    if not native.supports(C):
        return _composite_adjoint(C, U, cache, G)
    outputs = like_first(C), like_first(C)
    native.run("stout_link_adjoint", (C, U, cache, G), outputs)
    return outputs


# As for the exponential, `smear` defers to `forward`, which keeps the r_ij, for a derivative.
smear = Operator("stout_link(Tensor C, Tensor U) -> Tensor", _value, waits=IF_PORTABLE)
forward = Operator(
    "stout_link_forward(Tensor C, Tensor U) -> (Tensor, Tensor)",
    _forward,
    _allocate,
    waits=IF_PORTABLE,
)
adjoint = Operator(
    "stout_link_adjoint(Tensor C, Tensor U, Tensor cache, Tensor G) -> (Tensor, Tensor)",
    _adjoint,
    lambda C, *_: (like_first(C), like_first(C)),
    waits=IF_PORTABLE,
)
forward.differentiate(
    Rules(
        lambda call, G: adjoint(call.C, call.U, call.cache, G),
        has_cache=True,
        composite=_composite_forward,
    )
)
smear.differentiate_through(forward)
adjoint.differentiate(rules_from(_composite_adjoint))
