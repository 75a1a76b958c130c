"""Stout smearing of a whole field. The operators take the weights of `staples`."""

from functools import partial

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime import torch_internals as internals
from .._runtime.autograd import Call, Rules, Signature, node, rules_from
from .._runtime.operators import like_first
from .._runtime.tracing import traceable
from .._runtime.waiting import if_portable
from ..su import _stout_link
from ._field import Field
from ._halos import Halos, SplitOperator
from ._staples import check_weights, staple_overlaps, staples, staples_adjoint
from ._stencil import Stencil, field_axes

REMOVE_DRIFT = 1  # the option of the kernel smearing_step
_FOR_GRADIENTS = "link_update_adjoint", "staples_adjoint"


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
    for left in reversed(range(steps)):
        given = Halos(split, link_dim).padded(U), weights, link_dim
        # Only the last step keeps its staples: backward begins by needing their room anyway.
        if left:
            U = step(*given, split=split)
        elif internals.are_plain(given[:2]) and native.supports(U, "smearing_step"):
            U = _with_hidden_staples(_step_with_staples, *given, split)
        else:
            U = _forward(*given, split=split)[0]
    return U


def _steps(U: Tensor, weights: Tensor, steps: int, link_dim: int, split: str = "") -> Tensor:
    check_weights("stout_steps", U, weights, link_dim)
    checks.count("torch_chexp::stout_steps", "steps", steps, least=1)
    if not native.supports(U, "smearing_step"):
        for _ in range(steps):
            U = _composite_step(Halos(split, link_dim).padded(U), weights, link_dim, split)
        return U
    stencil, result = Stencil.of_block(U, link_dim, split), like_first(U)
    weights = stencil.everywhere(weights)
    for source, target in stencil.chain(steps, result):
        stencil.run("smearing_step", (source, weights, None, None), (target, None), REMOVE_DRIFT)
    return result


def _step(
    U: Tensor, weights: Tensor, link_dim: int, split: str = "", C: Tensor | None = None
) -> Tensor:
    """Also fills C with the staples, where there are kernels."""
    check_weights("stout_step", U, weights, link_dim)
    if not native.supports(U, "smearing_step"):
        return _composite_step(U, weights, link_dim, split)
    halos, result = Halos(split, link_dim), like_first(U)
    stencil = Stencil(U, link_dim, halos=halos if split else None)
    inputs = stencil.links, stencil.everywhere(weights), None, None
    outputs = stencil.field(result), None, None if C is None else stencil.field(C)
    stencil.run("smearing_step", inputs, outputs, REMOVE_DRIFT)
    return halos.inside(result)


def _step_with_staples(
    U: Tensor, weights: Tensor, link_dim: int, split: str = ""
) -> tuple[Tensor, Tensor]:
    C = like_first(U) if native.supports(U, "smearing_step") else like_first(U).zero_()
    result = _step(U, weights, link_dim, split, C)
    Halos(split, link_dim).clear(C)
    return result, C


def _through_staples(
    U: Tensor,
    weights: Tensor,
    C: Tensor,
    G: Tensor,
    link_dim: int,
    split: str = "",
    *,
    overwrite: bool = False,
    maker: str = "smearing_step",
) -> tuple[Tensor, Tensor]:
    """The kernel `maker` has filled C. With `overwrite`, the gradient in C takes its place."""
    halos = Halos(split, link_dim)
    check_weights("stout_step_adjoint", U, weights, link_dim)
    checks.agree("stout_step_adjoint", U, (G, halos.view_inside(U).shape), (C, U.shape))
    if not native.supports(U, maker, *_FOR_GRADIENTS):
        return _composite_adjoint(U, weights, G, link_dim, split)
    stencil, grad_U, grad_C = Stencil(U, link_dim), like_first(U), C if overwrite else like_first(U)
    links, given, *wanted = map(halos.view_inside, (U, C, grad_U, grad_C))
    native.run("link_update_adjoint", (links, given, G), (*wanted,), option=_stout_link.HAS_STAPLES)
    halos.clear(grad_C)
    halos.clear(grad_U)
    total = stencil.field(grad_U)
    inputs = stencil.links, stencil.everywhere(weights), stencil.field(grad_C), total
    stencil.run("staples_adjoint", inputs, (total,))
    return grad_U, grad_C


