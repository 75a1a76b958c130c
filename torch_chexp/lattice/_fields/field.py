"""A plain tensor that knows what it holds at each site, and how it lies in memory."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


class Kind(enum.Enum):
    LINKS = enum.auto()  # an N x N matrix for each direction, which is their channel
    MATRICES = enum.auto()  # one for each channel
    VECTORS = enum.auto()  # an N x 1 matrix for each channel, which always follow the sites
    NUMBERS = enum.auto()  # a 1 x 1 matrix for each channel
    SCALARS = enum.auto()  # one number, and no axis after the sites
    WEIGHTS = enum.auto()  # no field: [*batch, row, piece, column] for each lattice


class Group(enum.IntEnum):
    """Whose algebra a projection goes to."""

    SU = enum.auto()
    U = enum.auto()  # also for functions that project nothing


class Layout:
    """What the fields of one call share.

    The channels stand at `channel_axis`: -3, or just before the d site axes. `split` is empty
    unless the fields are a rank's blocks of larger lattices; see halos.py. A field `in_lanes` has
    its shape but not its order, so that only kernels can read it.
    """

    def __init__(
        self, d: int, channel_axis: int = -3, split: str = "", in_lanes: bool = False
    ) -> None:
        self.d, self.channel_axis, self.split, self.in_lanes = d, channel_axis, split, in_lanes

    def shape(self, batch: Sequence[int], extents: Sequence[int], channels: int) -> tuple[int, ...]:
        """Without the axes of the matrices."""
        if self.channel_axis == -3:
            return (*batch, *extents, channels)
        return (*batch, channels, *extents)

    def trailing_axes(self, own: int = 2) -> tuple[int, int]:
        """How many follow the batch and how many the sites, if an entry has `own` axes."""
        return self.d + 1 + own, own + (self.channel_axis == -3)


class Field:
    def __init__(self, tensor: Tensor, kind: Kind, layout: Layout, group: Group = Group.SU) -> None:
        if layout.channel_axis != -3 and kind is Kind.VECTORS:
            layout = Layout(layout.d, -3, layout.split)
        self.tensor, self.kind, self.layout, self.group = tensor, kind, layout, group
        self.d = layout.d

    @property
    def n(self) -> int:
        return self.tensor.shape[-2]

    @property
    def channels(self) -> int:
        return self.tensor.shape[self.layout.channel_axis]

    @property
    def after_sites(self) -> int:
        """The number of axes."""
        return 0 if self.kind is Kind.SCALARS else self.layout.trailing_axes()[1]

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)[: -self.d - 3 * (self.kind is not Kind.SCALARS)]

    @property
    def extents(self) -> tuple[int, ...]:
        end = self.tensor.ndim - self.after_sites
        return tuple(self.tensor.shape[end - self.d : end])

    @property
    def sites_first(self) -> Tensor:
        """A view [*batch, *sites, channel, rows, columns], as kernels take it."""
        axis = self.layout.channel_axis
        if axis == -3 or self.kind is Kind.SCALARS:
            return self.tensor
        return self.tensor.movedim(axis, -3)

    def like(self, tensor: Tensor, kind: Kind | None = None) -> "Field":
        return Field(tensor, kind or self.kind, self.layout, self.group)

    def with_split(self, split: str, tensor: Tensor | None = None) -> "Field":
        layout = Layout(self.d, self.layout.channel_axis, split)
        return Field(self.tensor if tensor is None else tensor, self.kind, layout, self.group)

    def shape_with(self, channels: int) -> tuple[int, ...]:
        shape, axis = self.tensor.shape, self.layout.channel_axis
        return (*shape[:axis], channels, *shape[axis + 1 :])

    def new(self) -> "Field":
        """An uninitialised one."""
        return self.like(self.tensor.new_empty(*self.tensor.shape))

    def copy(self) -> "Field":
        return self.like(self.tensor.clone(memory_format=torch.contiguous_format))

    def detach(self) -> "Field":
        return self.like(self.tensor.detach())

    def channel(self, k: int) -> Tensor:
        # With a negative axis, DTensor gives the gradient of select the wrong sharding.
        return self.tensor.select(self.tensor.ndim + self.layout.channel_axis, k)

    def one_channel(self, k: int) -> "Field":
        axis = self.tensor.ndim + self.layout.channel_axis
        return self.like(self.tensor.narrow(axis, k, 1), Kind.MATRICES)

    def of_channels(self, channels: list[Tensor], kind: Kind | None = None) -> "Field":
        axis = self.tensor.ndim + self.layout.channel_axis
        return self.like(torch.stack(channels, axis).contiguous(), kind)

    def map(self, function: Callable[..., Any], *others: "Field") -> Any:
        """The field, or fields, that a function of single matrices makes of these."""
        found = function(self.tensor, *[x.tensor for x in others])
        return self.like(found) if isinstance(found, Tensor) else [self.like(x) for x in found]

    def scaled(self, factor: Tensor) -> "Field":
        """Real numbers, times one for each lattice."""
        return self.like(self.tensor * factor[(..., *[None] * (self.d + 3))])

    def __add__(self, other: "Field") -> "Field":
        return self.like(self.tensor + other.tensor)


def plane_count(d: int) -> int:
    return d * (d - 1) // 2


def unexpanded(x: Tensor) -> Tensor:
    """A view that has length 1 along the axes that were expanded."""
    return x[tuple(slice(None if stride else 1) for stride in x.stride())]


def slices(x: Tensor, axis: int) -> list[Tensor]:
    """x.unbind(axis), which DTensor lacks before torch 2.10."""
    if hasattr(x, "placements"):
        return [x.select(axis % x.ndim, k) for k in range(x.shape[axis])]
    return list(x.unbind(axis))


def site_sum(values: Tensor, d: int) -> Tensor:
    """The sum over the last d axes, accumulated in double precision where the device has it."""
    wide = values.dtype if values.is_mps else torch.float64
    return values.sum(tuple(range(-d, 0)), dtype=wide)
