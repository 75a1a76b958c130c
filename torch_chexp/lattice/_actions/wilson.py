"""The sum over plaquettes, which is the Wilson action."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._runtime import Call, Launches, Rules, native, number_for, traceable
from ...linalg._parts import real_part
from .._fields import (
    BY_BATCH,
    Boundary,
    Field,
    FieldOperator,
    Group,
    Kind,
    Lattice,
    Shape,
    plane_count,
)
from .._stencil import Stencil
from .hand_over import can_hand_over, handed_over, handing_over, is_eager
from .loops import halos_for_staples, plaquette_deficits
from .staples import uniform_staples, uniform_weights
from .weighted import weighted_traces

_BY_SITE = plaquette_deficits.by_site()


def _composite_deficit(U: Field) -> Tensor:
    total = real_part(plaquette_deficits(U))
    return total.reshape(total.shape[:-1])


def _fill_deficit(U: Field, result: Tensor) -> None:
    stencil = Stencil.around(U, halos_for_staples(U))
    stencil.run("plaquette_deficit", factor=1.0, out_deficit=(by_site := stencil.real_by_site()))
    stencil.total(by_site, result)


def _fill_action(
    U: Field, coupling: float | Tensor, value: Tensor, gradient: Field | None = None
) -> None:
    """On a GPU the kernel applies the coupling, and the sum keeps the precision of the links. That
    saves two launches, and torch adds in a tree there, so that the error stays at a few eps."""
    stencil = Stencil.around(U, halos_for_staples(U))
    by_site, is_number = stencil.real_by_site(), not isinstance(coupling, Tensor)
    scales = not (native.is_for_cpu(by_site) or U.layout.split)
    factor: Any = coupling if scales else 1.0
    if isinstance(factor, Tensor):
        factor = stencil.everywhere(factor.expand(U.batch))
    if gradient:
        weights: Any = -coupling
        weights = weights if is_number else stencil.everywhere(uniform_weights(U, weights))
        stencil.run(
            "staples", weights=weights, factor=factor, out_staples=gradient, out_deficit=by_site
        )
    else:
        stencil.run("plaquette_deficit", factor=factor, out_deficit=by_site)
    stencil.total(by_site, value, in_double=not scales)
    if not scales:
        value.mul_(coupling)


def _portable_with_gradient(U: Field, coupling: float | Tensor) -> tuple[Tensor, Field]:
    value = _composite_deficit(U)
    weight = torch.ones_like(value) * -coupling
    return value * coupling, uniform_staples(halos_for_staples(U).padded(U), weight)


def _block_vjp(call: Call, g: Tensor) -> tuple[Field | Tensor]:
    if torch.is_grad_enabled():
        return (uniform_staples(call.U, -g),)
    inside = halos_for_staples(call.U).view_inside(call.cache).tensor
    if (gradient := handed_over(call, inside, g)) is not None:
        return (gradient,)
    parts = torch.view_as_real(inside)
    return (torch.view_as_complex(parts * g[(..., *[None] * (parts.ndim - g.ndim))]),)


# The cache is the gradient, whose halos are undefined.
_block_forward = FieldOperator(
    "plaquette_deficit_forward(Links U) -> (Real value, Padded cache)",
    Launches(lambda U, *results: _fill_action(U, 1.0, *results), "staples"),
    portable=lambda U: _portable_with_gradient(U, 1.0),
    derivative=Rules(
        _block_vjp, has_cache=True, composite=lambda U: (_composite_deficit(U), U.detach())
    ),
    blocks="only",
    shapes={"Padded": Shape(lambda U, *_: halos_for_staples(U).shape(U, padded=True), Kind.LINKS)},
)
# The sum of N - Re tr P over all plaquettes. The sum over a block is given the gradient of that
# over the lattice, so the ranks' sums must be added.
_deficit = FieldOperator(
    "plaquette_deficit(Links U) -> Real total",
    Launches(_fill_deficit, "plaquette_deficit"),
    portable=_composite_deficit,
    derivative=Rules(lambda call, g: (uniform_staples(call.U, -g),)),
    blocks=True,
    block_derivative=_block_forward,
)
# Those of the plaquettes that start at each site, without derivatives.
deficits_by_site = FieldOperator(
    "deficits_by_site(Links U) -> SiteReal deficits",
    Launches(
        lambda U, x: Stencil(U).run("plaquette_deficit", factor=1.0, out_deficit=x),
        "plaquette_deficit",
    ),
    portable=lambda U: _BY_SITE(U).channel(0)[..., 0, 0].real,
    eager_only=True,
)


_with_gradient = FieldOperator(
    "wilson_action(Links U, number coupling) -> (Real value, Links cache)",
    Launches(_fill_action, "staples"),
    portable=_portable_with_gradient,
    derivative=handing_over(lambda call, weight: uniform_staples(call.U, weight)),
    eager_only=True,
)

# The same bits without a gradient.
_action = FieldOperator(
    "wilson_action_value(Links U, number coupling) -> Real value",
    Launches(_fill_action, "plaquette_deficit"),
    portable=lambda U, coupling: _composite_deficit(U) * coupling,
    eager_only=True,
)


def action(lattice: Lattice, beta: float | Tensor, boundary: str, weights: Any = None) -> Tensor:
    if boundary != "periodic" or weights is not None:
        ends = Boundary(lattice, boundary)
        table = ends.plaquettes(weights, lattice.number("beta", beta) / -lattice.n)
        return lattice.total(weighted_traces(ends.links(weightless=True), table))
    # Under torch.jit.trace N is a tensor, and a number over it would be in single precision.
    is_plain = type(beta) in (float, int) and isinstance(lattice.n, int)
    U, coupling = lattice.links, (beta if is_plain else lattice.number("beta", beta)) / lattice.n
    constants = [coupling] if isinstance(coupling, Tensor) else []
    if can_hand_over(U, *constants):
        return lattice.total(_with_gradient(U, coupling, without_cache=True))
    if is_eager(U, *constants):
        return lattice.total(_action(U, coupling))
    deficit = _deficit(U)
    return lattice.total(deficit * number_for(deficit, coupling))


@traceable
def plaquette(U: Tensor, link_dim: int = -3, *, boundary: str = "periodic") -> Tensor:
    """The mean of Re tr P / N over all plaquettes P.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.
        boundary: With "open", the mean has the weights of `wilson_action`.

    Returns:
        Real values, of shape (*batch).
    """
    lattice = Lattice("lattice.plaquette", U, link_dim, group=Group.U, boundary=boundary)
    ends, (*space, slices) = Boundary(lattice, boundary), lattice.extents
    count = math.prod(space) * (slices - int(ends.is_open)) * plane_count(lattice.d)
    if ends.is_open:
        share = -weighted_traces(ends.links(weightless=True), ends.plaquettes())
    else:
        share = _deficit(lattice.links)
    deficit = lattice.split.summed(share)
    return lattice.split.joined(1 - deficit / (count * lattice.n), BY_BATCH)


@traceable
def wilson_action(
    U: Tensor,
    beta: float | Tensor,
    link_dim: int = -3,
    *,
    weights: Any = None,
    boundary: str = "periodic",
) -> Tensor:
    """beta times the sum of 1 - Re tr P / N over all plaquettes P.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        beta: A real number, or a tensor with one for each batch entry.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        weights: A real factor for each plaquette, which belongs to its lowest corner. They
            broadcast to the shape of `loop_traces` for the planes (0, 1), (0, 2), ...
            (d - 2, d - 1), and get a gradient.
        boundary: "periodic", or "open" in the last direction. Then the links that leave the last
            slice play no part, and spatial plaquettes of the first and last slice weigh 1/2.

    Returns:
        Real values, of shape (*batch).
    """
    given = {"beta": beta, "boundary": boundary, "weights": weights}
    return action(Lattice("lattice.wilson_action", U, link_dim, group=Group.U, **given), **given)
