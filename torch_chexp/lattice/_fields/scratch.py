"""Fields [*batch, *sites, channel, rows, columns] that only kernels see, in their fastest layout.

On the CPU that is in lanes. On a GPU whose threads each hold a site's matrices, it has the sites
fastest, [channel, row, column, *batch, *sites]. That is a view like any other, unless it is for
launches at one parity; see csrc/cuda/site.cuh.
"""

from collections.abc import Sequence
from math import prod

import torch
from torch import Tensor

from ..._runtime import native
from ..._runtime.native import Sites
from .field import Field, Kind, Layout


def with_sites_fastest(memory: Tensor, shape: Sequence[int]) -> Tensor:
    return memory.view(*shape[-3:], *shape[:-3]).movedim((0, 1, 2), (-3, -2, -1))


def scratch_field(
    like: Tensor,
    d: int,
    dtype: torch.dtype,
    sites: Sites,
    reusing: Tensor | None = None,
    *,
    as_view: bool = False,
    for_program: bool = False,
) -> Field:
    """It is uninitialised, and takes the memory of `reusing` if that fits. Torch can work on it
    only if it is asked for `as_view`."""
    shape, in_lanes = tuple(like.shape), None
    if not as_view:
        in_lanes = native.sites_in_lanes(
            like, prod(shape[: -3 - d]), shape[-3 - d : -3], sites, for_program
        )
    size = like.numel() if in_lanes is None else in_lanes * prod(shape[-3:])
    fits = reusing is not None and reusing.numel() == size
    memory = reusing if reusing is not None and fits else like.new_empty(size, dtype=dtype)
    if in_lanes is None and native.wants_sites_fastest(like):
        layout = Layout(d, in_lanes=sites is not Sites.ALL and not as_view)
        return Field(with_sites_fastest(memory, shape), Kind.MATRICES, layout)
    memory = memory.view(shape) if fits else memory.resize_(shape)  # which keeps all the memory
    return Field(memory, Kind.MATRICES, Layout(d, in_lanes=in_lanes is not None))


def copy_field(source: Field, target: Field, sites: Sites = Sites.ALL) -> None:
    """Between any two layouts. `sites` are those that a field in lanes was made for."""
    x, y = source.sites_first, target.sites_first
    in_lanes = source.layout.in_lanes | target.layout.in_lanes << 1
    if in_lanes or native.wants_sites_fastest(x, "copy_field"):
        native.run_on_lattice("copy_field", (x,), (y,), 0, (source.d, sites, in_lanes, None, ()))
    else:
        y.copy_(x)


def sites_fastest(x: Tensor, d: int, sites: Sites = Sites.ALL) -> Field:
    """A copy for a GPU. What is expanded along the batch stays so."""
    batch_axes = x.ndim - 3 - d
    part = x[tuple(slice(None if stride else 1) for stride in x.stride()[:batch_axes])]
    by_kernel = x.shape[-2] == x.shape[-1] > 1
    layout = Layout(d, in_lanes=by_kernel and sites is not Sites.ALL)
    copy = with_sites_fastest(x.new_empty(part.numel()), part.shape)
    if by_kernel:
        copy_field(Field(part, Kind.MATRICES, Layout(d)), Field(copy, Kind.MATRICES, layout), sites)
    else:
        copy.copy_(part)
    return Field(copy.expand(x.shape), Kind.MATRICES, layout)
