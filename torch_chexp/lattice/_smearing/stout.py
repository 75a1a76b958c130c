"""Stout smearing of a whole field. The operators take the weights of `staple_sums`.

On a split lattice, those of a single step take a padded block, and the step returns its inside.
"""

import functools

import torch
from torch import Tensor

from ..._runtime import (
    Call,
    Launches,
    Rules,
    checks,
    internals,
    launch,
    native,
    synchronising,
    traceable,
)
from ...su._update import stout_link, stout_link_gradient, updates
from .._actions import staples
from .._actions.loops import halos_for_staples
from .._actions.staples import staple_overlaps, staple_sums, staples_adjoint
from .._fields import Field, FieldOperator, Kind, Lattice, Shape
from .._fields.scratch import copy_field
from .._stencil import Expression, Links, Numbers, Stencil, at_each_site, formula

_FOR_GRADIENTS = "link_update_adjoint", "smearing_step_adjoint", "staples_adjoint"
_FROM_CACHE = "smearing_step", *_FOR_GRADIENTS


@formula("stout_step(Links U, Reals weights) -> Links", calls=[stout_link])
def _formula(U: Links, weights: list[Numbers]) -> list[Expression]:
    pairs = zip(staples.staples_by_plane(U, weights), U)
    return [at_each_site(stout_link, C, link) for C, link in pairs]


def _composite_step(U: Field, weights: Tensor) -> Field:
    return halos_for_staples(U).inside(_formula(U.with_split(""), staples.in_a_row(weights)))


def _composite_adjoint(U: Field, weights: Tensor, G: Field) -> tuple[Field, Field]:
    halos, U = halos_for_staples(U), U.with_split("")
    C = halos.inside(staple_sums(U, weights))
    grad_C, grad_U = map(halos.embedded, C.map(stout_link_gradient, halos.inside(U), G))
    return grad_U + staples_adjoint(U, weights, grad_C), grad_C


def _step_by_step(U: Field, weights: Tensor, steps: int) -> Field:
    checks.count("torch_chexp::stout_steps", "steps", steps, least=1)
    halos = halos_for_staples(U)
    for left in reversed(range(steps)):
        padded = halos.padded(U).with_split(halos.split) if halos.split else U
        # Only the last step keeps its staples: backward begins by needing their memory anyway.
        U = _step(padded, weights) if left else _forward(padded, weights, without_cache=True)
    return U


def _fill_steps(U: Field, weights: Tensor, steps: int, result: Field) -> None:
    checks.count("torch_chexp::stout_steps", "steps", steps, least=1)
    stencil = Stencil.around(U, halos_for_staples(U))
    step = {"weights": stencil.everywhere(weights), "factor": 1.0, "removes_drift": True}
    for V, W in stencil.chain(steps, result):
        stencil.run("smearing_step", links=V, out_links=W, **step)


def _fill_step(U: Field, weights: Tensor, result: Field, C: Field | None = None) -> None:
    halos = halos_for_staples(U)
    stencil, V = Stencil(U, halos), U.new() if halos.split else result
    step = {"weights": stencil.everywhere(weights), "factor": 1.0, "removes_drift": True}
    stencil.run("smearing_step", out_links=V, out_staples=C, **step)
    if halos.split:
        stencil.crop(V, result)
        if C:
            halos.clear(C)


def _fill_with_sites_fastest(
    U: Field, weights: Tensor, C: Field | None, G: Field, grad_U: Field, grad_C: Field | None
) -> None:
    """What passes between the two kernels stays in that layout."""
    halos = halos_for_staples(U)
    stencil = Stencil(U, halos)
    direct, in_staples, w = stencil.scratch(), stencil.scratch(), stencil.everywhere(weights)
    wanted = {"out_gradient": direct, "out_staple_gradient": in_staples}
    stencil.run(
        "smearing_step_adjoint",
        weights=w,
        factor=1.0,
        staples=C,
        gradient=halos.embedded(G),
        **wanted,
    )
    halos.clear(in_staples)
    halos.clear(direct)
    given = {"links": stencil.links, "gradient": in_staples, "addend": direct}
    Stencil(U).run("staples_adjoint", weights=w, **given, out_gradient=grad_U)
    if grad_C:
        copy_field(in_staples, grad_C)


def _fill_backward(
    U: Field, weights: Tensor, C: Field, G: Field, grad_U: Field, grad_C: Field | None
) -> None:
    """`grad_C` may be C. If it is not wanted, C may be overwritten."""
    if native.wants_sites_fastest(U.tensor):
        return _fill_with_sites_fastest(U, weights, C, G, grad_U, grad_C)
    halos, stencil, grad_C = halos_for_staples(U), Stencil(U), grad_C or C
    inside = {"link": U, "source": C, "out_link_gradient": grad_U, "out_source_gradient": grad_C}
    views = {name: halos.view_inside(x).tensor for name, x in inside.items()}
    launch("link_update_adjoint", **views, gradient=G.tensor, staples=True)
    halos.clear(grad_C)
    halos.clear(grad_U)
    w = stencil.everywhere(weights)
    stencil.run("staples_adjoint", weights=w, gradient=grad_C, addend=grad_U, out_gradient=grad_U)


def _fill_adjoint(U: Field, weights: Tensor, G: Field, grad_U: Field, grad_C: Field) -> None:
    if native.wants_sites_fastest(U.tensor):
        return _fill_with_sites_fastest(U, weights, None, G, grad_U, grad_C)
    stencil = Stencil(U, halos_for_staples(U))
    stencil.run("staples", weights=stencil.everywhere(weights), out_staples=grad_C)
    _fill_backward(U, weights, grad_C, G, grad_U, grad_C)


