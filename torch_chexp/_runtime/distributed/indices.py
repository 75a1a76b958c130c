"""Makes an error name a matrix by its index in the whole of a DTensor.

A kernel sees only a rank's block, and in a compiled graph nothing tells it so. In a job of several
ranks it therefore writes an index with a reservation. The public function, which sees the DTensor,
catches the error and settles that.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import torch_internals as internals

_RESERVATION = "{} (in a batch of shape {}, which is this rank's block if the tensor is sharded)"
_RESERVED = re.compile(re.escape(_RESERVATION).replace(r"\{\}", r"\(([\d, ]*)\)"))


class Index(tuple[int, ...]):
    """Of a matrix in a kernel's `batch`, for a message."""

    batch: tuple[int, ...]

    def __new__(cls, index: Iterable[int], batch: Sequence[int]) -> "Index":
        self = super().__new__(cls, index)
        self.batch = tuple(batch)
        return self

    def __str__(self) -> str:
        ranks = torch.distributed
        if ranks.is_available() and ranks.is_initialized() and ranks.get_world_size() > 1:
            return _RESERVATION.format(tuple(self), self.batch)
        return str(tuple(self))


def _own_block(x: Any) -> list[tuple[int, int]] | None:
    """The start and length along each batch axis, unless torch must redistribute `x`."""
    from torch.distributed.tensor import Replicate, Shard

    block, mesh = [(0, extent) for extent in x.shape[:-2]], x.device_mesh
    for k, (placement, place) in enumerate(zip(x.placements, mesh.get_coordinate())):
        if type(placement) is Shard and (axis := placement.dim % x.ndim) < len(block):
            start, length = block[axis]
            chunk = -(-length // mesh.size(k))
            block[axis] = start + chunk * place, max(min(chunk, length - chunk * place), 0)
        elif type(placement) is not Replicate:
            return None
    return block


def _in_whole(index: tuple[int, ...], batch: tuple[int, ...], x: Any) -> str:
    if x is None or batch == tuple(x.shape[:-2]):
        return str(index)
    # Torch may also redistribute an axis that is shorter than the mesh, so the shapes must agree.
    if (block := _own_block(x)) and batch == tuple(length for _, length in block):
        return str(tuple(k + start for k, (start, _) in zip(index, block)))
    return f"{index} of this rank's block"


def locate(error: Exception, arguments: Iterable[Any]) -> None:
    """Rewrites the index in `error`, that of a matrix of the first DTensor among `arguments`."""
    message = error.args[0] if len(error.args) == 1 else None
    if not isinstance(message, str) or not (found := _RESERVED.search(message)):
        return
    index, batch = (tuple(map(int, re.findall(r"\d+", part))) for part in found.groups())
    tensors = (internals.without_wrappers(x) for x in arguments if isinstance(x, Tensor))
    whole = next((x for x in tensors if hasattr(x, "placements")), None)
    error.args = (message.replace(found[0], _in_whole(index, batch, whole)),)
