"""Launches the kernels on spinors, and has the hopping term in torch for the portable path.

Here the sites come first in all fields: spinors are [*batch, *sites, source, spin, colour].
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime import native
from .._runtime.native import Sites
from ..lattice._fields.scratch import sites_fastest
from ..linalg._portable import matmul
from . import _packing as packing
from ._gamma import times_gamma


def launch(kernel: str, d: int, margins: Sequence[int] = (), /, **named: Any) -> None:
    native.run_on_lattice(kernel, *native.in_order(kernel, named), (d, Sites.ALL, 0, None, margins))


def by_site(psi: Tensor, d: int) -> Tensor:
    """From an operator's [*batch, source, *sites, spin, colour]."""
    return psi.movedim(-3 - d, -3)


def with_plain_blocks(x: Tensor, axes: int = 2) -> Tensor:
    """The last axes are contiguous, and no view bit is set. What is expanded stays so."""
    (rows, columns), (down, across) = x.shape[-2:], x.stride()[-2:]
    is_plain = (columns < 2 or across == 1) and (axes == 1 or rows < 2 or down == columns)
    if is_plain and not (x.is_conj() or x.is_neg()):
        return x
    part = x[tuple(slice(None if stride else 1) for stride in x.stride()[:-axes])]
    return part.new_empty(part.shape).copy_(part).expand(x.shape)


def readable(x: Tensor, d: int, kernel: str = "dirac", *, pays: bool = True) -> Tensor:
    """Links or spinors, as that kernel reads them best, if a copy for that `pays`."""
    if not native.wants_sites_fastest(x, kernel):
        return with_plain_blocks(x)
    is_fastest = 1 in x.stride()[-3 - d : -3] and not (x.is_conj() or x.is_neg())
    if is_fastest:
        return x
    return sites_fastest(x, d).tensor if pays else with_plain_blocks(x)


def readable_site_term(site: Tensor, U: Tensor) -> Tensor:
    d = U.shape[-3]
    if site.shape[-1] < 2 or not native.wants_sites_fastest(U, "dirac"):
        return with_plain_blocks(site, axes=1)
    if 1 in site.stride()[-1 - d : -1] and not site.is_neg():
        return site
    return sites_fastest(site[..., None, None], d).tensor[..., 0, 0]


def as_kernels_read(U: Tensor, site: Tensor) -> tuple[Tensor, Tensor]:
    """Where that takes a copy, it is one that autograd records."""
    if not native.wants_sites_fastest(U, "dirac"):
        return with_plain_blocks(U), with_plain_blocks(site, axes=1)
    own, first = (-3, -2, -1), (0, 1, 2)
    links = U.movedim(own, first).contiguous().movedim(first, own)
    return links, site.movedim(-1, 0).contiguous().movedim(0, -1)


class Hops(NamedTuple):
    """The term factor hopping(links) psi; see csrc/kernels/fermions/dirac.h."""

    links: Tensor
    factor: float | Tensor  # a tensor has one number for each site
    adjoint: bool = False
    antiperiodic: int = 0
    # Between the two parities: the links at the sites of psi, and whether the result's are odd.
    behind: Tensor | None = None
    odd: bool = False


def launch_dirac(
    result: Tensor,
    psi: Tensor,
    hops: Hops | None,
    site: Tensor | None,
    local: Tensor,
    margins: Sequence[int] = (),
) -> None:
    """result = site local + hops psi, except in the margins. It must be none of the others."""
    named: dict[str, Any] = {}
    if hops:
        is_halved = hops.behind is not None
        named = hops._asdict() | {"halved": is_halved}
        named["behind"] = hops.behind if is_halved else hops.links
    if site is not None:
        named |= {"site": site, "local": local}
    launch("dirac", psi.shape[-2], margins, psi=psi, out_result=result, **named)


def _neighbour(x: Tensor, mu: int, step: int, d: int, hops: Hops) -> Tensor:
    """x[*batch, *sites, :, :, :] one step away."""
    moved = x.roll(-step, mu - d - 3)
    if hops.behind is not None and mu == d - 1:
        for rests in product((0, 1), repeat=d - 1):
            if (sum(rests) + hops.odd) % 2 != (step > 0):
                rows: Any = (..., *(slice(k, None, 2) for k in rests), *[slice(None)] * 4)
                moved[rows] = x[rows]
    return moved


def _across(psi: Tensor, mu: int, step: int, hops: Hops) -> Tensor:
    """The neighbour of a spinor, with its sign."""
    d = psi.shape[-2]
    moved = _neighbour(psi, mu, step, d, hops)
    if hops.antiperiodic >> mu & 1:
        moved.select(mu - d - 3, -1 if step > 0 else 0).neg_()
    return moved


def _projected(mu: int, sign: int, psi: Tensor) -> Tensor:
    return psi.add(times_gamma(mu, psi), alpha=sign)


def portable_hops(psi: Tensor, hops: Hops) -> Tensor:
    d, sign, total = psi.shape[-2], 1 if hops.adjoint else -1, torch.zeros_like(psi)
    for mu in range(d):
        ahead = hops.links[..., mu : mu + 1, :, :]
        behind = ahead if hops.behind is None else hops.behind[..., mu : mu + 1, :, :]
        for step, link in (1, ahead.mT), (-1, _neighbour(behind, mu, -1, d, hops).conj()):
            total += _projected(mu, sign * step, matmul(_across(psi, mu, step, hops), link))
    factor = hops.factor
    return total.mul_(factor[..., None, None, None] if isinstance(factor, Tensor) else factor)


def portable_dirac(
    result: Tensor,
    psi: Tensor,
    hops: Hops | None,
    site: Tensor | None,
    local: Tensor,
    margins: Sequence[int] = (),
) -> None:
    terms = [portable_hops(psi, hops)] if hops else []
    if site is not None and site.shape[-1]:
        terms.append(packing.portable_product(site, local))
    ends = zip(margins[::2], margins[1::2], result.shape[-3 - result.shape[-2] :])
    box: Any = (
        ...,
        *(slice(before, size - after) for before, after, size in ends),
        *[slice(None)] * 3,
    )
    result[box] = sum(terms[1:], terms[0])[box] if terms else 0


def portable_hopping_gradient(chi: Tensor, psi: Tensor, hops: Hops) -> Tensor:
    """It does not read the links."""
    sign, links = 1 if hops.adjoint else -1, []
    for mu in range(psi.shape[-2]):
        terms = [
            matmul(
                _projected(mu, s, a).flatten(-3, -2).mT,
                _across(b, mu, 1, hops).flatten(-3, -2).conj(),
            )
            for s, a, b in ((sign, chi, psi), (-sign, psi, chi))
        ]
        links.append(terms[0] + terms[1])
    return torch.stack(links, -3) * hops.factor
