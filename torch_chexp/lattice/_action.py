"""The sum over plaquettes, which is the Wilson action. `link_dim` is negative here."""

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from .._runtime import checks, native
from .._runtime import torch_internals as internals
from .._runtime.autograd import Call, Rules, Signature, node
from .._runtime.operators import Operator, like_first, number_for
from .._runtime.waiting import FOR_RANKS
from ..linalg._products import inner, times
from ._field import shifted, site_sum
from ._halos import Halos, SplitOperator
from ._staples import uniform_staples
from ._stencil import Stencil, batch_of, field_axes


def _by_site(U: Tensor, link_dim: int) -> Tensor:
    u, d, n = U.unbind(link_dim), U.shape[link_dim], U.shape[-1]
    first, *others = (
        n - inner(times(u[mu], shifted(u[nu], mu, d)), times(u[nu], shifted(u[mu], nu, d)))
        for mu in range(d)
        for nu in range(mu)
    )
    return sum(others, first)


def _composite_deficit(U: Tensor, link_dim: int, split: str = "") -> Tensor:
    halos = Halos(split, link_dim)
    by_site = halos.inside(_by_site(halos.padded(U), link_dim), 0)
    return site_sum(by_site, U.shape[link_dim]).to(by_site.dtype)


def _deficit(U: Tensor, link_dim: int, split: str = "") -> Tensor:
    checks.agree("plaquette_deficit", U)
    if not native.supports(U, "plaquette_deficit"):
        return _composite_deficit(U, link_dim, split)
    stencil = Stencil.of_block(U, link_dim, split)
    by_site = stencil.real_by_site()
    stencil.run("plaquette_deficit", (stencil.links,), (by_site,))
    return stencil.total(by_site)


def deficits_by_site(U: Tensor, link_dim: int) -> Tensor:
    """Those of the plaquettes that start at each site, without derivatives."""
    if not native.supports(U, "plaquette_deficit"):
        return _by_site(U, link_dim)
    stencil = Stencil(U, link_dim)
    by_site = stencil.real_by_site()
    stencil.run("plaquette_deficit", (stencil.links,), (by_site,))
    return by_site


def _allocate(U: Tensor, link_dim: int, split: str = "") -> Tensor:
    return U.new_empty(batch_of(U, link_dim), dtype=U.dtype.to_real())


# The sum of N - Re tr P over all plaquettes. Its gradient is minus the staples. The sum over a
# block is given the gradient of that over the lattice, so the ranks' sums must be added.
plaquette_deficit = SplitOperator(
    "plaquette_deficit(Tensor U, int link_dim) -> Tensor", _deficit, _allocate, own_axes=field_axes
)
plaquette_deficit.on_whole.differentiate(
    Rules(
        lambda call, g: (uniform_staples(call.U, -g, call.link_dim),),
        composite=_composite_deficit,
    )
)


def _value_and_gradient(
    U: Tensor, coupling: float | Tensor, link_dim: int, split: str = ""
) -> tuple[Tensor, Tensor]:
    """The gradient keeps its halos."""
    stencil = Stencil.of_block(U, link_dim, split)
    gradient, by_site, d = like_first(stencil.padded), stencil.real_by_site(), stencil.d
    if isinstance(coupling, Tensor):
        weights = stencil.everywhere((-coupling)[..., None, None].expand(*U.shape[: -3 - d], d, d))
    else:
        weights = by_site.new_full((), -coupling).expand(*stencil.shape, d, d)
    stencil.run("staples", (stencil.links, weights), (stencil.field(gradient), by_site))
    return stencil.total(by_site) * coupling, gradient


def _block_with_gradient(U: Tensor, link_dim: int, split: str) -> tuple[Tensor, Tensor]:
    checks.agree("plaquette_deficit", U)
    if native.supports(U, "staples"):
        return _value_and_gradient(U, 1.0, link_dim, split)
    halos = Halos(split, link_dim)
    padded = halos.padded(U)
    value = site_sum(halos.inside(_by_site(padded, link_dim), 0), U.shape[link_dim])
    return value.to(U.real.dtype), uniform_staples(padded, -U.real.new_ones(()), link_dim)


def _block_vjp(call: Call, g: Tensor) -> tuple[Tensor]:
    halos = Halos(call.split, call.link_dim)
    if torch.is_grad_enabled():
        return (halos.around(uniform_staples, call.U, -g, call.link_dim),)
    inside = halos.view_inside(call.cache)
    if (gradient := handed_over(inside, g)) is not None:
        return (gradient,)
    parts = torch.view_as_real(inside)
    return (torch.view_as_complex(parts * g[(..., *[None] * (parts.ndim - g.ndim))]),)


# Ranks must send the same messages, so a block cannot choose its way as `action` does.
_block_forward = Operator(
    "split_plaquette_deficit_forward(Tensor U, int link_dim, str split) -> (Tensor, Tensor)",
    _block_with_gradient,
    lambda U, axis, split: (_allocate(U, axis), Halos(split, axis).new_padded(U)),
    waits=FOR_RANKS,
)
_block_forward.differentiate(
    Rules(
        _block_vjp,
        has_cache=True,
        composite=lambda U, *where: (_composite_deficit(U, *where), U.detach()),
    )
)
plaquette_deficit.on_block.differentiate_through(_block_forward)


def can_hand_over(kernel: str, U: Tensor, *constants: Tensor) -> bool:
    """Whether this is plain autograd, in U alone, and `kernel` can make the gradient."""
    return (
        not is_dynamo_compiling()
        and internals.can_skip_dispatcher((U, *constants))
        and U.requires_grad
        and torch.is_grad_enabled()
        and not any(x.requires_grad for x in constants)
        and native.supports(U, kernel)
    )


def handed_over(cache: Tensor, g: Tensor) -> Tensor | None:
    """g times the gradient that forward made, unless that product must be differentiable."""
    if torch.is_grad_enabled() or is_dynamo_compiling() or not internals.can_skip_dispatcher((g,)):
        return None
    gradient = cache.clone() if internals.graph_is_kept() else cache
    if not g.is_cpu or any(x != 1 for x in g.reshape(-1).tolist()):
        parts = torch.view_as_real(gradient)
        parts.mul_(g.reshape(*g.shape, *[1] * (parts.ndim - g.ndim)))
    return gradient


def _hand_over(call: Call, g: Tensor) -> tuple[Tensor]:
    if (gradient := handed_over(call.cache, g)) is None:
        gradient = uniform_staples(call.U, g * -call.coupling, call.link_dim)
    return (gradient,)


_record = node(
    Signature("wilson_action", ("U", "coupling", "link_dim"), tensors=1, results=2),
    Rules(_hand_over, has_cache=True),
    hide_cache=True,
)


def action(U: Tensor, coupling: float | Tensor, link_dim: int, split: str) -> Tensor:
    """`coupling` times `plaquette_deficit`.

    In plain autograd, the pass that makes the gradient gives the value too, with the same bits,
    and backward hands that gradient over. A graph of operators could only copy it.
    """
    constants = (coupling,) if isinstance(coupling, Tensor) else ()
    if not split and can_hand_over("staples", U, *constants):
        # The node keeps it as a constant, out of reach of autograd's check for later changes.
        constant = coupling.clone() if isinstance(coupling, Tensor) else coupling
        return _record(_value_and_gradient, U, constant, link_dim)
    deficit = plaquette_deficit(U, link_dim, split=split)
    return deficit * number_for(deficit, coupling)
