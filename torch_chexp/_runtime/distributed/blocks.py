"""The block of a DTensor that a rank holds, and the way between the two.

Torch's own `to_local` and `from_local` lose the second derivative where they redistribute.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import torch_internals as internals
from .collectives import Line

# For each dimension of a mesh, the axis that it splits, counted from the end, or None.
Axes = tuple[int | None, ...]


def as_dtensor(x: Any) -> Any:
    """The DTensor that `x` is, or None. Under vmap it has further axes in front."""
    if not isinstance(x, Tensor):
        return None
    if internals.transforms_are_active():
        if torch.compiler.is_dynamo_compiling():
            return None  # torch cannot take a block there, and will gather
        ndim, x = x.ndim, internals.without_wrappers(x)
        axes = axes_of(x.placements, x.ndim) if hasattr(x, "placements") else ()
        if any(axis is not None and axis < -ndim for axis in axes):
            return None  # the operators' own rules keep that axis sharded
    return x if hasattr(x, "placements") else None


def axes_of(placements: Sequence[Any], ndim: int) -> Axes:
    """Any placement but a plain Shard counts as Replicate."""
    dims = [_dim_of(x) for x in placements]
    return tuple([None if dim is None else dim % ndim - ndim for dim in dims])


@internals.constant_when_compiled
def _dim_of(placement: Any) -> int | None:
    from torch.distributed.tensor import Shard

    return placement.dim if type(placement) is Shard else None


def cuts(extent: int, lines: Sequence[Line]) -> list[int]:
    """Where the blocks of an axis begin and end, if each line in turn splits it as `chunk` does."""
    bounds = [0, extent]
    for line in lines:
        finer = [0]
        for start, stop in zip(bounds[:-1], bounds[1:]):  # noqa: RUF007 (for the compiler)
            step = (stop - start + line.size - 1) // line.size
            finer += [min(start + step * k, stop) for k in range(1, line.size + 1)]
        bounds = finer
    return bounds


def own_range(extent: int, lines: Sequence[Line]) -> tuple[int, int]:
    """The start and the length of this rank's block."""
    bounds, block = cuts(extent, lines), 0
    for line in lines:
        block = block * line.size + line.place
    return bounds[block], bounds[block + 1] - bounds[block]


def own_block(shape: Sequence[int], lines: Sequence[Line], axes: Axes) -> list[tuple[int, int]]:
    """That for each axis."""
    along = [[x for x, axis in zip(lines, axes) if axis == k] for k in range(-len(shape), 0)]
    return [own_range(extent, each) if each else (0, extent) for extent, each in zip(shape, along)]


def _placements(axes: Axes, ndim: int) -> tuple[Any, ...]:
    from torch.distributed.tensor import Replicate, Shard

    return tuple([Replicate() if axis is None else Shard(ndim + axis) for axis in axes])


def _to_local(x: Any, mesh: Any, axes: Axes) -> Tensor:
    placements = _placements(axes, x.ndim)
    return (x if x.placements == placements else x.redistribute(mesh, placements)).to_local()


def _from_local(x: Tensor, mesh: Any, axes: Axes, shape: Sequence[int]) -> Tensor:
    from torch.distributed.tensor import DTensor

    strides = [1] * len(shape)
    for k in range(len(shape) - 1, 0, -1):
        strides[k - 1] = strides[k] * max(shape[k], 1)
    layout: dict[str, Any] = {"shape": torch.Size(shape), "stride": tuple(strides)}
    return DTensor.from_local(
        x.contiguous(), mesh, _placements(axes, x.ndim), **(layout if shape else {})
    )


class _Local(torch.autograd.Function):
    @staticmethod
    def forward(x: Any, mesh: Any, axes: Axes) -> Tensor:
        # The lazy bits belong to the DTensor, and its block does not know of them.
        x = x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x
        return internals.awaited(_to_local(x, mesh, axes)).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.place, ctx.shape = inputs[1:], inputs[0].shape

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _Joined.apply(gradient, *ctx.place, ctx.shape), None, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, mesh: Any, axes: Axes) -> tuple[Tensor, int]:
        return _Local.apply(x.movedim(in_dims[0], 0), mesh, axes), 0


class _Joined(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, mesh: Any, axes: Axes, shape: Sequence[int]) -> Tensor:
        return _from_local(x.detach().resolve_conj().resolve_neg(), mesh, axes, shape).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.place, ctx.shape = inputs[1:3], inputs[3]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        return None if gradient is None else _Local.apply(gradient, *ctx.place), None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, *args: Any) -> tuple[Tensor, int]:
        mesh, axes, shape = args
        return _Joined.apply(x.movedim(in_dims[0], 0), mesh, axes, (info.batch_size, *shape)), 0


def local(x: Tensor, mesh: Any, axes: Axes) -> Tensor:
    """This rank's block of a DTensor, for the split `axes`."""
    return (_to_local if torch.compiler.is_compiling() else _Local.apply)(x, mesh, axes)


def joined(x: Tensor, mesh: Any, axes: Axes, shape: Sequence[int]) -> Tensor:
    """The DTensor of that shape whose blocks are the ranks' `x`."""
    return (_from_local if torch.compiler.is_compiling() else _Joined.apply)(x, mesh, axes, shape)
