"""The formulas that plans of format version 2 name."""

from ..lattice._actions.improved import loop_deficits
from ..lattice._smearing.hypercubic import links_of_level, staples_of
from ..lattice._stencil import Expression, Links, Numbers, formula

formula("site_deficits(Links U) -> Numbers", channels=lambda U: 2)(loop_deficits)


def _one_level(V: list[Expression], w: list[Numbers], level: int) -> list[Expression]:
    inner = dict(zip(links_of_level(level + 1), V, strict=True))
    return [w[0] * staples_of(link, inner) for link in links_of_level(level)]


def _channels(*args: int) -> int:
    return len(links_of_level(args[-1]))


formula("hex(Channels V, Reals w, int level) -> Matrices", channels=_channels)(_one_level)


@formula("nhyp(Channels V, Reals w, Links U, int level) -> Matrices", channels=_channels)
def _with_links(V: list[Expression], w: list[Numbers], U: Links, level: int) -> list[Expression]:
    return [C + w[1] * U[mu] for C, (mu, _) in zip(_one_level(V, w, level), links_of_level(level))]
