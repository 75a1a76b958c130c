"""The kernels' random numbers in plain torch; see csrc/core/functions/random/philox.h."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_LOW = 0xFFFFFFFF


def draw_key(function: str, device: torch.device, generator: torch.Generator | None) -> Tensor:
    """The one draw from torch's generator, which stays on the device."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"{function}: generator is {generator!r}; pass a torch.Generator or None")
    options: dict[str, Any] = {} if generator is None else {"generator": generator}
    return torch.randint(2**62, (), device=device, **options)


def numbering(shape: Sequence[int], device: torch.device) -> Tensor:
    """The index of each element, which selects its numbers."""
    return torch.arange(math.prod(shape), device=device).view(tuple(shape))


def _halves(x: Tensor) -> tuple[Tensor, Tensor]:
    return x & _LOW, (x >> 32) & _LOW


def philox(key: Tensor, index: Tensor, stream: Tensor | int, number: Tensor | int) -> list[Tensor]:
    """Four words of 32 bits, each in an int64."""
    (low, high), (a, b) = _halves(key), _halves(index)
    c, d = torch.zeros_like(index) + stream, torch.zeros_like(index) + number
    for _ in range(10):
        # A product may wrap into the sign, which keeps its bits.
        (p_low, p_high), (q_low, q_high) = _halves(a * 0xD2511F53), _halves(c * 0xCD9E8D57)
        a, b, c, d = q_high ^ b ^ low, q_low, p_high ^ d ^ high, p_low
        low, high = (low + 0x9E3779B9) & _LOW, (high + 0xBB67AE85) & _LOW
    return [a, b, c, d]


class Draws:
    """The numbers of the elements `index`, in the real `dtype`."""

    def __init__(self, key: Tensor, index: Tensor, dtype: torch.dtype) -> None:
        self.key, self.index, self.dtype = key, index, dtype

    def _unit(self, leading: Tensor, further: Tensor) -> Tensor:
        if self.dtype == torch.float32:
            return (((leading >> 1).float() + 0.5) * 2.0**-31).clamp(max=1 - 2.0**-24)
        return (((leading << 20) + (further >> 12)).double() + 0.5) * 2.0**-52

    def uniform(self, stream: Tensor | int, number: Tensor | int) -> tuple[Tensor, Tensor]:
        a, b, c, d = philox(self.key, self.index, stream, number)
        return self._unit(a, b), self._unit(c, d)

    def normal(self, stream: Tensor | int, number: Tensor | int) -> Tensor:
        u, v = self.uniform(stream, number)
        return torch.polar((-2 * u.log()).sqrt(), 2 * math.pi * v)
