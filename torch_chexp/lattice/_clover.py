"""Sums over the square of the clover field strength F; see csrc/core/lattice/clover.h.

F has a matrix for each plane (0, 1), (0, 2), ... where U has mu. With `dual`, in four dimensions,
the square is Re <F, *F> instead of Re <F, F>. `link_dim` is negative here.
"""

from itertools import combinations

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Call, Rules, rules_from
from .._runtime.operators import Operator, like_first
from ..linalg._products import adjoint_times, inner, times, times_adjoint
from ..linalg._projection import project
from ._field import shifted, site_sum
from ._halos import TWO_DEEP, Halos, SplitOperator
from ._staples import above_and_below, by_direction
from ._stencil import Stencil, batch_of, field_axes


# Complex fields are never negated here, nor by the gradient of a subtraction. In torch.autograd's
# vectorised forward mode, the tangent of the result would have no real view.
def _difference(near: Tensor, across: Tensor, mu: int, nu: int, d: int) -> Tensor:
    above, below = above_and_below(near, across, near, mu, nu, d)
    return above.add(below, alpha=-1)


def _strengths(U: Tensor, link_dim: int) -> list[Tensor]:
    u, d, strengths = U.unbind(link_dim), U.shape[link_dim], []
    for mu, nu in combinations(range(d), 2):
        D = _difference(u[nu], u[mu], mu, nu, d)
        leaves = times_adjoint(u[mu], D) + shifted(adjoint_times(D, u[mu]), mu, d, step=-1)
        strengths.append(project(leaves) / 4)
    return strengths


def _partners(F: list[Tensor], dual: bool) -> list[Tensor]:
    return [F[5], F[4] * -1, F[3], F[2], F[1] * -1, F[0]] if dual else F


def _composite_forward(
    U: Tensor, dual: bool, link_dim: int, split: str = ""
) -> tuple[Tensor, Tensor]:
    halos = Halos(split, link_dim)
    F = _strengths(halos.padded(U), link_dim)
    first, *others = map(inner, F, _partners(F, dual))
    square = site_sum(halos.inside(sum(others, first), 0), U.shape[link_dim]).to(first.dtype)
    return square, torch.stack(F, U.ndim + link_dim).contiguous().detach()


def _composite_gradient(U: Tensor, cache: Tensor, g: Tensor, dual: bool, link_dim: int) -> Tensor:
    u, d = U.unbind(link_dim), U.shape[link_dim]
    weight = g[(..., *[None] * (d + 2))] / 2
    algebra = {}
    for (mu, nu), A in zip(combinations(range(d), 2), _partners(_strengths(U, link_dim), dual)):
        algebra[mu, nu], algebra[nu, mu] = A * weight, A * -weight

    def plane(mu: int, nu: int) -> Tensor:
        start, end = algebra[mu, nu], shifted(algebra[mu, nu], mu, d)
        D, middle = _difference(u[nu], u[mu], mu, nu, d), times(start, u[mu]) + times(u[mu], end)
        return times(start, D) + times(D, end) + _difference(u[nu], middle, mu, nu, d)

    return by_direction(plane, d, link_dim)


def _strength_shape(U: Tensor, link_dim: int) -> tuple[int, ...]:
    d = U.shape[link_dim]
    return (*U.shape[:link_dim], d * (d - 1) // 2, *U.shape[link_dim + 1 :])


def _allocate(U: Tensor, dual: bool, link_dim: int, split: str = "") -> Tensor:
    return U.new_empty(batch_of(U, link_dim), dtype=U.dtype.to_real())


def _check(U: Tensor, dual: bool, link_dim: int) -> None:
    checks.agree("clover_square", U)
    if dual and U.shape[link_dim] != 4:
        raise RuntimeError("torch_chexp::clover_square: only a field with d = 4 has a dual")


def _square(
    U: Tensor, dual: bool, link_dim: int, split: str = "", F: Tensor | None = None
) -> Tensor:
    _check(U, dual, link_dim)
    if not native.supports(U, "clover"):
        return _composite_forward(U, dual, link_dim, split)[0]
    stencil = Stencil.of_block(U, link_dim, split)
    by_site = stencil.real_by_site()
    stencil.run("clover", (stencil.links,), (F if F is None else stencil.field(F), by_site), dual)
    return stencil.total(by_site)


def _forward(U: Tensor, dual: bool, link_dim: int) -> tuple[Tensor, Tensor]:
    if not native.supports(U, "clover"):
        _check(U, dual, link_dim)
        return _composite_forward(U, dual, link_dim)
    F = U.new_empty(_strength_shape(U, link_dim))
    return _square(U, dual, link_dim, F=F), F


def _gradient(U: Tensor, cache: Tensor, g: Tensor, dual: bool, link_dim: int) -> Tensor:
    _check(U, dual, link_dim)
    checks.agree("clover_square_gradient", U, (cache, _strength_shape(U, link_dim)))
    checks.agree("clover_square_gradient", U, (g, batch_of(U, link_dim)), real=True)
    if not native.supports(U, "clover", "clover_adjoint"):
        return _composite_gradient(U, cache, g, dual, link_dim)
    stencil, result = Stencil(U, link_dim), like_first(U)
    inputs = stencil.links, stencil.field(cache), stencil.everywhere(2 * g)
    stencil.run("clover_adjoint", inputs, (stencil.field(result),), dual)
    return result


# As for the exponential, `square` defers to `forward`, which keeps F, for a derivative.
square = SplitOperator(
    "clover_square(Tensor U, bool dual, int link_dim) -> Tensor",
    _square,
    _allocate,
    own_axes=field_axes,
)
forward = Operator(
    "clover_square_forward(Tensor U, bool dual, int link_dim) -> (Tensor, Tensor)",
    _forward,
    lambda U, dual, axis: (_allocate(U, dual, axis), U.new_empty(_strength_shape(U, axis))),
    own_axes=field_axes,
)
gradient = Operator(
    "clover_square_gradient(Tensor U, Tensor cache, Tensor g, bool dual, int link_dim) -> Tensor",
    _gradient,
    own_axes=field_axes,
)
forward.differentiate(
    Rules(
        lambda call, g: (gradient(call.U, call.cache, g, call.dual, call.link_dim),),
        has_cache=True,
        composite=_composite_forward,
    )
)
square.on_whole.differentiate_through(forward)
gradient.differentiate(rules_from(_composite_gradient))


def _block_vjp(call: Call, g: Tensor) -> tuple[Tensor]:
    """That of the sum over the whole lattice, so the ranks' sums must be added."""
    halos, options = Halos(call.split, call.link_dim, TWO_DEEP), (call.dual, call.link_dim)
    U = halos.padded(call.U)
    return (halos.inside(gradient(U, forward(U.detach(), *options)[1], g, *options)),)


square.on_block.differentiate(Rules(_block_vjp, composite=lambda *x: _composite_forward(*x)[0]))
