"""Operators on whole gauge fields: weighted staples, their adjoint, and the plaquette sum.

`link_dim` is negative here. `weights` has shape (*batch, d, d); its diagonal plays no part.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import _checks, _native
from ._autograd import Call, Rules, rules_from
from ._field import shifted, site_sum
from ._linear import adjoint_times, inner, times, times_adjoint
from ._operators import Operator, constant_for, like_first


def field_axes(U: Tensor, *args: Any) -> int:
    return U.shape[args[-1]] + 3


def _batch(U: Tensor, link_dim: int) -> tuple[int, ...]:
    return tuple(U.shape[: U.ndim - field_axes(U, link_dim)])


def _weight(weights: Tensor, mu: int, nu: int) -> Tensor:
    return weights[(..., mu, nu, *[None] * (weights.shape[-1] + 2))]


def _staple_pair(near: Tensor, across: Tensor, far: Tensor, mu: int, nu: int, d: int) -> Tensor:
    """The staples of the mu links in direction nu; see csrc/core/staples.h."""
    far = shifted(far, mu, d)
    above = times_adjoint(times(near, shifted(across, nu, d)), far)
    return above + shifted(times(adjoint_times(near, across), far), nu, d, -1)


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


def _run(
    kernel: str, U: Tensor, weights: Tensor, others: Sequence[Tensor], link_dim: int
) -> Tensor:
    d, result = U.shape[link_dim], like_first(U)
    _checks.agree(kernel, U, *((x, U.shape) for x in others))
    _checks.agree(kernel, result.real, (weights, (*_batch(U, link_dim), d, d)))
    links, *rest, output = (x.movedim(link_dim, -3) for x in (U, *others, result))
    spread = _native.resolved(weights)[(..., *[None] * d, slice(None), slice(None))]
    spread = spread.expand(*links.shape[:-3], d, d)
    _native.run(kernel, (links, spread, *rest), (output,), own_axes=3, lattice_axes=d)
    return result


def _staples(U: Tensor, weights: Tensor, link_dim: int) -> Tensor:
    if _native.supports(U):
        return _run("staples", U, weights, (), link_dim)
    return _composite_staples(U, weights, link_dim)


def _adjoint(U: Tensor, weights: Tensor, G: Tensor, link_dim: int) -> Tensor:
    if _native.supports(U):
        return _run("staples_adjoint", U, weights, (G,), link_dim)
    return _composite_adjoint(U, weights, G, link_dim)


def _staples_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    U, weights, link_dim = call.inputs
    grad_U = staples_adjoint(U, weights, G, link_dim) if call.needs_grad[0] else None
    if not call.needs_grad[1]:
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
    return staples(U, weight[..., None, None].expand(*_batch(U, link_dim), d, d), link_dim)


def _composite_deficit(U: Tensor, link_dim: int) -> Tensor:
    u, d, n = U.unbind(link_dim), U.shape[link_dim], U.shape[-1]
    first, *others = (
        n - inner(times(u[mu], shifted(u[nu], mu, d)), times(u[nu], shifted(u[mu], nu, d)))
        for mu in range(d)
        for nu in range(mu)
    )
    return site_sum(sum(others, first), d).to(first.dtype)


def _deficit(U: Tensor, link_dim: int) -> Tensor:
    _checks.agree("plaquette_deficit", U)
    if not _native.supports(U):
        return _composite_deficit(U, link_dim)
    links, d = U.movedim(link_dim, -3), U.shape[link_dim]
    by_site = U.new_empty(links.shape[:-3], dtype=U.dtype.to_real())
    _native.run("plaquette_deficit", (links,), (by_site,), own_axes=3, lattice_axes=d)
    return site_sum(by_site, d).to(by_site.dtype)


# The sum of N - Re tr P over all plaquettes. Its gradient is minus the staples.
plaquette_deficit = Operator(
    "plaquette_deficit(Tensor U, int link_dim) -> Tensor",
    _deficit,
    lambda U, link_dim: U.new_empty(_batch(U, link_dim), dtype=U.dtype.to_real()),
    own_axes=field_axes,
)
plaquette_deficit.differentiate(
    Rules(
        lambda call, g: (uniform_staples(call.inputs[0], -g, call.inputs[1]),),
        composite=_composite_deficit,
    )
)
