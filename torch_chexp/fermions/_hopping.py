"""Wilson's hopping term by itself, on links that are read where they lie."""

from torch import Tensor

from .._runtime import traceable
from ..lattice._fields import Group, Lattice
from ._operators import no_site_term
from ._padding import Padding
from ._phases import Given, Phases
from ._spinors import Spinors, recognisable, require_spins


@traceable
def hopping(U: Tensor, psi: Tensor, *, phases: Given = None, link_dim: int = -3) -> Tensor:
    """The sum over mu of (1 - g_mu) U_mu(x) psi(x + mu) + (1 + g_mu) U_mu(x - mu)^H psi(x - mu).

    Args:
        U: A complex field with d = 4 or 2, of shape (*batch, *sites, d, N, N).
        psi: Spinors, of shape (*batch, *sites, d, N). Batch axes broadcast, and dtypes promote.
        phases: d numbers of modulus one, for psi(x + L_mu) = phases[mu] psi(x). By default they are
            1, but -1 in the last direction.
        link_dim: The axis of the directions in `U`, which may also stand just before the sites.

    Returns:
        Spinors, with the broadcast shape.
    """
    function = "fermions.hopping"
    lattice = Lattice(
        function, U, link_dim, group=Group.U, beside=recognisable(psi), psi=psi, phases=phases
    )
    require_spins(lattice)
    boundary, trailing = Phases(lattice, phases), lattice.layout.trailing_axes()
    spinors = Spinors(function, "psi", psi, lattice, lattice.links.tensor, trailing)
    split, signs = spinors.split, boundary.antiperiodic
    links = lattice.links.like(split.part(lattice.links.tensor, trailing)).sites_first
    links = links if links.dtype == spinors.working else links.to(spinors.working)
    if signs is None or (signs and split.sites):
        links, signs = boundary.folded(links, split), 0
    padding, x = Padding(split.sites, lattice.d), spinors.beside(links)
    links = padding.links(links)
    return spinors.result(padding.apply(links, x, no_site_term(links), 1.0, False, signs))
