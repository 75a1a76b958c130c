"""Numbers that are the same on all ranks if some values are."""

import zlib
from numbers import Number
from typing import Any

import torch
from torch import Tensor

from .. import torch_internals as internals
from ..transfers import copied
from . import blocks

_MOST_COMPARED = 1 << 20  # numbers of a plain tensor
_ODD = 0x2545F4914F6CDD1D  # any odd number with well mixed bits


def _checksum(x: Tensor) -> Tensor:
    """Of the bits, on their device. The products wrap around."""
    bits = x.new_empty(x.numel()).copy_(x.detach().flatten()).view(torch.uint8)
    words = bits.view(torch.int32) if bits.numel() and bits.numel() % 4 == 0 else bits
    mixed = torch.arange(words.numel(), device=x.device).mul_(_ODD).add_(words).mul_(_ODD)
    return mixed.bitwise_xor_(mixed >> 32).mul_(_ODD).sum()


class Fingerprint:
    """Of all values that were added, in their order. Making it never waits for a GPU."""

    def __init__(self, *values: Any) -> None:
        self.of_text, self._checksums = 0, list[Tensor]()
        self.add(*values)

    def add(self, *values: Any) -> None:
        for x in values:
            self.of_text = zlib.crc32(self._summary(x).encode(errors="replace"), self.of_text)

    def add_tensors_to(self, numbers: Tensor, k: int) -> None:
        for x in self._checksums:
            numbers[k].mul_(_ODD).add_(copied(x, numbers.device))

    def _summary(self, x: Any) -> str:
        if isinstance(x, Fingerprint):
            self._checksums += x._checksums
            return str(x.of_text)
        if isinstance(x, Tensor):
            traits = tuple(x.shape), x.dtype, x.requires_grad and torch.is_grad_enabled()
            if (whole := blocks.as_dtensor(x)) is not None:
                return f"{traits} {whole.placements}"
            is_plain = type(x) in (Tensor, torch.nn.Parameter) and x.layout == torch.strided
            is_small = is_plain and not x.is_meta and x.numel() <= _MOST_COMPARED
            if is_small and not internals.is_transformed():
                self._checksums.append(_checksum(x))
            return f"{traits}"
        if isinstance(x, (list, tuple, range)):
            return f"[{','.join(map(self._summary, x))}]"
        if x is None or isinstance(x, (Number, str, torch.dtype)):
            return repr(x)
        return self._summary(x.tolist()) if hasattr(x, "tolist") else type(x).__name__
