"""Operators on whole gauge fields: weighted staples, and their gradients in links and weights.

`link_dim` is negative here. `weights` has shape (*batch, d, d); its diagonal plays no part.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Call, Rules
from .._runtime.operators import Operator, like_first
from ..linalg._products import adjoint_times, inner, times, times_adjoint
from ._field import shifted, site_sum
from ._paths.operator import path_sums
from ._stencil import Stencil, batch_of, field_axes


def _weighted(links: Tensor, weights: Tensor, mu: int, nu: int) -> Tensor:
    # The gradient of a complex product fails in torch.autograd's vectorised forward mode.
    weight = weights[(..., mu, nu, *[None] * (weights.shape[-1] + 3))]
    return torch.view_as_complex(torch.view_as_real(links.resolve_conj()) * weight)


def above_and_below(
    near: Tensor, across: Tensor, far: Tensor, mu: int, nu: int, d: int
) -> tuple[Tensor, Tensor]:
    """The staples of the mu links in direction nu; see csrc/core/lattice/staples.h."""
    far = shifted(far, mu, d)
    above = times_adjoint(times(near, shifted(across, nu, d)), far)
    return above, shifted(times(adjoint_times(near, across), far), nu, d, step=-1)


def staple_pair(near: Tensor, across: Tensor, far: Tensor, mu: int, nu: int, d: int) -> Tensor:
    above, below = above_and_below(near, across, far, mu, nu, d)
    return above + below


def by_direction(plane: Callable[[int, int], Tensor], d: int, link_dim: int) -> Tensor:
    """The field whose mu links are the sums of plane(mu, nu) over the other directions."""
    sums = []
    for mu in range(d):
        first, *others = (plane(mu, nu) for nu in range(d) if nu != mu)
        sums.append(sum(others, first))
    return torch.stack(sums, link_dim).contiguous()


def _composite_staples(U: Tensor, weights: Tensor, link_dim: int) -> Tensor:
    u, d = U.unbind(link_dim), U.shape[link_dim]
    return by_direction(
        lambda mu, nu: _weighted(staple_pair(u[nu], u[mu], u[nu], mu, nu, d), weights, mu, nu),
        d,
        link_dim,
    )


def _composite_adjoint(U: Tensor, weights: Tensor, G: Tensor, link_dim: int) -> Tensor:
    u, g, d = U.unbind(link_dim), G.unbind(link_dim), U.shape[link_dim]

    def plane(mu: int, nu: int) -> Tensor:
        across, sideways = _weighted(g[mu], weights, mu, nu), _weighted(g[nu], weights, nu, mu)
        return (
            staple_pair(sideways, u[mu], u[nu], mu, nu, d)
            + staple_pair(u[nu], across, u[nu], mu, nu, d)
            + staple_pair(u[nu], u[mu], sideways, mu, nu, d)
        )

    return by_direction(plane, d, link_dim)


def _composite_overlaps(U: Tensor, G: Tensor, link_dim: int) -> Tensor:
    u, g, d = U.unbind(link_dim), G.unbind(link_dim), U.shape[link_dim]
    rows = []
    for mu in range(d):
        pairs = (staple_pair(u[nu], u[mu], u[nu], mu, nu, d) for nu in range(d) if nu != mu)
        row = [site_sum(inner(pair, g[mu]), d) for pair in pairs]
        rows.append(torch.stack([*row[:mu], torch.zeros_like(row[0]), *row[mu:]], row[0].ndim))
    return torch.stack(rows, rows[0].ndim - 1).to(U.real.dtype)


def check_weights(operator: str, U: Tensor, weights: Tensor, link_dim: int) -> None:
    d = U.shape[link_dim]
    checks.agree(operator, U, (weights, (*U.shape[: -3 - d], d, d)), real=True)


def _staples(U: Tensor, weights: Tensor, link_dim: int) -> Tensor:
    check_weights("staples", U, weights, link_dim)
    if not native.supports(U, "staples"):
        return _composite_staples(U, weights, link_dim)
    stencil, C = Stencil(U, link_dim), like_first(U)
    stencil.run("staples", (stencil.links, stencil.everywhere(weights)), (stencil.field(C), None))
    return C


def _adjoint(U: Tensor, weights: Tensor, G: Tensor, link_dim: int) -> Tensor:
    check_weights("staples_adjoint", U, weights, link_dim)
    checks.agree("staples_adjoint", U, (G, U.shape))
    if not native.supports(U, "staples_adjoint"):
        return _composite_adjoint(U, weights, G, link_dim)
    stencil, result = Stencil(U, link_dim), like_first(U)
    inputs = stencil.links, stencil.everywhere(weights), stencil.field(G), None
    stencil.run("staples_adjoint", inputs, (stencil.field(result),))
    return result


def _allocate_overlaps(U: Tensor, G: Tensor, link_dim: int) -> Tensor:
    d = U.shape[link_dim]
    return U.new_empty((*batch_of(U, link_dim), d, d), dtype=U.dtype.to_real())


def _overlaps(U: Tensor, G: Tensor, link_dim: int) -> Tensor:
    checks.agree("staple_overlaps", U, (G, U.shape))
    if not native.supports(U, "staple_overlaps"):
        return _composite_overlaps(U, G, link_dim)
    stencil = Stencil(U, link_dim)
    by_site = stencil.real_by_site(stencil.d, stencil.d)
    stencil.run("staple_overlaps", (stencil.links, stencil.field(G)), (by_site,))
    first = by_site.ndim - 2 - stencil.d
    total = site_sum(by_site.movedim((-2, -1), (first, first + 1)), stencil.d)
    return total.to(by_site.dtype).contiguous()


def _staples_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    U, weights, link_dim = call.U, call.weights, call.link_dim
    return (
        staples_adjoint(U, weights, G, link_dim) if call.needs_grad("U") else None,
        staple_overlaps(U, G, link_dim) if call.needs_grad("weights") else None,
    )


def _overlaps_vjp(call: Call, weights: Tensor) -> tuple[Tensor | None, Tensor | None]:
    U, G, link_dim = call.U, call.G, call.link_dim
    return (
        staples_adjoint(U, weights, G, link_dim) if call.needs_grad("U") else None,
        staples(U, weights, link_dim) if call.needs_grad("G") else None,
    )


def _adjoint_vjp(call: Call, H: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
    U, weights, G, link_dim = call.U, call.weights, call.G, call.link_dim
    d, wanted = U.shape[link_dim], [0, 2, 1] if call.needs_grad("weights") else [0, 2]
    plan = f'["staples"]|["gradient", 0, [0]]|["gradient", 0, {wanted}]'
    numbers = weights.reshape(*weights.shape[:-2], 1, d * d, 1).to(U.dtype)
    grad_U, grad_G, by_plane = path_sums(plan, (U, numbers, G, H), d, link_dim)
    return grad_U, by_plane.real.reshape(weights.shape) if 1 in wanted else None, grad_G


staples = Operator(
    "staples(Tensor U, Tensor weights, int link_dim) -> Tensor", _staples, own_axes=field_axes
)
# The gradients of Re <G, staples(U, weights)> in U, and in the weights.
staples_adjoint = Operator(
    "staples_adjoint(Tensor U, Tensor weights, Tensor G, int link_dim) -> Tensor",
    _adjoint,
    own_axes=field_axes,
)
staple_overlaps = Operator(
    "staple_overlaps(Tensor U, Tensor G, int link_dim) -> Tensor",
    _overlaps,
    _allocate_overlaps,
    own_axes=field_axes,
)
staples.differentiate(Rules(_staples_vjp, composite=_composite_staples))
staples_adjoint.differentiate(Rules(_adjoint_vjp, composite=_composite_adjoint))
staple_overlaps.differentiate(Rules(_overlaps_vjp, composite=_composite_overlaps))


def uniform_weights(U: Tensor, weight: Tensor, link_dim: int) -> Tensor:
    """One weight for all directions, which may differ between batch entries."""
    d = U.shape[link_dim]
    return (weight[..., None, None] if weight.ndim else weight).expand(*batch_of(U, link_dim), d, d)


def uniform_staples(U: Tensor, weight: Tensor, link_dim: int) -> Tensor:
    return staples(U, uniform_weights(U, weight, link_dim), link_dim)
