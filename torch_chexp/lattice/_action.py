"""The sum over plaquettes, which is the Wilson action. `link_dim` is negative here."""

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from .._runtime import checks, native
from .._runtime import torch_internals as internals
from .._runtime.autograd import Call, Rules, Signature, node
from .._runtime.operators import Operator, like_first
from ..linalg._products import inner, times
from ._field import shifted, site_sum
from ._staples import uniform_staples
from ._stencil import Stencil, batch_of, field_axes


def _composite_deficit(U: Tensor, link_dim: int) -> Tensor:
    u, d, n = U.unbind(link_dim), U.shape[link_dim], U.shape[-1]
    first, *others = (
        n - inner(times(u[mu], shifted(u[nu], mu, d)), times(u[nu], shifted(u[mu], nu, d)))
        for mu in range(d)
        for nu in range(mu)
    )
    return site_sum(sum(others, first), d).to(first.dtype)


def _deficit(U: Tensor, link_dim: int) -> Tensor:
    checks.agree("plaquette_deficit", U)
    if not native.supports(U):
        return _composite_deficit(U, link_dim)
    stencil = Stencil(U, link_dim)
    by_site = stencil.real_by_site()
    stencil.run("plaquette_deficit", (stencil.links,), (by_site,))
    return checks.narrowed(site_sum(by_site, stencil.d), by_site.dtype)


# The sum of N - Re tr P over all plaquettes. Its gradient is minus the staples.
plaquette_deficit = Operator(
    "plaquette_deficit(Tensor U, int link_dim) -> Tensor",
    _deficit,
    lambda U, link_dim: U.new_empty(batch_of(U, link_dim), dtype=U.dtype.to_real()),
    own_axes=field_axes,
)
plaquette_deficit.differentiate(
    Rules(
        lambda call, g: (uniform_staples(call.U, -g, call.link_dim),),
        composite=_composite_deficit,
    )
)


def _value_and_gradient(
    U: Tensor, coupling: float | Tensor, link_dim: int
) -> tuple[Tensor, Tensor]:
    stencil, gradient = Stencil(U, link_dim), like_first(U)
    by_site, d = stencil.real_by_site(), stencil.d
    if isinstance(coupling, Tensor):
        weights = stencil.everywhere((-coupling)[..., None, None].expand(*U.shape[: -3 - d], d, d))
    else:
        weights = by_site.new_full((), -coupling).expand(*stencil.shape, d, d)
    stencil.run("staples", (stencil.links, weights), (stencil.field(gradient), by_site))
    return checks.narrowed(site_sum(by_site, d), by_site.dtype) * coupling, gradient


def can_hand_over(U: Tensor, *constants: Tensor) -> bool:
    """Whether this is plain autograd, in U alone."""
    return (
        not is_dynamo_compiling()
        and internals.can_skip_dispatcher((U, *constants))
        and U.requires_grad
        and torch.is_grad_enabled()
        and not any(x.requires_grad for x in constants)
        and native.supports(U)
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


def action(U: Tensor, coupling: float | Tensor, link_dim: int) -> Tensor:
    """`coupling` times `plaquette_deficit`.

    In plain autograd, the pass that makes the gradient gives the value too, with the same bits,
    and backward hands that gradient over. A graph of operators could only copy it.
    """
    if can_hand_over(U, coupling) if isinstance(coupling, Tensor) else can_hand_over(U):
        # The node keeps it as a constant, out of reach of autograd's check for later changes.
        constant = coupling.clone() if isinstance(coupling, Tensor) else coupling
        return _record(_value_and_gradient, U, constant, link_dim)
    return plaquette_deficit(U, link_dim) * coupling
