"""The operator A + factor hopping(U), and its gradients in U and in the packed site term A.

It is linear in the spinor, and in (U, A) together. So all its derivatives, and those of its
gradients, are made of these three operators. They take whole lattices or padded blocks, links
U[*batch, *sites, mu, N, N], and spinors [*batch, source, *sites, spin, colour].
"""

from typing import Any

import torch
from torch import Tensor

from .._runtime import REAL, Call, Kind, Launches, Operator, Rules, checks
from . import _launches as launches
from . import _packing as packing
from ._launches import Hops, by_site, readable


def _length_of_axis(x: Tensor, axis: int, operator: str) -> int:
    """d, as a plain int also where sizes are symbolic."""
    length = x.shape[axis] if x.ndim > 2 else 0
    d = 4 if length == 4 else 2 if length == 2 else 0
    if not d or x.ndim < d + 3 or not x.is_complex():
        raise checks.misfit(operator)
    return d


def dimension(U: Tensor) -> int:
    return _length_of_axis(U, -3, "wilson_dirac")


def _spinor_shape(U: Tensor, psi: Tensor, *_: Any) -> tuple[int, ...]:
    d = dimension(U)
    sources = psi.shape[-3 - d] if psi.ndim > U.ndim - 1 else -1
    return (*U.shape[: -3 - d], sources, *U.shape[-3 - d : -3], d, U.shape[-1])


def _site_shape(U: Tensor, _psi: Tensor, site: Tensor, *_: Any) -> tuple[int, ...]:
    size = site.shape[-1] if site.ndim else -1
    is_valid = (
        size == 0 or size == 1 or (size == packing.packed_size(U.shape[-1]) and dimension(U) == 4)
    )
    return (*U.shape[:-3], size if is_valid else -1)


KINDS = {"Spinors": Kind(_spinor_shape), "SiteTerm": Kind(_site_shape, REAL)}


def own_axes(U: Tensor, *_: Any) -> int:
    return dimension(U) + 3


def _fill(U: Tensor, psi: Tensor, site: Tensor, *args: Any) -> None:
    *options, result = args
    if psi.numel():
        d = dimension(U)
        psi, hops = (
            readable(by_site(psi, d), d),
            Hops(launches.readable(U, d, pays=False), *options),
        )
        site = launches.readable_site_term(site, U)
        launches.launch_dirac(by_site(result, d), psi, hops, site if site.numel() else None, psi)


def _portable(U: Tensor, psi: Tensor, site: Tensor, *options: Any) -> Tensor:
    d, result = dimension(U), psi.new_empty(psi.shape)
    psi = by_site(psi, d)
    launches.portable_dirac(by_site(result, d), psi, Hops(U, *options), site, psi)
    return result


def _options(call: Call, *, transposed: bool = False) -> tuple[float, bool, int]:
    return call.factor, call.adjoint != transposed, call.antiperiodic


def gradients(
    call: Call, U: Tensor, site: Tensor, chi: Tensor, psi: Tensor, *options: Any
) -> tuple[Tensor | None, Tensor | None]:
    """Those of Re <chi, D psi> in U and the site term, as far as the call needs them."""
    in_links = hopping_gradient(chi, psi, *options) if call.needs_grad("U") else None
    if not (call.needs_grad("site") and site.shape[-1]):
        return in_links, None
    if site.shape[-1] > 1:
        return in_links, site_gradient(chi, psi)
    products = torch.view_as_real(chi.resolve_conj()) * torch.view_as_real(psi.resolve_conj())
    return in_links, products.sum((-4 - dimension(U), -3, -2, -1))[..., None]


def _vjp(call: Call, G: Tensor) -> tuple[Tensor | None, ...]:
    in_links, in_site = gradients(call, call.U, call.site, G, call.psi, *_options(call))
    if not call.needs_grad("psi"):
        return in_links, None, in_site
    return in_links, dirac(call.U, G, call.site, *_options(call, transposed=True)), in_site


def add(a: Tensor, b: Tensor) -> Tensor:
    """Inductor may fail to add complex tensors whose last axis has length one."""
    return torch.view_as_complex(torch.view_as_real(a) + torch.view_as_real(b))


def _jvp(call: Call, dU: Tensor, dpsi: Tensor, dsite: Tensor) -> Tensor:
    options = _options(call)
    return add(dirac(dU, call.psi, dsite, *options), dirac(call.U, dpsi, call.site, *options))


