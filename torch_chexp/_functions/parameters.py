"""Calls a coefficient function and intercepts its tensor operations.

Its tensors become double, since s**n / n! soon leaves the range of single. They can be nudged,
since a coefficient's size says nothing about its derivative: s + (n == 0) is nearly all zeros at
s = 0. And they can be gated, since a coefficient that overflows sends NaN to its parameters even
when its own gradient is zero.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._runtime import Operator, constant_for, internals

_IN_PLACE = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__")


@internals.constant_when_compiled
def _needs_the_tensor_itself(function: Any) -> bool:
    """Whether it changes its first argument, or reads an attribute of it."""
    name = getattr(function, "__name__", "")
    return name in (*_IN_PLACE, "__get__") or (name.endswith("_") and not name.endswith("__"))


class InDouble(TorchFunctionMode):
    """Widens what each operation reads, and then passes floating tensors through `change`."""

    dtypes: list[torch.dtype]  # of the tensors that were made nonetheless

    def __init__(self, change: Callable[[Tensor], Tensor] | None = None) -> None:
        super().__init__()
        self._change = change
        self.dtypes = []

    def argument(self, x: Any) -> Any:
        if isinstance(x, Tensor) and (x.is_floating_point() or x.is_complex()):
            wide = torch.complex128 if x.is_complex() else torch.float64
            x = x if x.dtype == wide else x.to(wide)  # each call would be a node to compile
            return x if self._change is None else self._change(x)
        if type(x) is int and abs(x) >= 2**63:  # such as 21!, which torch refuses
            x = float(x)
        if type(x) is float and torch.jit.is_tracing() and x and not 1e-37 < abs(x) < 1e38:
            # A trace would merge the numbers that single precision cannot tell apart.
            return torch.tensor(x, dtype=torch.float64, device="cpu")
        if type(x) in (list, tuple) and any(isinstance(item, Tensor) for item in x):
            return type(x)([self.argument(item) for item in x])
        return x

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kept = 1 if _needs_the_tensor_itself(func) else 0
        options = {k: x if k == "out" else self.argument(x) for k, x in (kwargs or {}).items()}
        result = func(*args[:kept], *[self.argument(x) for x in args[kept:]], **options)
        if isinstance(result, Tensor) and result.dtype not in self.dtypes:
            self.dtypes.append(result.dtype)
        return result


def _moved(x: Tensor, salt: int) -> Tensor:
    """Towards zero, or away from it, by uneven amounts that do not cancel in a difference."""
    x = x.detach()
    place = torch.arange(salt, salt + x.numel(), dtype=torch.float64, device=x.device)
    step = constant_for(x, (1e-8 * (1 + place * 0.618 % 1)).reshape(x.shape))
    return torch.where(x == 0, x + step, x * (1 - step))


# Moves a tensor only if a derivative is being taken in it, in any mode and at any level.
_nudge = Operator(
    "nudge(Tensor x, int salt) -> Tensor x",
    lambda x, _: x.clone(),
    derivative=_moved,
    own_axes=0,
    allocate=lambda x, _: torch.empty_like(x),
)


def nudged(coefficient: Callable[[int], Any], n: int) -> tuple[Any, Any]:
    """Coefficient n at slightly different parameters, and what the function itself returned."""
    seen: list[None] = []

    def nudge(x: Tensor) -> Tensor:
        seen.append(None)
        return _nudge(x, len(seen))

    mode = InDouble(nudge)
    with mode:
        value = coefficient(n)
    return mode.argument(value), value


def gated(coefficient: Callable[[int], Any], n: int, used: Tensor) -> Any:
    """Coefficient n, which sends nothing back to its parameters unless it is `used`."""

    def gate(x: Tensor) -> Tensor:
        condition = used if used.device == x.device else used.to(x.device)
        return torch.where(constant_for(x, condition), x, x.detach())

    with InDouble(gate):
        return coefficient(n)
