"""The site term of Wilson and clover fermions."""

import math
from typing import Any

import torch
from torch import Tensor

from .._functions.exponential import general
from .._runtime import (
    checks,
    internals,
    is_number,
    number_for,
    traceable,
)
from ..lattice._fields import Group, Lattice
from ..lattice._observables.clover import clover_with_trace
from ._blocks import clover_blocks


def _number(lattice: Lattice, name: str, value: float | Tensor) -> Tensor:
    if lattice.split.mesh is None and hasattr(value, "placements"):
        raise checks.DomainError(
            f"{lattice.function}: {name} is a DTensor and U is not; pass {name}.full_tensor(), or "
            "make U a DTensor too"
        )
    return lattice.number(name, value)


def diagonal_of(lattice: Lattice, mass: float | Tensor) -> Tensor:
    """d + mass, for each of this rank's lattices."""
    value = _number(lattice, "mass", mass)
    return (value + number_for(value, lattice.d)).expand(lattice.links.batch)


def _refuse_a_pole(lattice: Lattice, mass: Any, diagonal: Tensor) -> None:
    """Where that would synchronise with a GPU, or cannot be done, the result is NaN."""
    if is_number(mass):
        is_singular = mass == -4
    elif torch.compiler.is_compiling() or lattice.split.mesh is not None:
        return
    else:
        is_singular = diagonal.is_cpu and internals.can_read_back(diagonal) and not diagonal.all()
    if is_singular:
        raise checks.DomainError(
            f"{lattice.function}: the exponential site term is singular at mass = -4, as it "
            "divides by 4 + mass; choose another mass"
        )


def site_blocks(
    lattice: Lattice, mass: float | Tensor, csw: float | Tensor, exponential: bool
) -> Tensor:
    """For this rank's block."""
    lattice.require_four_dimensions(", or leave out the clover term")
    diagonal = diagonal_of(lattice, mass)
    scale, zero = (
        _number(lattice, "csw", csw).clone().expand(diagonal.shape),
        torch.zeros_like(diagonal),
    )
    if not exponential:
        F = clover_with_trace(lattice.links).sites_first
        return clover_blocks(F, scale, torch.stack([diagonal, zero], -1))
    _refuse_a_pole(lattice, mass, diagonal)
    # As a logarithm in the exponent, the factor takes no pass of its own over the field.
    logarithm = torch.stack([diagonal.abs().log(), zero.masked_fill(diagonal < 0, math.pi)], -1)
    X = clover_blocks(clover_with_trace(lattice.links).sites_first, scale / diagonal, logarithm)
    return general.value.kernel(X, into=X) if internals.may_overwrite(X, (X,)) else general.value(X)


@traceable
def clover_term(
    U: Tensor,
    mass: float | Tensor,
    csw: float | Tensor,
    *,
    exponential: bool = False,
    link_dim: int = -3,
) -> Tensor:
    """The site term 4 + mass + csw S, with S = -(1/2) sum over mu < nu of g_mu g_nu F_mu,nu.

    F is `lattice.field_strength(U, traceless=False)`.

    Args:
        U: A complex field in four dimensions, of shape (*batch, *sites, 4, N, N).
        mass: The bare mass: a real number, or a tensor with one for each batch entry.
        csw: Likewise, the coefficient of Sheikholeslami and Wohlert.
        exponential: Whether the term is (4 + mass) exp(csw S / (4 + mass)) instead (Francis et al.,
            arXiv:1911.04533).
        link_dim: The axis of the directions in `U`, which may also stand just before the sites.

    Returns:
        Hermitian blocks, of shape (*batch, *sites, 2, 2 N, 2 N) whatever `link_dim` is. They are
        the two chiralities, with the index spin * N + colour.
    """
    given: dict[str, Any] = {"mass": mass, "csw": csw, "exponential": exponential}
    lattice = Lattice("fermions.clover_term", U, link_dim, group=Group.U, **given)
    blocks = checks.narrowed(site_blocks(lattice, mass, csw, bool(exponential)), lattice.dtype)
    return lattice.split.joined(blocks, (lattice.d + 3, 3))