def _adjoint(
    U: Tensor, weights: Tensor, G: Tensor, link_dim: int, split: str = ""
) -> tuple[Tensor, Tensor]:
    check_weights("stout_step_adjoint", U, weights, link_dim)
    C = like_first(U)
    if native.supports(U, "staples"):
        stencil = Stencil(U, link_dim, halos=Halos(split, link_dim) if split else None)
        stencil.run(
            "staples", (stencil.links, stencil.everywhere(weights)), (stencil.field(C), None)
        )
    return _through_staples(U, weights, C, G, link_dim, split, overwrite=True, maker="staples")


def _step_vjp(call: Call, G: Tensor, *, owns_cache: bool = False) -> tuple[Tensor, Tensor | None]:
    U, weights, link_dim = call.U, call.weights, call.link_dim
    C, split = getattr(call, "cache", None), getattr(call, "split", "")
    if torch.is_grad_enabled() and not internals.transforms_are_active():
        # A second derivative keeps the staples that it makes, which then have derivatives.
        grad_U, grad_C = _composite_adjoint(U, weights, G, link_dim, split)
    elif C is None:
        grad_U, grad_C = adjoint(U, weights, G, link_dim, split=split)
    elif owns_cache and internals.may_overwrite(C, U, weights, G):
        grad_U, grad_C = _through_staples(U, weights, C, G, link_dim, split, overwrite=True)
    else:
        grad_U, grad_C = _backward(U, weights, C, G, link_dim, split=split)
    return grad_U, staple_overlaps(U, grad_C, link_dim) if call.needs_grad("weights") else None


def _allocate_step(U: Tensor, _weights: Tensor, link_dim: int, split: str = "") -> Tensor:
    return like_first(Halos(split, link_dim).view_inside(U))


# Of a split lattice, this takes a padded block and returns its inside.
step = SplitOperator(
    "stout_step(Tensor U, Tensor weights, int link_dim) -> Tensor",
    _step,
    _allocate_step,
    own_axes=field_axes,
    waits=if_portable("smearing_step"),
)
# The gradients of a step in U, and in its staples.
adjoint = SplitOperator(
    "stout_step_adjoint(Tensor U, Tensor weights, Tensor G, int link_dim) -> (Tensor, Tensor)",
    _adjoint,
    lambda U, *_: (like_first(U), like_first(U)),
    own_axes=field_axes,
    waits=if_portable("staples", *_FOR_GRADIENTS),
)
# The same two, with the staples as a cache for the kernels.
_forward = SplitOperator(
    "stout_step_forward(Tensor U, Tensor weights, int link_dim) -> (Tensor, Tensor)",
    _step_with_staples,
    lambda U, *args: (_allocate_step(U, *args), like_first(U)),
    own_axes=field_axes,
    waits=if_portable("smearing_step"),
)
_backward = SplitOperator(
    "stout_step_backward(Tensor U, Tensor weights, Tensor C, Tensor G, int link_dim) "
    "-> (Tensor, Tensor)",
    _through_staples,
    lambda U, *_: (like_first(U), like_first(U)),
    own_axes=field_axes,
    waits=if_portable("smearing_step", *_FOR_GRADIENTS),
)
several_steps = SplitOperator(
    "stout_steps(Tensor U, Tensor weights, int steps, int link_dim) -> Tensor",
    _steps,
    own_axes=field_axes,
    waits=if_portable("smearing_step"),
)
step.differentiate(Rules(_step_vjp, composite=_composite_step))
adjoint.differentiate(rules_from(_composite_adjoint))
_forward.differentiate(
    Rules(
        _step_vjp,
        has_cache=True,
        composite=lambda U, *args: (_composite_step(U, *args), U.detach()),
    )
)
_backward.differentiate(
    rules_from(lambda U, weights, _C, *args: _composite_adjoint(U, weights, *args))
)
several_steps.differentiate(_composite_steps)
# In plain autograd nobody else sees the staples, so their gradient may take their place.
_with_hidden_staples = node(
    Signature("stout_step", ("U", "weights", "link_dim", "split"), tensors=2, results=2),
    Rules(partial(_step_vjp, owns_cache=True), has_cache=True),
    hide_cache=True,
)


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
