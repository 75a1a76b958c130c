"""The topological charge of a U(1) field in two dimensions."""

import math

import torch
from torch import Tensor

from ..._runtime import internals, number_for
from ...linalg._parts import imaginary_part, real_part
from .._fields import Boundary, Lattice, site_sum
from .._paths.products import rectangle, traces_of_loops


def winding_number(lattice: Lattice, boundary: str, per_site: bool) -> Tensor:
    """The sum of the plaquettes' angles, each from -pi to pi, over 2 pi."""
    ends, U = Boundary(lattice, boundary, least=3), lattice.links
    U = ends.links(weightless=True) if internals.may_be_differentiated(U.tensor) else U
    P = traces_of_loops(U, [rectangle(0, 1, 1, 1)]).sites_first[..., 0, 0, 0]
    x, y = real_part(P), imaginary_part(P)
    # A plaquette that is zero, or left out, gets no angle and no gradient.
    is_void = (x == 0) & (y == 0)
    if ends.is_open:
        is_void = is_void | (ends.by_slice([(0.0, 0.0)])[:, 0] == 0)
    x, y = x.masked_fill(is_void, 1), y.masked_fill(is_void, 0)
    turns = (torch.atan2(y, x) + (x + y) * 0) / number_for(x, 2 * math.pi)  # NaN for an inf
    if per_site:
        return lattice.split.joined(turns, (lattice.d, 0))
    return lattice.total(site_sum(turns, lattice.d).to(turns.dtype))
