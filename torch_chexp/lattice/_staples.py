"""Operators on whole gauge fields: weighted staples, their adjoint, and the plaquette sum.

`link_dim` is negative here. `weights` has shape (*batch, d, d); its diagonal plays no part.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Call, Rules, rules_from
from .._runtime.operators import Operator, constant_for, like_first
from ..linalg._products import adjoint_times, inner, times, times_adjoint
from ._field import shifted, site_sum


def field_axes(U: Tensor, *args: Any) -> int:
    return U.shape[args[-1]] + 3


def _batch(U: Tensor, link_dim: int) -> tuple[int, ...]:
    return tuple(U.shape[: U.ndim - field_axes(U, link_dim)])


def _weight(weights: Tensor, mu: int, nu: int) -> Tensor:
    return weights[(..., mu, nu, *[None] * (weights.shape[-1] + 2))]


def _staple_pair(near: Tensor, across: Tensor, far: Tensor, mu: int, nu: int, d: int) -> Tensor:
    """The staples of the mu links in direction nu; see csrc/core/lattice/staples.h."""
    far = shifted(far, mu, d)
    above = times_adjoint(times(near, shifted(across, nu, d)), far)
    return above + shifted(times(adjoint_times(near, across), far), nu, d, step=-1)


def _by_direction(plane: Callable[[int, int], Tensor], d: int, link_dim: int) -> Tensor:
    sums = []
    for mu in range(d):
        first, *others = (plane(mu, nu) for nu in range(d) if nu != mu)
        sums.append(sum(others, first))
    return torch.stack(sums, link_dim).contiguous()


def _composite_staples(U: Tensor, weights: Tensor, link_dim: int) -> Tensor:
    u, d = U.unbind(link_dim), U.shape[link_dim]
    return _by_direction(
        lambda mu, nu: _staple_pair(u[nu], u[mu], u[nu], mu, nu, d) * _weight(weights, mu, nu),
        d,
        link_dim,
    )


def _composite_adjoint(U: Tensor, weights: Tensor, G: Tensor, link_dim: int) -> Tensor:
    u, g, d = U.unbind(link_dim), G.unbind(link_dim), U.shape[link_dim]

    def plane(mu: int, nu: int) -> Tensor:
        across, sideways = g[mu] * _weight(weights, mu, nu), g[nu] * _weight(weights, nu, mu)
        return (
            _staple_pair(sideways, u[mu], u[nu], mu, nu, d)
            + _staple_pair(u[nu], across, u[nu], mu, nu, d)
            + _staple_pair(u[nu], u[mu], sideways, mu, nu, d)
        )

    return _by_direction(plane, d, link_dim)


def _by_site(x: Tensor, link_dim: int) -> Tensor:
    """[*batch, *sites, mu, N, N], as the kernels take a field."""
    return x if link_dim == -3 else x.movedim(link_dim, -3)


def _run(
    kernel: str, U: Tensor, weights: Tensor, others: Sequence[Tensor], link_dim: int
) -> Tensor:
    shape, result = U.shape, like_first(U)
    d = shape[link_dim]
    checks.agree(kernel, U, *[(x, shape) for x in others])
    checks.agree(kernel, U, (weights, (*shape[: -3 - d], d, d)), real=True)
    links, *rest, output = [_by_site(x, link_dim) for x in (U, *others, result)]
    weights = native.resolved(weights)
    *batch, row, column = weights.stride()
    at_every_site = weights.as_strided((*links.shape[:-3], d, d), (*batch, *(0,) * d, row, column))
    native.run(kernel, (links, at_every_site, *rest), (output,), own_axes=3, lattice_axes=d)
    return result


def _staples(U: Tensor, weights: Tensor, link_dim: int) -> Tensor:
    if native.supports(U):
        return _run("staples", U, weights, (), link_dim)
    return _composite_staples(U, weights, link_dim)


def _adjoint(U: Tensor, weights: Tensor, G: Tensor, link_dim: int) -> Tensor:
    if native.supports(U):
        return _run("staples_adjoint", U, weights, (G,), link_dim)
    return _composite_adjoint(U, weights, G, link_dim)


def _staples_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    U, weights, link_dim = call.U, call.weights, call.link_dim
    grad_U = staples_adjoint(U, weights, G, link_dim) if call.needs_grad("U") else None
    if not call.needs_grad("weights"):
        return grad_U, None
    # Linear in the weights: a column of ones picks out the staples in one direction nu.
    d = U.shape[link_dim]
    columns = []
    for choice in constant_for(U, torch.eye(d, dtype=weights.dtype, device=U.device)):
        overlap = inner(staples(U, choice.expand(weights.shape), link_dim), G)
        columns.append(site_sum(overlap.movedim(link_dim + 2, -1 - d), d))
    return grad_U, torch.stack(columns, -1).to(weights.dtype)


staples = Operator(
    "staples(Tensor U, Tensor weights, int link_dim) -> Tensor", _staples, own_axes=field_axes
)
staples_adjoint = Operator(
    "staples_adjoint(Tensor U, Tensor weights, Tensor G, int link_dim) -> Tensor",
    _adjoint,
    own_axes=field_axes,
)
staples.differentiate(Rules(_staples_vjp, composite=_composite_staples))
staples_adjoint.differentiate(rules_from(_composite_adjoint))


def uniform_staples(U: Tensor, weight: Tensor, link_dim: int) -> Tensor:
    """The staples with one weight for all directions, which may differ between batch entries."""
    d = U.shape[link_dim]
    weights = weight[..., None, None] if weight.ndim else weight
    return staples(U, weights.expand(*_batch(U, link_dim), d, d), link_dim)


def _composite_deficit(U: Tensor, link_dim: int) -> Tensor:
    u, d, n = U.unbind(link_dim), U.shape[link_dim], U.shape[-1]
    first, *others = (
        n - inner(times(u[mu], shifted(u[nu], mu, d)), times(u[nu], shifted(u[mu], nu, d)))
        for mu in range(d)
        for nu in range(mu)
    )
    return site_sum(sum(others, first), d).to(first.dtype)


def _deficit(U: Tensor, link_dim: int) -> Tensor:
    checks.agree("plaquette_deficit", U)
    if not native.supports(U):
        return _composite_deficit(U, link_dim)
    links, d = _by_site(U, link_dim), U.shape[link_dim]
    by_site = U.new_empty(*links.shape[:-3], dtype=U.dtype.to_real())
    native.run("plaquette_deficit", (links,), (by_site,), own_axes=3, lattice_axes=d)
    return checks.narrowed(site_sum(by_site, d), by_site.dtype)


# The sum of N - Re tr P over all plaquettes. Its gradient is minus the staples.
plaquette_deficit = Operator(
    "plaquette_deficit(Tensor U, int link_dim) -> Tensor",
    _deficit,
    lambda U, link_dim: U.new_empty(_batch(U, link_dim), dtype=U.dtype.to_real()),
    own_axes=field_axes,
)
plaquette_deficit.differentiate(
    Rules(
        lambda call, g: (uniform_staples(call.U, -g, call.link_dim),),
        composite=_composite_deficit,
    )
)
