"""Heatbath and overrelaxation sweeps for the Wilson action."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.native import InLanes, Sites
from .._runtime.operators import Operator, constant_for, like_first
from .._runtime.waiting import IF_PORTABLE
from ..linalg._products import times_adjoint
from ..su._drift import make_unitary, without_drift
from ..su._philox import Draws, draw_key, numbering
from ..su._subgroups import update_subgroups
from ._field import Field
from ._staples import staple_pair
from ._stencil import Stencil, batch_of, field_axes


def _passes(d: int, overrelaxation: int) -> Iterator[tuple[bool, int, int]]:
    """Whether it reflects, the direction and the parity: links outside each other's staples."""
    for sweep in range(1 + overrelaxation):
        for mu in range(d):
            yield from ((sweep > 0, mu, parity) for parity in (0, 1))


def _portable_sweeps(
    U: Tensor, beta: Tensor, key: Tensor, index: Tensor, overrelaxation: int, link_dim: int
) -> Tensor:
    result, d = like_first(U).copy_(U), U.shape[link_dim]
    u, by_site = result.unbind(link_dim), (..., *[None] * d)
    axes = [torch.arange(extent, device=U.device) for extent in index.shape[-d:]]
    parities = torch.stack(torch.meshgrid(axes, indexing="ij")).sum(0).expand(index.shape) % 2
    for reflects, mu, parity in _passes(d, overrelaxation):
        active = parities == parity
        first, *others = (
            staple_pair(u[nu], u[mu], u[nu], mu, nu, d) for nu in range(d) if nu != mu
        )
        links, C = u[mu][active], sum(others, first)[active]
        coupling, keys = (x[by_site].expand(index.shape)[active] for x in (beta, key))
        draws = None if reflects else Draws(keys, index[active], beta.dtype)
        links = update_subgroups(links, times_adjoint(links, C), coupling, draws, mu)
        u[mu][active] = without_drift(links)
    return result


def _sweeps(
    U: Tensor, beta: Tensor, key: Tensor, index: Tensor, overrelaxation: int, link_dim: int
) -> Tensor:
    stencil, batch = Stencil(U, link_dim, Sites.PAIRED), batch_of(U, link_dim)
    checks.agree("heatbath", U, (beta, batch), real=True)
    checks.integers("heatbath", U, (key, batch), (index, stencil.shape))
    if not native.supports(U):
        return _portable_sweeps(U, beta, key, index, overrelaxation, link_dim)
    if len(batch) > 1:  # a field with more axes than a launch has could not be in lanes
        V, beta, key, index = (x.flatten(0, len(batch) - 1) for x in (U, beta, key, index))
        return _sweeps(V, beta, key, index, overrelaxation, link_dim).view(U.shape)
    work = stencil.scratch()
    if isinstance(work, InLanes):
        stencil.run("copy_field", (stencil.links,), (work,))
    else:
        work.copy_(stencil.links)
    inputs = work, stencil.everywhere(beta), stencil.everywhere(key), index
    for reflects, mu, parity in _passes(stencil.d, overrelaxation):
        sites = Sites.ODD if parity else Sites.EVEN
        stencil.run("heatbath", inputs, (work,), 2 * mu + reflects, sites)
    if not isinstance(work, InLanes):
        return work.movedim(-3, link_dim).contiguous()
    result = like_first(U)
    stencil.run("copy_field", (work,), (stencil.field(result),))
    return result


# The random numbers of a site are a function of its chain's key and of its index.
sweeps = Operator(
    "heatbath(Tensor U, Tensor beta, Tensor key, Tensor index, int overrelaxation, int link_dim)"
    " -> Tensor",
    _sweeps,
    own_axes=field_axes,
    waits=IF_PORTABLE,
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
    field = Field("lattice.heatbath", U, link_dim)
    checks.count(field.function, "overrelaxation", overrelaxation, least=0)
    field.require_even_extents()
    beta = field.number("beta", beta).detach().expand(field.batch)
    V = make_unitary(field.links.detach(), bool(check), field.function)
    key = constant_for(V, draw_key(field.function, V.device, generator).expand(field.batch))
    index = constant_for(V, numbering((*field.batch, *field.extents), V.device))
    return field.result(sweeps(V, beta, key, index, int(overrelaxation), field.link_dim))