def _fill_in_place(
    U: Field, weights: Tensor, C: Field, G: Field, for_weights: bool, grad_U: Field
) -> None:
    _fill_backward(U, weights, C, G, grad_U, C if for_weights else None)


def _portable_in_place(U: Field, weights: Tensor, C: Field, G: Field, _: bool) -> Field:
    grad_U, grad_C = _composite_adjoint(U, weights, G)
    C.tensor.copy_(grad_C.tensor)
    return grad_U


def _step_vjp(call: Call, G: Field) -> tuple[Field, Tensor | None]:
    U, weights, C = call.U, call.weights, getattr(call, "cache", None)
    if torch.is_grad_enabled() and not internals.transforms_are_active():
        # A second derivative keeps the staples that it makes, which then have derivatives.
        grad_U, grad_C = _composite_adjoint(U, weights, G)
    elif C is None:
        grad_U, grad_C = _adjoint(U, weights, G)
    elif call.claims(C.tensor, G.tensor):
        grad_U, grad_C = _backward_in_place(U, weights, C, G, call.needs_grad("weights")), C
    else:
        grad_U, grad_C = _backward(U, weights, C, G)
    if not call.needs_grad("weights"):
        return grad_U, None
    return grad_U, staple_overlaps(U.with_split(""), grad_C)


_INSIDE = Shape(lambda U, *_: halos_for_staples(U).shape(U, padded=False), Kind.LINKS)
_operator = functools.partial(FieldOperator, blocks=True, shapes={"Inside": _INSIDE})
_step = _operator(
    "stout_step(Links U, PlaneWeights weights) -> Inside V",
    Launches(_fill_step, "smearing_step"),
    portable=synchronising(_composite_step),
    derivative=Rules(_step_vjp),
)
# The gradients of a step in U, and in its staples.
_adjoint = _operator(
    "stout_step_adjoint(Links U, PlaneWeights weights, Inside G) -> (Links grad_U, Links grad_C)",
    Launches(_fill_adjoint, "staples", *_FOR_GRADIENTS),
    portable=synchronising(_composite_adjoint),
    derivative=Rules(),
)
# The same two, with the staples as a cache for the kernels.
_forward = _operator(
    "stout_step_forward(Links U, PlaneWeights weights) -> (Inside V, Links cache)",
    Launches(_fill_step, "smearing_step"),
    portable=synchronising(lambda U, w: (_composite_step(U, w), U.tensor.new_zeros(()))),
    derivative=Rules(
        _step_vjp, has_cache=True, composite=lambda U, w: (_composite_step(U, w), U.detach())
    ),
)
_backward = _operator(
    "stout_step_backward(Links U, PlaneWeights weights, Links C, Inside G) "
    "-> (Links grad_U, Links grad_C)",
    Launches(_fill_backward, *_FROM_CACHE),
    portable=synchronising(lambda U, weights, _, G: _composite_adjoint(U, weights, G)),
    derivative=Rules(),
)
# Here the gradient in C takes its place, if the weights need that.
_backward_in_place = _operator(
    "stout_step_in_place(Links U, PlaneWeights weights, Links C, Inside G, bool for_weights) "
    "-> Links grad_U",
    Launches(_fill_in_place, *_FROM_CACHE),
    portable=_portable_in_place,
    eager_only=True,
)
_steps = _operator(
    "stout_steps(Links U, PlaneWeights weights, int steps) -> Links V",
    Launches(_fill_steps, "smearing_step"),
    portable=synchronising(_step_by_step),
    derivative=_step_by_step,
)


def _steps_with_trace(U: Field, weights: Tensor, steps: int) -> Field:
    halos = halos_for_staples(U)
    for _ in range(steps):
        U = halos.inside(staple_sums(halos.padded(U), weights)).map(updates(True).stout_link, U)
    return U


@traceable
def stout_smear(
    U: Tensor, rho: float | Tensor, steps: int = 1, link_dim: int = -3, *, group: str = "su"
) -> Tensor:
    """Repeats U -> exp(P(C U^H)) U, with C the weighted staples and P `su.project_algebra`.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        rho: One real number, or a d x d matrix whose entry (mu, nu) weights the staples of the mu
            links that reach out in direction nu. A tensor gets a gradient.
        steps: How often to smear.
        link_dim: The axis of the d directions, which may also stand just before the sites.
        group: "su", or "u" for U(N), where P keeps the trace.

    Returns:
        A new field, with the shape and dtype of `U`.
    """
    lattice = Lattice("lattice.stout_smear", U, link_dim, group=group, rho=rho, steps=steps)
    checks.count(lattice.function, "steps", steps, least=0)
    weights, d, V = lattice.real("rho", rho), lattice.d, lattice.links
    isotropic = weights.shape in ((), (1,))
    if not isotropic and weights.shape != (d, d):
        raise checks.DomainError(
            f"{lattice.function}: rho has shape {tuple(weights.shape)}; pass a number or a "
            f"{d} x {d} matrix"
        )
    if steps == 0:
        return lattice.result(V.map(torch.clone))
    weights = lattice.split.part(weights, (2, None)).expand(*V.batch, d, d)
    smeared = _steps_with_trace if lattice.keeps_trace else _steps
    return lattice.result(smeared(V, weights, int(steps)))
