"""The action with rectangles, and its force."""

from itertools import chain, permutations

import torch
from torch import Tensor

from ..._runtime import checks, traceable
from ...linalg._parts import real_part
from .._fields import Boundary, Field, FieldOperator, Group, Lattice, plane_count, site_sum, slices
from .._stencil import Expression, Links, Numbers, deficit, formula, overlap
from . import wilson
from .hand_over import can_hand_over, handing_over
from .loops import staple_pair


def _staples(U: Links) -> dict[tuple[int, int], list[Expression]]:
    planes = permutations(range(len(U)), 2)
    return {(mu, nu): [x.shared() for x in staple_pair(U[mu], U[nu], mu, nu)] for mu, nu in planes}


def loop_deficits(U: Links) -> list[Expression]:
    """N - tr over plaquettes, and over rectangles, which belong to the link across them."""
    # The staple above closes a plaquette, and a link's two staples make a rectangle.
    staples = _staples(U)
    plaquettes = (deficit(above, U[mu]) for (mu, nu), (above, _) in staples.items() if mu < nu)
    return [Expression.sum(plaquettes), Expression.sum(deficit(*x) for x in staples.values())]


def _force(U: Links, w: list[Numbers]) -> list[Expression]:
    """The gradient of Re tr over those two, with a weight for each."""
    staples = _staples(U)
    long = U.gradient_of(Expression.sum(overlap(*pair) for pair in staples.values()))
    by_link = [[x for (mu, _), x in staples.items() if mu == k] for k in range(len(U))]
    short = [Expression.sum(chain(*pairs)) for pairs in by_link]
    return [w[0] * a + w[1] * b for a, b in zip(short, long)]


_deficits = formula("deficits(Links U) -> Totals", channels=lambda U: 2)(loop_deficits)
_improved_staples = formula("improved_staples(Links U, Reals w) -> Links")(_force)


@formula("deficits_and_staples(Links U, Reals w) -> (Totals, Links)", channels=lambda U, _: (2, U))
def _both(U: Links, w: list[Numbers]) -> tuple[list[Expression], list[Expression]]:
    return loop_deficits(U), _force(U, w)


def _weights(factor: Tensor, c1: Tensor) -> Tensor:
    pair = factor * (1 - 8 * c1), factor * c1
    return torch.stack(pair, pair[0].ndim)


def improved_staples(U: Field, factor: Tensor, c1: Tensor) -> Field:
    """`factor` times the gradient of (1 - 8 c1) sum_P Re tr + c1 sum_R Re tr."""
    return _improved_staples(U, _weights(factor, c1))


@formula("loop_terms(Links U) -> Numbers", channels=lambda U: plane_count(U) + 2 + (U > 2))
def _terms(U: Links) -> list[Expression]:
    """N - tr P for each plane. Then the sums of N - tr R over the rectangles whose short side lies
    along the last direction, whose long side does, and over any others."""
    staples, last = _staples(U), len(U) - 1
    kinds: list[list[Expression]] = [[], [], []]
    for (mu, nu), pair in staples.items():
        kinds[0 if mu == last else 1 if nu == last else 2].append(deficit(*pair))
    plaquettes = [deficit(above, U[mu]) for (mu, nu), (above, _) in staples.items() if mu < nu]
    return plaquettes + [Expression.sum(x) for x in kinds if x]


_terms_gradient = _terms.gradient(0)


def _table(weights: Field, rectangles: Tensor, factor: Tensor, c1: Tensor) -> Field:
    """The weights of `_terms`, from those of the plaquettes and of the three kinds."""
    axis = weights.tensor.ndim + weights.layout.channel_axis
    own = weights.like(rectangles.narrow(axis, 0, 2 + (weights.d > 2)))
    parts = weights.scaled(factor * (1 - 8 * c1)), own.scaled(factor * c1)
    return weights.like(torch.cat([x.tensor for x in parts], axis))


def weighted_improved_staples(
    U: Field, factor: Tensor, c1: Tensor, weights: Field, link_factors: Field
) -> Field:
    """As `improved_staples`, for the tables of a `Boundary`. Spatial rectangles weigh as much as
    the cell of a spatial link, and those that leave the lattice vanish with its zero links."""
    cells = 1 / link_factors.channel(0)
    rectangles = link_factors.of_channels([torch.ones_like(cells)] * 2 + [cells]).tensor
    return _terms_gradient(U, _table(weights, rectangles, -factor, c1).map(checks.as_complex))


def _open_action(ends: Boundary, coupling: Tensor, c1: Tensor) -> Tensor:
    rectangles = ends.as_field(ends.by_slice([(1.0, 0.0), (0.0, 0.0), (0.5, 0.5)]), 3)
    table = _table(ends.plaquettes(), rectangles.tensor, coupling, c1)
    terms = real_part(_terms(ends.links(weightless=True)).tensor) * table.tensor
    return site_sum(terms, table.d + 3).to(terms.dtype)


def _value(deficits: Tensor, coupling: Tensor, c1: Tensor) -> Tensor:
    plaquettes, _, rectangles, _ = slices(torch.view_as_real(deficits).flatten(-2), -1)
    return coupling * (plaquettes + c1 * (rectangles - 8 * plaquettes))


def _value_and_gradient(U: Field, coupling: Tensor, c1: Tensor) -> tuple[Tensor, Field]:
    deficits, gradient = _both(U, _weights(-coupling, c1))
    return _value(deficits, coupling, c1), gradient


_with_gradient = FieldOperator(
    "gauge_action(Links U, number coupling, number c1) -> (Real value, Links cache)",
    _value_and_gradient,
    derivative=handing_over(lambda call, weight: improved_staples(call.U, weight, call.c1)),
    eager_only=True,
)


@traceable
def gauge_action(
    U: Tensor,
    beta: float | Tensor,
    c1: float | Tensor = 0.0,
    link_dim: int = -3,
    *,
    boundary: str = "periodic",
) -> Tensor:
    """beta [(1 - 8 c1) sum_P + c1 sum_R] (1 - Re tr / N), over plaquettes and 2 x 1 rectangles.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        beta: A real number, or a tensor with one for each batch entry.
        c1: Likewise. It is 0 for Wilson's action, -1/12 for Symanzik's at tree level, -0.331 for
            Iwasaki's and -1.4088 for DBW2.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        boundary: "periodic", or "open" in the last direction. Then loops that leave the last slice
            are left out, and spatial ones of the first and last slice weigh 1/2.

    Returns:
        Real values, of shape (*batch).
    """
    lattice = Lattice(
        "lattice.gauge_action", U, link_dim, group=Group.U, beta=beta, c1=c1, boundary=boundary
    )
    if isinstance(c1, (float, int)) and c1 == 0:
        return wilson.action(lattice, beta, boundary)
    coupling, weight = lattice.number("beta", beta) / lattice.n, lattice.number("c1", c1)
    if (ends := Boundary(lattice, boundary)).is_open:
        return lattice.total(_open_action(ends, coupling, weight))
    if not can_hand_over(lattice.links, coupling, weight):
        return lattice.total(_value(_deficits(lattice.links), coupling, weight))
    # As a constant, the caller's tensor would be out of reach of autograd's check for changes.
    value = _with_gradient(lattice.links, coupling, weight.clone(), without_cache=True)
    return lattice.total(value)
