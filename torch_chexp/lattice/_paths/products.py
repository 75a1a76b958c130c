"""Products and traces along paths."""

from collections.abc import Sequence

from torch import Tensor

from ..._runtime import checks, traceable
from ...linalg._parts import real_part
from .._fields import Group, Lattice
from .._fields.arguments import for_caller
from .._fields.weights import beside_fields, read_weight
from .._stencil import Expression, Links, Numbers, formula
from .arguments import CheckedPath, Path, read_loops, read_paths


def rectangle(mu: int, length: int, nu: int, height: int) -> CheckedPath:
    return [(mu, length), (nu, height), (mu, -length), (nu, -height)]


@formula("sums(Links U, list groups, float scale) -> Matrices", channels=lambda U, x, _: len(x))
def sums_of_paths(U: Links, groups: list[list[Path]], scale: float) -> list[Expression]:
    return [total if scale == 1 else scale * total for total in U.sums_along(groups)]


@formula("traces(Links U, list loops) -> Numbers", channels=lambda U, loops: len(loops))
def traces_of_loops(U: Links, loops: list[Path]) -> list[Expression]:
    return [1 / U.n * trace for trace in U.traces(loops)]


@formula("weighted_paths(Links U, Weights w, list paths) -> Matrices", channels=lambda U, w, _: w)
def _weighted_paths(U: Links, weights: list[Numbers], paths: list[Path]) -> Expression:
    return Expression.sum(w * T for w, T in zip(weights, U.along(paths), strict=True))


@traceable
def path_products(
    U: Tensor, paths: Sequence[Path], link_dim: int = -3, *, weight: Tensor | None = None
) -> Tensor:
    """The product T_p(x) of the links along each path p, from each site x, or sums of those.

    Args:
        U: A real or complex field, of shape (*batch, *sites, d, N, N).
        paths: Each is a sequence of (mu, steps). A step back from y contributes U_mu(y - mu)^H,
            and the empty path gives the identity.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        weight: Real or complex, of shape (*batch, out_channels, P). Its batch axes broadcast with
            those of `U`, and it gets a gradient. With it, the P products are never stored.

    Returns:
        Matrices in the layout of `U`, with an axis over the paths in place of the directions. With
        `weight`, channel o is the sum of weight[..., o, p] T_p. They are real if all input is.
    """
    function = "lattice.path_products"
    is_real = isinstance(U, Tensor) and U.is_floating_point()
    links = checks.as_complex(checks.floating(function, U)) if is_real else U
    lattice = Lattice(function, links, link_dim, group=Group.U, paths=paths, weight=weight)
    checked = read_paths(function, paths, lattice.d)
    if weight is None:
        products = sums_of_paths(lattice.links, [[path] for path in checked], 1)
    else:
        weight = read_weight(function, weight, (len(checked),), links.device)
        is_real = is_real and not weight.is_complex()
        (field,), weight = beside_fields(
            function, lattice.split, [lattice.links], lattice.batch, weight[..., None]
        )
        products = _weighted_paths(field, weight, checked)
    if is_real:
        return for_caller(products.map(real_part), lattice.split, U.dtype)
    return lattice.result(products)


@traceable
def loop_traces(U: Tensor, loops: Sequence[Path], link_dim: int = -3) -> Tensor:
    """tr T_p(x) / N for each loop p and site x, with the T_p of `path_products`.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        loops: Paths that close, perhaps by winding around the lattice.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Complex values, of shape (*batch, *sites, loops), or with the loops where `link_dim` says.
    """
    lattice = Lattice("lattice.loop_traces", U, link_dim, group=Group.U, loops=loops)
    return lattice.result(traces_of_loops(lattice.links, read_loops(lattice, loops)))
