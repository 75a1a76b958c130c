"""In plain autograd, the pass that makes an action's gradient gives its value too, with the same
bits, and backward hands that gradient over. A graph of operators could only copy it."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ..._runtime import Call, Rules, internals, native
from .._fields import Field


def is_eager(U: Field, *constants: Tensor) -> bool:
    """Whether this is plain eager code, with a gradient at most in U. Ranks must send the same
    messages, so a block cannot choose its way."""
    return (
        not (is_dynamo_compiling() or U.layout.split)
        and internals.can_skip_dispatcher((U.tensor, *constants))
        and not any(x.requires_grad for x in constants)
    )


def can_hand_over(U: Field, *constants: Tensor) -> bool:
    return U.tensor.requires_grad and torch.is_grad_enabled() and is_eager(U, *constants)


def handed_over(call: Call, cache: Tensor, g: Tensor) -> Tensor | None:
    """g times the gradient that forward made, unless that product must be differentiable."""
    if torch.is_grad_enabled() or is_dynamo_compiling() or not internals.can_skip_dispatcher((g,)):
        return None
    gradient = cache if call.is_last_use() else cache.clone()
    can_look = native.is_for_cpu(g)
    if not can_look or any(x != 1 for x in (g.flatten().tolist() if g.ndim else [g.item()])):
        parts = torch.view_as_real(gradient)
        parts.mul_(g.reshape(*g.shape, *[1] * (parts.ndim - g.ndim)))
    return gradient


def handing_over(force: Callable[[Call, Tensor], Field]) -> Rules:
    """force(call, weight) computes the gradient anew, as staples with that weight."""

    def vjp(call: Call, g: Tensor) -> tuple[Field | Tensor]:
        gradient = handed_over(call, call.cache.tensor, g)
        return (force(call, g * -call.coupling) if gradient is None else gradient,)

    return Rules(vjp, has_cache=True)
