"""Tells a field's boundary in time from its links, since no format states it reliably."""

import torch
from torch import Tensor

from .._runtime import warn
from ..lattice._fields import Lattice

BOUNDARIES = "periodic", "open", "schroedinger"
_REMEDIES = {
    "open": 'it has open boundaries in time; pass boundary="open" to the functions of `lattice`, '
    "which otherwise take it as periodic, and here to silence this",
    "schroedinger": "it has the boundary values of the Schroedinger functional, which the "
    'functions of `lattice` do not support; pass boundary="schroedinger" here to silence this',
}


def _is_diagonal(U: Tensor) -> Tensor:
    return (torch.diag_embed(U.diagonal(0, -2, -1)) == U).flatten(-2).all(-1)


def objections(first: Tensor, last: Tensor) -> Tensor:
    """How many links of these slices [..., mu, N, N] speak against open boundaries, and how many
    against the Schroedinger functional.

    That fixes the spatial links of the first slice to constant diagonal ones. A cold or abelian
    field has those too, but then its other links are diagonal as well.
    """
    first, last = first.flatten(0, -4), last.flatten(0, -4)
    spatial = first[:, :3]
    is_fixed = _is_diagonal(spatial) & (spatial == spatial[:1]).flatten(-2).all(-1)
    against_fixed = (~is_fixed).sum() + _is_diagonal(first[:, 3]).sum()
    is_zero = (last == 0).flatten(-2).all(-1)
    return torch.stack([(~is_zero[:, 3]).sum() + is_zero.all(-1).sum(), against_fixed])


def verdict(counts: Tensor) -> str:
    against_open, against_fixed = counts.tolist()
    return "open" if not against_open else "periodic" if against_fixed else "schroedinger"


def warn_of_boundary(path: str, lattice: Lattice, expected: str | None) -> None:
    U, start = lattice.links.tensor, lattice.split.start(-1)
    first, last = (
        U[:, :, :, max(t - start, 0) : max(t - start + 1, 0)] for t in (0, lattice.extents[3] - 1)
    )
    found = verdict(lattice.split.summed(objections(first, last)))
    if found not in ("periodic", expected):
        warn(f"{lattice.function}: {path}: {_REMEDIES[found]}")
