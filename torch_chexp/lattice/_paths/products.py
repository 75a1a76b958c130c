"""Products and traces along paths."""

from collections.abc import Sequence

from torch import Tensor

from ..._runtime import traceable
from .._fields import Group, Lattice
from .._stencil import Expression, Links, formula
from .arguments import CheckedPath, Path, read_loops, read_paths


def rectangle(mu: int, length: int, nu: int, height: int) -> CheckedPath:
    return [(mu, length), (nu, height), (mu, -length), (nu, -height)]


@formula("sums(Links U, list groups, float scale) -> Matrices", channels=lambda U, x, _: len(x))
def sums_of_paths(U: Links, groups: list[list[Path]], scale: float) -> list[Expression]:
    return [total if scale == 1 else scale * total for total in U.sums_along(groups)]


@formula("traces(Links U, list loops) -> Numbers", channels=lambda U, loops: len(loops))
def _traces(U: Links, loops: list[Path]) -> list[Expression]:
    return [1 / U.n * trace for trace in U.traces(loops)]


@traceable
def path_products(U: Tensor, paths: Sequence[Path], link_dim: int = -3) -> Tensor:
    """The product T_p(x) of the links along each path p, from each site x.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        paths: Each is a sequence of (mu, steps). A step back from y contributes U_mu(y - mu)^H,
            and the empty path gives the identity.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        Matrices in the layout of `U`, with an axis over the paths in place of the directions.
    """
    lattice = Lattice("lattice.path_products", U, link_dim, group=Group.U, paths=paths)
    groups = [[path] for path in read_paths(lattice.function, paths, lattice.d)]
    return lattice.result(sums_of_paths(lattice.links, groups, 1))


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
    return lattice.result(_traces(lattice.links, read_loops(lattice, loops)))