# `antiperiodic` has a bit for each direction.
dirac: Operator = Operator(
    "wilson_dirac(Matrix U, Spinors psi, SiteTerm site, float factor, bool adjoint, "
    "int antiperiodic) -> Spinors result",
    Launches(_fill, "dirac"),
    portable=_portable,
    derivative=Rules(_vjp, _jvp),
    kinds=KINDS,
    own_axes=own_axes,
)


def _spins(chi: Tensor) -> int:
    return _length_of_axis(chi, -2, "hopping_gradient")


def _sites(chi: Tensor) -> tuple[int, ...]:
    d = _spins(chi)
    return (*chi.shape[: -3 - d], *chi.shape[-2 - d : -2])


def _fill_hopping_gradient(
    chi: Tensor, psi: Tensor, factor: float, adjoint: bool, antiperiodic: int, result: Tensor
) -> None:
    d, kernel = _spins(chi), "hopping_gradient"
    chi, psi = (readable(by_site(x, d), d, kernel) for x in (chi, psi))
    options = {"factor": factor, "adjoint": adjoint, "antiperiodic": antiperiodic}
    launches.launch(kernel, d, chi=chi, psi=psi, out_gradient=result, **options)


def _portable_hopping_gradient(chi: Tensor, psi: Tensor, *options: Any) -> Tensor:
    d = _spins(chi)
    return launches.portable_hopping_gradient(by_site(chi, d), by_site(psi, d), Hops(chi, *options))


def no_site_term(U: Tensor) -> Tensor:
    real = torch.float64 if U.dtype == torch.complex128 else torch.float32
    return U.new_empty((*U.shape[:-3], 0), dtype=real)


def _hopping_gradient_vjp(call: Call, W: Tensor) -> list[Tensor | None]:
    return [
        dirac(W, other, no_site_term(W), *_options(call, transposed=name == "psi"))
        if call.needs_grad(name)
        else None
        for name, other in (("chi", call.psi), ("psi", call.chi))
    ]


def _hopping_gradient_jvp(call: Call, dchi: Tensor, dpsi: Tensor) -> Tensor:
    options = _options(call)
    return add(
        hopping_gradient(dchi, call.psi, *options), hopping_gradient(call.chi, dpsi, *options)
    )


# That of Re <chi, factor hopping(U) psi>.
hopping_gradient: Operator = Operator(
    "hopping_gradient(Tensor chi, Same psi, float factor, bool adjoint, int antiperiodic) "
    "-> Links gradient",
    Launches(_fill_hopping_gradient, "hopping_gradient"),
    portable=_portable_hopping_gradient,
    derivative=Rules(_hopping_gradient_vjp, _hopping_gradient_jvp),
    kinds={
        "Same": Kind(),
        "Links": Kind(lambda chi, *_: (*_sites(chi), *chi.shape[-2:], chi.shape[-1])),
    },
    own_axes=lambda chi, *_: _spins(chi) + 3,
)


def _packed_shape(chi: Tensor, _psi: Tensor) -> tuple[int, ...]:
    if _spins(chi) != 4:
        raise checks.misfit("site_gradient")
    return (*_sites(chi), packing.packed_size(chi.shape[-1]))


def _fill_site_gradient(chi: Tensor, psi: Tensor, result: Tensor) -> None:
    chi, psi = (launches.with_plain_blocks(by_site(x, 4)) for x in (chi, psi))
    launches.launch("site_gradient", 4, chi=chi, psi=psi, out_gradient=result)


def _site_gradient_vjp(call: Call, W: Tensor) -> list[Tensor | None]:
    n = call.psi.shape[-1]
    zero = call.psi.new_zeros((4, n, n)).expand(*W.shape[:-1], 4, n, n)
    return [
        dirac(zero, other, W, 0.0, False, 0) if call.needs_grad(name) else None
        for name, other in (("chi", call.psi), ("psi", call.chi))
    ]


# That of Re <chi, A psi> in packed blocks.
site_gradient: Operator = Operator(
    "site_gradient(Tensor chi, Same psi) -> Packed gradient",
    Launches(_fill_site_gradient, "site_gradient"),
    portable=lambda chi, psi: packing.portable_gradient(by_site(chi, 4), by_site(psi, 4)),
    derivative=Rules(
        _site_gradient_vjp,
        lambda call, dchi, dpsi: site_gradient(dchi, call.psi) + site_gradient(call.chi, dpsi),
    ),
    kinds={"Same": Kind(), "Packed": Kind(_packed_shape, REAL)},
    own_axes=lambda *_: 7,
)
