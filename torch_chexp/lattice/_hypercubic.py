"""Hypercubic smearing: HEX (Capitani, Duerr and Hoelbling, hep-lat/0607006) and nHYP (Hasenfratz,
Hoffmann and Schaefer, hep-lat/0702028).

Level k = 0, 1, 2 makes link mu with k further directions excluded, from the mean M of its 2 (3 - k)
staples in the other directions nu. Those are of links of level k + 1, and level 3 is U.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._functions.polar import unitary_factor
from .._runtime import checks
from .._runtime.tracing import traceable
from ..su import _stout_link
from ._field import Field, fits
from ._halos import NEIGHBOURS
from ._paths.operator import path_sums

# (field, U, the alpha of each level on a last axis) -> U smeared once
_Step = Callable[[Field, Tensor, list[Tensor]], Tensor]


def _weights(field: Field, *numbers: Tensor) -> Tensor:
    joined = checks.as_complex(torch.cat(numbers, numbers[0].ndim - 1))
    return joined[..., None, :, None].expand(*field.own_batch, 1, len(numbers), 1)


def _hex_step(field: Field, U: Tensor, alphas: list[Tensor]) -> Tensor:
    axis, V = U.ndim + field.link_dim, U
    thrice = torch.stack([U] * 3, axis + 1).flatten(axis, axis + 1)  # as inner levels have each mu
    for level in (2, 1, 0):
        weights = _weights(field, alphas[level] / (6 - 2 * level))
        C = path_sums(f'["hex",{level}]', (V, weights), 4, field.link_dim)[0]
        V = _stout_link.smear(C, thrice if level else U)
    return V


def _nhyp_step(field: Field, U: Tensor, alphas: list[Tensor]) -> Tensor:
    V = U
    for level in (2, 1, 0):
        weights = _weights(field, alphas[level] / (6 - 2 * level), 1 - alphas[level])
        V = unitary_factor(path_sums(f'["nhyp",{level}]', (V, weights, U), 4, field.link_dim)[0])
    return V


def _smear(field: Field, alphas: Sequence[float] | Tensor, steps: int, step: _Step) -> Tensor:
    checks.count(field.function, "steps", steps, least=0)
    if field.d != 4:
        raise checks.DomainError(
            f"{field.function}: the field has d = {field.d}; pass a four-dimensional one, or use "
            "stout_smear"
        )
    given = field.real("alphas", alphas)
    if given.shape[-1:] != (3,) or not fits(given.shape[:-1], field.batch):
        raise checks.DomainError(
            f"{field.function}: alphas has shape {tuple(given.shape)}; pass three numbers, the "
            "outermost level first, or three for each batch entry"
        )
    given = field.split.part(given, (1, None))
    U, by_level = field.links, [given.narrow(given.ndim - 1, k, 1) for k in range(3)]
    halos = field.halos(NEIGHBOURS)  # all three levels stay within the hypercubes at a link
    for _ in range(steps):
        U = halos.inside(step(field, halos.padded(U), by_level))
    return field.result(U if steps else U.clone())


@traceable
def hex_smear(
    U: Tensor,
    alphas: Sequence[float] | Tensor = (0.95, 0.76, 0.38),
    steps: int = 1,
    link_dim: int = -3,
) -> Tensor:
    """Hypercubic smearing, whose levels each take exp(P(alpha M U^H)) U for the mean staple M.

    Args:
        U: A complex field with d = 4, of shape (*batch, *sites, 4, N, N).
        alphas: Three real numbers, the outermost level first, or a tensor (*batch, 3). Tensors get
            gradients.
        steps: How often to smear.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field, with the shape and dtype of `U`.
    """
    field = Field("lattice.hex_smear", U, link_dim, alphas=alphas, steps=steps)
    return _smear(field, alphas, steps, _hex_step)


@traceable
def nhyp_smear(
    U: Tensor,
    alphas: Sequence[float] | Tensor = (0.75, 0.6, 0.3),
    steps: int = 1,
    link_dim: int = -3,
) -> Tensor:
    """Hypercubic smearing, whose levels each take the unitary factor of (1 - alpha) U + alpha M.

    Args:
        U: A complex field with d = 4, of shape (*batch, *sites, 4, N, N).
        alphas: Three real numbers, the outermost level first, or a tensor (*batch, 3). Tensors get
            gradients.
        steps: How often to smear.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field in U(N), with the shape and dtype of `U`. A sum of zero, as on an open
        boundary, stays zero. Any other singular sum has no unitary factor, and gives NaN.
    """
    field = Field("lattice.nhyp_smear", U, link_dim, needs_su=False, alphas=alphas, steps=steps)
    return _smear(field, alphas, steps, _nhyp_step)
