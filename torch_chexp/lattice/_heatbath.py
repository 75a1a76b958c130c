"""Heatbath and overrelaxation sweeps for the Wilson action."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.native import InLanes, Sites
from .._runtime.operators import constant_for, like_first
from .._runtime.waiting import if_portable
from ..linalg._products import times_adjoint
from ..su._drift import without_drift
from ..su._philox import Draws, draw_key
from ..su._subgroups import update_subgroups
from ._field import Field, require_even_extents
from ._halos import Halos, SplitOperator
from ._staples import staple_pair
from ._stencil import Stencil, batch_of, field_axes


def _passes(d: int, overrelaxation: int) -> Iterator[tuple[bool, int, int]]:
    """Whether it reflects, the direction and the parity: links outside each other's staples."""
    for sweep in range(1 + overrelaxation):
        for mu in range(d):
            yield from ((sweep > 0, mu, parity) for parity in (0, 1))


def _portable_pass(
    links: Tensor, beta: Tensor, key: Tensor, index: Tensor, reflects: bool, mu: int, parity: int
) -> None:
    """In place. The other operands have a value for each site."""
    u, d = links.unbind(-3), links.shape[-3]
    axes = [torch.arange(extent, device=links.device) for extent in index.shape[-d:]]
    parities = torch.stack(torch.meshgrid(axes, indexing="ij")).sum(0).expand(index.shape) % 2
    active = parities == parity
    first, *others = (staple_pair(u[nu], u[mu], u[nu], mu, nu, d) for nu in range(d) if nu != mu)
    U, C = u[mu][active], sum(others, first)[active]
    draws = None if reflects else Draws(key[active], index[active], beta.dtype)
    u[mu][active] = without_drift(update_subgroups(U, times_adjoint(U, C), beta[active], draws, mu))


def _run_pass(
    stencil: Stencil, inputs: tuple[Any, ...], output: Any, reflects: bool, mu: int, parity: int
) -> None:
    sites = Sites.ODD if parity else Sites.EVEN
    stencil.run("heatbath", inputs, (output,), 2 * mu + reflects, sites)


def _sweeps_in_place(
    U: Tensor,
    beta: Tensor,
    key: Tensor,
    index: Tensor,
    overrelaxation: int,
    link_dim: int,
    split: str,
) -> Tensor:
    """In the layout of U, where halos can be sent and the portable path works."""
    halos = Halos(split, link_dim, even=True)
    work = halos.padded(U) if split else like_first(U).copy_(U)
    stencil = Stencil(work, link_dim, Sites.PAIRED, halos if split else None)
    inputs = (
        stencil.links,
        stencil.everywhere(beta),
        stencil.everywhere(key),
        halos.embedded(index, 0),
    )
    has_kernel = native.supports(U, "heatbath")
    on_cpu = has_kernel and native.is_for_cpu(U)
    moved = like_first(stencil.links) if on_cpu else stencil.links
    for reflects, mu, parity in _passes(stencil.d, overrelaxation):
        each = reflects, mu, halos.parity_of(parity)
        if not has_kernel:
            _portable_pass(*inputs, *each)
        elif not on_cpu:
            _run_pass(stencil, inputs, moved, *each)
        else:
            # Outside the lanes, the CPU writes a site's links of every direction.
            if parity == 0:
                moved.select(-3, mu).copy_(work.select(link_dim, mu))
            _run_pass(stencil, inputs, moved, *each)
            work.select(link_dim, mu).copy_(moved.select(-3, mu))
        halos.refresh(work.select(link_dim, mu), after_sites=2)
    return halos.inside(work)


def _sweeps(
    U: Tensor,
    beta: Tensor,
    key: Tensor,
    index: Tensor,
    overrelaxation: int,
    link_dim: int,
    split: str = "",
) -> Tensor:
    stencil, batch = Stencil(U, link_dim, Sites.PAIRED), batch_of(U, link_dim)
    checks.agree("heatbath", U, (beta, batch), real=True)
    checks.integers("heatbath", U, (key, batch), (index, stencil.shape))
    if not split:  # a stored program may meet other extents
        require_even_extents(tuple(stencil.shape[len(batch) :]), "lattice.heatbath")
    if split or not native.supports(U, "heatbath"):
        return _sweeps_in_place(U, beta, key, index, overrelaxation, link_dim, split)
    if len(batch) > 1:  # a field with more axes than a launch has could not be in lanes
        V, beta, key, index = (x.flatten(0, len(batch) - 1) for x in (U, beta, key, index))
        return _sweeps(V, beta, key, index, overrelaxation, link_dim).view(U.shape)
    work = stencil.scratch()
    if isinstance(work, InLanes):
        stencil.run("copy_field", (stencil.links,), (work,))
    else:
        work.copy_(stencil.links)
    inputs = work, stencil.everywhere(beta), stencil.everywhere(key), index
    for each in _passes(stencil.d, overrelaxation):
        _run_pass(stencil, inputs, work, *each)
    if not isinstance(work, InLanes):
        return work.movedim(-3, link_dim).contiguous()
    result = like_first(U)
    stencil.run("copy_field", (work,), (stencil.field(result),))
    return result


# The random numbers of a site are a function of its chain's key and of its index.
sweeps = SplitOperator(
    "heatbath(Tensor U, Tensor beta, Tensor key, Tensor index, int overrelaxation, int link_dim)"
    " -> Tensor",
    _sweeps,
    own_axes=field_axes,
    waits=if_portable("heatbath"),
)


@torch.no_grad()
def heatbath(
    U: Tensor,
    beta: float | Tensor,
    *,
    overrelaxation: int = 0,
    generator: torch.Generator | None = None,
    link_dim: int = -3,
    check: bool = True,
) -> Tensor:
    """One heatbath sweep of each chain in the batch, sampling exp(-wilson_action(U, beta)).

    Args:
        U: A field of unitary links, of shape (*batch, *sites, d, N, N), with even extents. They
            keep their signs or phases, and zero links stay zero.
        beta: A real number, or a tensor with one for each chain.
        overrelaxation: How many sweeps of overrelaxation follow. They keep the action.
        generator: The source of random numbers; by default torch's.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        check: Whether any other finite link raises `DomainError`, for which the call waits for the
            device. Otherwise it becomes NaN, which spreads within its chain.

    Returns:
        A new field, with the shape and dtype of `U`. It carries no gradient.
    """
    arguments: dict[str, Any] = {"beta": beta, "overrelaxation": overrelaxation, "check": check}
    field = Field("lattice.heatbath", U, link_dim, draws=True, **arguments)
    checks.count(field.function, "overrelaxation", overrelaxation, least=0)
    field.require_even_extents()
    beta, split = field.number("beta", beta).detach().expand(field.own_batch), field.split
    V = field.unitary_links(check)
    with split.together(field.function, always=True):
        key = draw_key(field.function, V.device, generator)
    key = constant_for(V, split.from_first(key).expand(field.own_batch))
    index = constant_for(V, split.numbering((*field.batch, *field.extents), (field.d, 0), V.device))
    options = int(overrelaxation), field.link_dim
    return field.result(sweeps(V, beta, key, index, *options, split=split.sites))
