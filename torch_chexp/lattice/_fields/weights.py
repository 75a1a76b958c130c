"""The weights that mix channels, of which each lattice may have its own."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime import LISTS, beside, checks, constant_for, from_list
from .field import Field
from .split import Split

# Planning takes some seconds at these limits.
MAX_MATRICES, MAX_WEIGHTS = 16384, 1 << 20


def read_weight(function: str, weight: Any, sizes: tuple[int, ...], device: torch.device) -> Tensor:
    """A tensor [*batch, out_channels, *sizes]."""
    if isinstance(weight, LISTS):
        weight = from_list(function, weight, device)
    checks.dense(f"{function}: weight", weight)
    own = tuple(weight.shape)[-1 - len(sizes) :]
    if len(own) <= len(sizes) or own[0] == 0 or own[1:] != sizes:
        raise checks.DomainError(
            f"{function}: weight has shape {tuple(weight.shape)}; pass one of shape "
            f"(out_channels, {', '.join([f'{x}' for x in sizes])}), perhaps after batch axes"
        )
    checks.limit(function, "weights", math.prod(own), MAX_WEIGHTS)
    checks.limit(function, "matrices to mix", own[0] * sizes[0], MAX_MATRICES)
    return weight


def beside_fields(
    function: str, split: Split, fields: list[Field], batch: Sequence[int], weight: Tensor
) -> tuple[list[Field], Tensor]:
    """This rank's blocks and their weight[*batch, row, piece, column], with one batch shape and
    dtype. `batch` is that of the whole fields."""
    own, first = tuple(weight.shape)[:-3], fields[0]
    if any(x != y and x != 1 and y != 1 for x, y in zip(own[::-1], tuple(batch)[::-1])):
        raise checks.DomainError(
            f"{function}: weight has the batch shape {own}, and the fields have {tuple(batch)}; "
            "pass batch axes that broadcast, or none"
        )
    weight = split.part(beside(checks.aligned(weight), first.tensor), (3, None))
    weight = constant_for(first.tensor, checks.widened(weight, first.tensor.dtype))
    common = first.batch
    if own and weight.shape[:-3] != common:
        common = tuple(torch.broadcast_shapes(common, weight.shape[:-3]))
        fields = [x.like(x.tensor.expand(*common, *x.tensor.shape[-3 - x.d :])) for x in fields]
    return fields, weight.expand(*common, -1, -1, -1)
