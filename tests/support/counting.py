"""What a call would ask of a GPU: our kernels as the executor counts them, and torch's too."""

import contextlib
import math
from dataclasses import dataclass, field
from unittest import mock

import device
import torch
from recording import Recorder
from torch.utils._pytree import tree_leaves

from torch_chexp._runtime import torch_internals

_WAITING = "_local_scalar_dense", "nonzero", "equal", "masked_select"
_ALLOCATING = "empty", "new_empty", "empty_like", "empty_strided", "new_empty_strided", "resize_"
_OVERWRITING = "copy_", "fill_", "zero_"


@dataclass
class Counts:
    torch_launches: list = field(default_factory=list)  # the operators' names
    torch_bytes: int = 0
    waits: int = 0
    kernels: dict = field(default_factory=dict)  # device.COUNTS
    kernel_launches: list = field(default_factory=list)  # (symbol, threads)

    @property
    def launches(self):
        return len(self.torch_launches) + len(self.kernel_launches)

    @property
    def bytes_moved(self):
        return self.torch_bytes + self.kernels["bytes_moved"]

    @property
    def sector_ratio(self):
        return self.kernels["sectors"] / self.kernels["ideal_sectors"]

    @property
    def fp_share(self):
        others = self.kernels["memory"] + self.kernels["integer_or_control"]
        return self.kernels["arithmetic"] / (self.kernels["arithmetic"] + others)


def _bytes_of(tensors):
    """Without the repeats of one that is expanded."""
    return sum(
        x.element_size() * math.prod(size for size, step in zip(x.shape, x.stride()) if step)
        for x in tensors
        if torch.is_tensor(x)
    )


class _TorchCounter(Recorder):
    """An operator that computes counts as one launch."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        assert operator.namespace != "torch_chexp", "this would hide what the operator calls"
        result, name = operator(*args, **(kwargs or {})), operator.overloadpacket.__name__
        self.counts.waits += name in _WAITING
        written = _bytes_of(tree_leaves(result))
        if written and not (operator.is_view or name in (*_ALLOCATING, "_unsafe_view")):
            reads_first = not (name in _OVERWRITING or name.startswith("new_") or "_like" in name)
            self.counts.torch_launches.append(name)
            self.counts.torch_bytes += written + _bytes_of(tree_leaves(args[1 - reads_first :]))
        return result


@contextlib.contextmanager
def waits_in(counts):
    """Counts the readings that pass the dispatcher by, since the tensors are on the CPU."""

    def counted(name):
        def method(x, *args, original=getattr(torch.Tensor, name), **options):  # noqa: B008
            counts.waits += 1
            return original(x, *args, **options)

        return mock.patch.object(torch.Tensor, name, method)

    with counted("tolist"), counted("numpy"), counted("cpu"):
        yield


def count(call):
    """The package takes the way of plain eager code, although a mode is watching."""
    counts = Counts()
    with _TorchCounter(counts):
        of_modes = torch_internals._included_keys().raw_repr()
    unseen = torch_internals._OTHER_THREAD & ~of_modes

    def watched():
        with (
            mock.patch.object(torch_internals, "_OTHER_THREAD", unseen),
            waits_in(counts),
            _TorchCounter(counts),
        ):
            call()

    counts.kernels, counts.kernel_launches = device.executor.count(watched)
    return counts
