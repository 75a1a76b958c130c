"""Warnings that reach the user from eager and from compiled code."""

import warnings

import torch
from torch import Tensor

from .. import torch_internals as internals
from .autograd import Rules
from .operator import Operator


@internals.constant_when_compiled
def warn(message: str) -> None:
    """Compiled code gives it once, when it is traced."""
    warnings.warn(message, stacklevel=2)


def _warn_if(x: Tensor, condition: Tensor, message: str) -> Tensor:
    capturing = condition.is_cuda and torch.cuda.is_current_stream_capturing()
    if not capturing and bool(condition.any()):
        warn(message)
    return x.clone()


# Returns x, which the caller must use: a compiler would drop a call without a result.
warn_if = Operator(
    "warn_if(Tensor x, Tensor condition, str message) -> Tensor x",
    _warn_if,
    derivative=Rules(lambda _, G: (G,), lambda _, dx, __: dx.clone(), saves_inputs=False),
    synchronises=True,
    own_axes=0,
    allocate=lambda x, *_: torch.empty_like(x),
)
