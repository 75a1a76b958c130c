"""Stout smearing of a whole field. The operators take the weights of `staples`."""

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime import torch_internals as internals
from .._runtime.autograd import Call, Rules, rules_from
from .._runtime.operators import like_first
from .._runtime.tracing import traceable
from .._runtime.waiting import IF_PORTABLE
from ..su import _stout_link
from ._field import Field
from ._halos import Halos, SplitOperator
from ._staples import check_weights, staple_overlaps, staples, staples_adjoint
from ._stencil import Stencil, field_axes

REMOVE_DRIFT = 1  # the option of the kernel smearing_step


def _composite_step(U: Tensor, weights: Tensor, link_dim: int, split: str = "") -> Tensor:
    halos = Halos(split, link_dim)
    return _stout_link.smear(halos.inside(staples(U, weights, link_dim)), halos.inside(U))


def _composite_adjoint(
    U: Tensor, weights: Tensor, G: Tensor, link_dim: int, split: str = ""
) -> tuple[Tensor, Tensor]:
    halos = Halos(split, link_dim)
    C = halos.inside(staples(U, weights, link_dim))
    grad_C, grad_U = map(halos.embedded, _stout_link.gradient(C, halos.inside(U), G))
    return grad_U + staples_adjoint(U, weights, grad_C, link_dim), grad_C


def _composite_steps(
    U: Tensor, weights: Tensor, steps: int, link_dim: int, split: str = ""
) -> Tensor:
    for _ in range(steps):
        U = step(Halos(split, link_dim).padded(U), weights, link_dim, split=split)
    return U


def _steps(U: Tensor, weights: Tensor, steps: int, link_dim: int, split: str = "") -> Tensor:
    check_weights("stout_steps", U, weights, link_dim)
    checks.count("torch_chexp::stout_steps", "steps", steps, least=1)
    if not native.supports(U):
        for _ in range(steps):
            U = _composite_step(Halos(split, link_dim).padded(U), weights, link_dim, split)
        return U
    stencil, result = Stencil.of_block(U, link_dim, split), like_first(U)
    weights = stencil.everywhere(weights)
    for source, target in stencil.chain(steps, result):
        stencil.run("smearing_step", (source, weights, None, None), (target, None), REMOVE_DRIFT)
    return result


def _step(U: Tensor, weights: Tensor, link_dim: int, split: str = "") -> Tensor:
    if not split:
        return _steps(U, weights, 1, link_dim)
    check_weights("stout_step", U, weights, link_dim)
    if not native.supports(U):
        return _composite_step(U, weights, link_dim, split)
    halos, result = Halos(split, link_dim), like_first(U)
    stencil = Stencil(U, link_dim, halos=halos)
    inputs = stencil.links, stencil.everywhere(weights), None, None
    stencil.run("smearing_step", inputs, (stencil.field(result), None), REMOVE_DRIFT)
    return halos.inside(result)


def _adjoint(
    U: Tensor, weights: Tensor, G: Tensor, link_dim: int, split: str = ""
) -> tuple[Tensor, Tensor]:
    halos = Halos(split, link_dim)
    check_weights("stout_step_adjoint", U, weights, link_dim)
    checks.agree("stout_step_adjoint", U, (G, halos.view_inside(U).shape))
    if not native.supports(U):
        return _composite_adjoint(U, weights, G, link_dim, split)
    # The staples cost less to compute again than to keep. Their gradient takes their place.
    stencil, C, grad_U = Stencil(U, link_dim), like_first(U), like_first(U)
    weights, by_site, total = stencil.everywhere(weights), stencil.field(C), stencil.field(grad_U)
    inside = Stencil(U, link_dim, halos=halos) if split else stencil
    inside.run("staples", (stencil.links, weights), (by_site, None))
    links, grad_C, direct = map(halos.view_inside, (U, C, grad_U))
    option = _stout_link.HAS_STAPLES
    native.run("link_update_adjoint", (links, grad_C, G), (direct, grad_C), option=option)
    halos.clear(C)
    halos.clear(grad_U)
    stencil.run("staples_adjoint", (stencil.links, weights, by_site, total), (total,))
    return grad_U, C


def _step_vjp(call: Call, G: Tensor) -> tuple[Tensor, Tensor | None]:
    U, link_dim = call.U, call.link_dim
    # For a second derivative, the staples cost less to keep than to compute again.
    is_recorded = torch.is_grad_enabled() and not internals.transforms_are_active()
    given, split = (U, call.weights, G, link_dim), getattr(call, "split", "")
    grad_U, grad_C = (_composite_adjoint if is_recorded else adjoint)(*given, split=split)
    return grad_U, staple_overlaps(U, grad_C, link_dim) if call.needs_grad("weights") else None


# Of a split lattice, this takes a padded block and returns its inside.
step = SplitOperator(
    "stout_step(Tensor U, Tensor weights, int link_dim) -> Tensor",
    _step,
    lambda U, _, link_dim, split="": like_first(Halos(split, link_dim).view_inside(U)),
    own_axes=field_axes,
    waits=IF_PORTABLE,
)
# The gradients of a step in U, and in its staples.
adjoint = SplitOperator(
    "stout_step_adjoint(Tensor U, Tensor weights, Tensor G, int link_dim) -> (Tensor, Tensor)",
    _adjoint,
    lambda U, *_: (like_first(U), like_first(U)),
    own_axes=field_axes,
    waits=IF_PORTABLE,
)
several_steps = SplitOperator(
    "stout_steps(Tensor U, Tensor weights, int steps, int link_dim) -> Tensor",
    _steps,
    own_axes=field_axes,
    waits=IF_PORTABLE,
)
step.differentiate(Rules(_step_vjp, composite=_composite_step))
adjoint.differentiate(rules_from(_composite_adjoint))
several_steps.differentiate(_composite_steps)


@traceable
def stout_smear(U: Tensor, rho: float | Tensor, steps: int = 1, link_dim: int = -3) -> Tensor:
    """Repeats U -> exp(P(C U^H)) U, with C the weighted staples and P `su.project_algebra`.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        rho: One real number, or a d x d matrix whose entry (mu, nu) weights the staples of the mu
            links that reach out in direction nu. A tensor gets a gradient.
        steps: How often to smear.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        A new field, with the shape and dtype of `U`.
    """
    field = Field("lattice.stout_smear", U, link_dim, rho=rho, steps=steps)
    checks.count(field.function, "steps", steps, least=0)
    weights, d, V = field.real("rho", rho), field.d, field.links
    isotropic = weights.shape in ((), (1,))
    if not isotropic and weights.shape != (d, d):
        raise checks.DomainError(
            f"{field.function}: rho has shape {tuple(weights.shape)}; pass a number or a {d} x {d} "
            "matrix"
        )
    if steps == 0:
        return field.result(V.clone())
    weights = field.split.part(weights, (2, None)).expand(*field.own_batch, d, d)
    return field.result(
        several_steps(V, weights, int(steps), field.link_dim, split=field.split.sites)
    )
