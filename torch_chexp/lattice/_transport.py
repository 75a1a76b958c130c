"""Gauge-equivariant maps of channel fields, which have any number of channels in place of mu."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.lists import LISTS, from_list
from .._runtime.operators import constant_for
from .._runtime.tracing import traceable
from .._runtime.transfers import beside
from ._field import Field
from ._halos import FORWARDS, Halos, reach_of
from ._path_arguments import MAX_MATRICES, MAX_WEIGHTS, Path, as_json, limit, read_paths
from ._paths.operator import path_sums
from ._split import WHOLE, Split, Whole, agree_on_call, distributed, field_layout


def _together(
    function: str, first: Tensor, name: str, second: Tensor, d: int, link_dim: int
) -> tuple[Tensor, Tensor, Whole]:
    """This rank's blocks of two fields of one lattice and N, with batch axes broadcast and dtypes
    promoted."""
    checks.same_device(function, first, second)
    own = [axis for axis in range(-3 - d, 0) if axis != link_dim]
    batches = tuple(first.shape[: -3 - d]), tuple(second.shape[: -3 - d])
    if (
        second.ndim < d + 3
        or any(first.shape[axis] != second.shape[axis] for axis in own)
        or any(a != b and a != 1 and b != 1 for a, b in zip(*[x[::-1] for x in batches]))
        or second.shape[link_dim] == 0
    ):
        raise checks.DomainError(
            f"{function}: {name} does not fit the first field, of shape {tuple(first.shape)}; it "
            "needs the same sites and N, and batch axes that broadcast"
        )
    dtype = checks.promoted(first.dtype, second.dtype)
    split = WHOLE
    if spread := distributed(first, second):
        sites = *torch.broadcast_shapes(*batches), *[first.shape[axis] for axis in own[:d]]
        split = Split(function, spread, sites, d, link_dim)
        first, second = (split.part(x, field_layout(d, link_dim)) for x in (first, second))
    first, second = first.to(dtype), second.to(dtype)
    if batches[0] != batches[1]:
        batch = torch.broadcast_shapes(first.shape[: -3 - d], second.shape[: -3 - d])
        first, second = (x.expand(*batch, *x.shape[-3 - d :]) for x in (first, second))
    return first, second, split


def _weights(
    function: str, weight: Any, field: Tensor, split: Whole, d: int, sizes: tuple[int, int]
) -> Tensor:
    """weight[out, *sizes] for each lattice of `field`, in its dtype."""
    if isinstance(weight, LISTS):
        weight = from_list(function, weight, field.device)
    checks.dense(function, weight)
    if weight.ndim != 3 or weight.shape[0] == 0 or tuple(weight.shape[1:]) != sizes:
        raise checks.DomainError(
            f"{function}: weight has shape {tuple(weight.shape)}; pass one of shape "
            f"(out_channels, {sizes[0]}, {sizes[1]})"
        )
    limit(function, "weights", weight.numel(), MAX_WEIGHTS)
    limit(function, "matrices to mix", weight.shape[0] * sizes[0], MAX_MATRICES)
    weight = split.part(beside(checks.aligned(weight), field), (3, None))
    weight = checks.widened(weight, field.dtype)
    return constant_for(field, weight).expand(*field.shape[: -3 - d], -1, -1, -1)


@traceable
def transport(
    U: Tensor,
    W: Tensor,
    paths: Sequence[Path],
    weight: Tensor | None = None,
    link_dim: int = -3,
) -> Tensor:
    """T_p(x) W_c(x + p) T_p(x)^H, with the T_p of `path_products`, or weighted sums of those.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        W: Complex matrices in the layout of `U`, with C channels in place of the directions. Batch
            axes broadcast, and dtypes promote.
        paths: P sequences of (mu, steps).
        weight: Real or complex, of shape (out_channels, P, C). It gets a gradient. With it, the
            P C transported fields are never stored.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Matrices in the layout of `W`. Path p takes channel c to channel p C + c, or with `weight`
        adds it to each channel o, times weight[o, p, c].
    """
    arguments: dict[str, Any] = {"W": W, "paths": paths, "weight": weight}
    field = Field("lattice.transport", U, link_dim, needs_su=False, beside=W, **arguments)
    function, d, axis = field.function, field.d, field.link_dim
    checked, channels = read_paths(function, paths, d), checks.complex_matrices(function, W)
    name = f"W, of shape {tuple(W.shape)},"
    links, channels, split = _together(function, field.links, name, channels, d, axis)
    sizes, formula = (len(checked), W.shape[axis]), "transport"
    limit(function, "paths times channels", sizes[0] * sizes[1], MAX_MATRICES)
    weights: tuple[Tensor, ...] = ()
    if weight is not None:
        weights, formula = (_weights(function, weight, links, split, d, sizes),), "convolution"
    halos = Halos(split.sites, axis, reach_of(checked if split.sites else (), with_ends=True))
    inputs = halos.padded(links), halos.padded(channels), *weights
    result = halos.inside(path_sums(f'["{formula}",{as_json(checked)}]', inputs, d, axis)[0])
    return split.joined(checks.narrowed(result, checks.promoted(U.dtype, W.dtype)), field.layout)


@traceable
def bilinear(A: Tensor, B: Tensor, weight: Tensor, link_dim: int = -3) -> Tensor:
    """The sum over j and k of weight[o, j, k] A_j(x) B_k(x), as channel o.

    Args:
        A: Complex matrices, of shape (*batch, *sites, J, N, N).
        B: The same with K channels. Batch axes broadcast, and dtypes promote.
        weight: Real or complex, of shape (out_channels, J, K). It gets a gradient.
        link_dim: The axis of the channels, which may also stand just before the sites.

    Returns:
        Matrices in the layout of `A`, with out_channels channels.
    """
    function = "lattice.bilinear"
    if spread := distributed(A, B):
        # Where the channels stand last, only two axes are known to be sites.
        sites = 2 if link_dim in (-3, spread[0].ndim - 3) else 4
        agree_on_call(
            function, spread, sites, {"A": A, "B": B, "weight": weight, "link_dim": link_dim}
        )
    left, right = checks.complex_matrices(function, A), checks.complex_matrices(function, B)
    link_dim = checks.whole_number(function, "link_dim", link_dim)
    axis = link_dim - A.ndim if link_dim >= 0 else link_dim
    # Channels do not tell d. Where they stand last, any two axes before them serve as the sites.
    d = 2 if axis == -3 else -3 - axis
    if not 2 <= d <= min(4, A.ndim - 3) or A.shape[axis] == 0 or A.shape[-1] == 0:
        raise checks.DomainError(
            f"{function}: shape {tuple(A.shape)} does not fit link_dim={link_dim}; the expected "
            "layout is [*batch, *sites, channel, N, N] with link_dim=-3, or [*batch, channel, "
            "*sites, N, N] with link_dim at the channels, for 2 to 4 site axes"
        )
    left, right, split = _together(function, left, f"B, of shape {tuple(B.shape)},", right, d, axis)
    layout = field_layout(d, axis)
    if axis == -3 and not hasattr(left, "placements"):
        d = min(4, left.ndim - 3)  # the fewer lattices, the fewer gradients of the weight to add
    sizes = left.shape[axis], right.shape[axis]
    limit(function, "pairs of channels", sizes[0] * sizes[1], MAX_MATRICES)
    inputs = left, right, _weights(function, weight, left, split, d, sizes)
    result = path_sums('["bilinear"]', inputs, d, axis)[0]
    return split.joined(checks.narrowed(result, checks.promoted(A.dtype, B.dtype)), layout)


@traceable
def gauge_transform(U: Tensor, g: Tensor, link_dim: int = -3) -> Tensor:
    """g(x) U_mu(x) g(x + mu)^H

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        g: Complex matrices, of shape (*batch, *sites, N, N). Batch axes broadcast, and dtypes
            promote.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        The new field, in the layout of `U`.
    """
    as_field = g.unsqueeze(g.ndim - 2) if distributed(g) and g.ndim > 1 else g
    field = Field("lattice.gauge_transform", U, link_dim, needs_su=False, beside=as_field, g=g)
    function, d, axis = field.function, field.d, field.link_dim
    channel = checks.complex_matrices(function, g)
    channel = channel.unsqueeze(max(g.ndim + 1 + axis, 0))
    name = f"g, of shape {tuple(g.shape)},"
    links, channel, split = _together(function, field.links, name, channel, d, axis)
    halos = Halos(split.sites, axis, FORWARDS)
    inputs = halos.embedded(links), halos.padded(channel)
    result = halos.inside(path_sums('["gauge_transform"]', inputs, d, axis)[0])
    return split.joined(checks.narrowed(result, checks.promoted(U.dtype, g.dtype)), field.layout)
