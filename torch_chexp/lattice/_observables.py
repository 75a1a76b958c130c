"""Staples, the action and other observables."""

import math

from torch import Tensor

from .._runtime import checks
from .._runtime.operators import number_for
from .._runtime.tracing import traceable
from . import _action, _clover, _improved_action, _staples
from ._field import Field
from ._halos import NEIGHBOURS
from ._loops import staple_paths, sums_of_paths
from ._path_arguments import direction_of
from ._split import BY_BATCH


@traceable
def staples(
    U: Tensor, link_dim: int = -3, *, direction: int | None = None, summed: bool = True
) -> Tensor:
    """The sum C of the 2 (d - 1) three-link paths from x to x + mu. C U^H sums plaquettes.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.
        direction: The only mu to compute, if any. Negative ones count from the last.
        summed: Whether to add the staples of a link.

    Returns:
        The field C, with the shape and dtype of `U`. With `direction` it lacks the axis of mu.
        Unless `summed`, an axis over the staples follows that or takes its place: the other
        directions nu ascending, and for each the staple above before the one below.
    """
    field = Field(
        "lattice.staples", U, link_dim, needs_su=False, direction=direction, summed=summed
    )
    links, d, axis = field.links, field.d, field.links.ndim + field.link_dim
    if direction is None and summed:
        given = links, field.real("1", 1.0), field.link_dim
        return field.result(field.halos(NEIGHBOURS).around(_staples.uniform_staples, *given))
    directions = range(d) if direction is None else [direction_of(field, direction)]
    paths = [path for mu in directions for path in staple_paths(mu, d)]
    C = sums_of_paths(field, [paths] if summed else [[path] for path in paths])
    sizes = [d] * (direction is None) + [2 * d - 2] * (not summed)
    layout = d + 2 + len(sizes), 2 + len(sizes) * (field.link_dim == -3)
    return field.result(C.view(*C.shape[:axis], *sizes, *C.shape[axis + 1 :]), layout)


@traceable
def plaquette(U: Tensor, link_dim: int = -3) -> Tensor:
    """The mean of Re tr P / N over all plaquettes P.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Real values, of shape (*batch).
    """
    field = Field("lattice.plaquette", U, link_dim, needs_su=False)
    count = math.prod(field.extents) * (field.d * (field.d - 1) // 2)
    deficit = _action.plaquette_deficit(field.links, field.link_dim, split=field.split.sites)
    return field.split.joined(1 - field.split.summed(deficit) / (count * field.n), BY_BATCH)


@traceable
def wilson_action(U: Tensor, beta: float | Tensor, link_dim: int = -3) -> Tensor:
    """beta times the sum of 1 - Re tr P / N over all plaquettes P.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        beta: A real number, or a tensor with one for each batch entry.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Real values, of shape (*batch).
    """
    field = Field("lattice.wilson_action", U, link_dim, needs_su=False, beta=beta)
    return _wilson_action(field, beta)


def _wilson_action(field: Field, beta: float | Tensor) -> Tensor:
    # Under torch.jit.trace N is a tensor, and a number over it would be in single precision.
    plain = type(beta) in (float, int) and isinstance(field.n, int)
    coupling = (beta if plain else field.number("beta", beta)) / field.n
    return field.total(_action.action(field.links, coupling, field.link_dim, field.split.sites))


@traceable
def gauge_action(
    U: Tensor, beta: float | Tensor, c1: float | Tensor = 0.0, link_dim: int = -3
) -> Tensor:
    """beta [(1 - 8 c1) sum_P + c1 sum_R] (1 - Re tr / N), over plaquettes and 2 x 1 rectangles.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        beta: A real number, or a tensor with one for each batch entry.
        c1: Likewise. It is 0 for Wilson's action, -1/12 for Symanzik's at tree level, -0.331 for
            Iwasaki's and -1.4088 for DBW2.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Real values, of shape (*batch).
    """
    field = Field("lattice.gauge_action", U, link_dim, needs_su=False, beta=beta, c1=c1)
    if isinstance(c1, (float, int)) and c1 == 0:
        return _wilson_action(field, beta)
    coupling, weight = field.number("beta", beta) / field.n, field.number("c1", c1)
    where = field.link_dim, field.split.sites
    return field.total(_improved_action.action(field.links, coupling, weight, *where))


def _clover_square(field: Field, *, dual: bool, over: float) -> Tensor:
    square = _clover.square(field.links, dual, field.link_dim, split=field.split.sites)
    return field.total(square / number_for(square, over))


@traceable
def energy_density(U: Tensor, link_dim: int = -3) -> Tensor:
    """The site mean of -sum_{mu < nu} tr F^2, with the clover field strength F.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Real values, of shape (*batch).
    """
    field = Field("lattice.energy_density", U, link_dim)
    return _clover_square(field, dual=False, over=math.prod(field.extents))


@traceable
def topological_charge(U: Tensor, link_dim: int = -3) -> Tensor:
    """-1 / (4 pi^2) sum_x tr(F01 F23 - F02 F13 + F03 F12), with the clover F. Needs d = 4.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Real values, of shape (*batch).
    """
    field = Field("lattice.topological_charge", U, link_dim)
    if field.d != 4:
        raise checks.DomainError(
            f"{field.function}: the field has d = {field.d}; pass a four-dimensional one"
        )
    return _clover_square(field, dual=True, over=8 * math.pi**2)
