"""Calls the user's map of angles, and finds its Jacobian where close angles may need that."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._runtime import internals
from ..linalg._products import identity_like

# It returns the new angles, and whatever else the user wants of it.
Map = Callable[[Tensor], tuple[Tensor, Any]]
# Those two, and the rows or columns of the Jacobian.
_Evaluated = tuple[Tensor, Any, list[Tensor]]


def near(precision: torch.dtype) -> float:
    """The gap at which a difference quotient errs as much as its limit: eps / gap, and gap^2."""
    return torch.finfo(precision).eps ** (1 / 3)


def _checked(f: Callable[[Tensor], Any], angles: Tensor, has_aux: bool) -> tuple[Tensor, Any]:
    result = f(angles.clone())  # f may work in place
    if has_aux and not (isinstance(result, (tuple, list)) and len(result) == 2):
        raise TypeError(
            f"su.spectral_map: f returned a {type(result).__name__} that is no pair; with "
            "has_aux=True, return the new angles and one further result"
        )
    images, aux = result if has_aux else (result, ())
    if not isinstance(images, Tensor):
        raise TypeError(
            f"su.spectral_map: f returned a {type(images).__name__}; return the new angles, or "
            "with has_aux=True those and one further result"
        )
    if images.shape != angles.shape or not images.is_floating_point():
        raise RuntimeError(
            f"su.spectral_map: f returned {images.dtype} of shape {tuple(images.shape)}; return "
            f"real angles of the shape that it gets, {tuple(angles.shape)}"
        )
    is_coarser = torch.finfo(images.dtype).eps > torch.finfo(angles.dtype).eps
    return images if is_coarser else images.to(angles.dtype), aux


def _any_are_near(angles: Tensor, precision: torch.dtype) -> bool:
    gaps = angles.detach().diff(append=angles.detach()[..., :1] + 2 * torch.pi)
    return bool((gaps < 2 * near(precision)).any())


def _needs_jacobian(images: Tensor, angles: Tensor, precision: torch.dtype) -> bool:
    """The CPU can see at no cost whether any angles are close."""
    if not (angles.requires_grad and images.requires_grad):
        return False
    can_look = internals.can_read_back(angles) and angles.is_cpu
    return not can_look or _any_are_near(angles, precision)


def _axes(x: Tensor) -> list[Tensor]:
    identity = identity_like(x)
    return [torch.ones_like(x) * identity.narrow(0, j, 1).squeeze(0) for j in range(x.shape[-1])]


def _columns_by_differences(f: Map, angles: Tensor, precision: torch.dtype) -> list[Tensor]:
    step = near(precision) / 2
    return [(f(angles + step * e)[0] - f(angles - step * e)[0]) / (2 * step) for e in _axes(angles)]


def _by_differences(f: Map, angles: Tensor) -> _Evaluated:
    """A stored program cannot hold a transform."""
    images, aux = f(angles)
    return images, aux, _columns_by_differences(f, angles, images.dtype)


def _by_transform(f: Map, angles: Tensor) -> _Evaluated:
    images, pull_back, aux = torch.func.vjp(f, angles, has_aux=True)  # type: ignore[misc]
    return images, aux, [pull_back(e)[0] for e in _axes(images)]


def _rows(images: Tensor, angles: Tensor, *, create_graph: bool) -> list[Tensor]:
    options = {"create_graph": create_graph, "retain_graph": True, "materialize_grads": True}
    return [torch.autograd.grad(images, angles, e, **options)[0] for e in _axes(images)]


def _row_by_a_new_call(f: Map, angles: Tensor, axis: Tensor) -> Tensor:
    return torch.autograd.grad(f(angles)[0], angles, axis, materialize_grads=True)[0]


def _by_autograd(f: Map, angles: Tensor) -> _Evaluated:
    """The rows have no graph, since even a first backward pass would run through it, and so need
    second derivatives of f. `with_graph` makes one for a pass that is itself differentiated."""
    images, aux = f(angles)
    if not _needs_jacobian(images, angles, images.dtype):
        return images, aux, []
    with suppress(RuntimeError):
        return images, aux, _rows(images, angles, create_graph=False)
    # Compiled code may refuse to keep its graph for a further pass.
    with suppress(RuntimeError):
        return images, aux, [_row_by_a_new_call(f, angles, e) for e in _axes(images)]
    # A reentrant checkpoint refuses torch.autograd.grad altogether.
    with torch.no_grad():
        columns = _columns_by_differences(f, angles, images.dtype)
    return images, aux, list(torch.stack(columns, -1).unbind(-2))


def with_graph(jacobian: Tensor, images: Tensor, angles: Tensor) -> Tensor:
    """The result of `with_jacobian`, differentiable if this backward pass is."""
    if not torch.is_grad_enabled() or jacobian.requires_grad:
        return jacobian
    is_from_transform = internals.without_wrappers(images) is not images
    if is_from_transform or not _needs_jacobian(images, angles, jacobian.dtype):
        return jacobian
    rows = _rows(images, angles, create_graph=True)
    return torch.stack(rows, angles.ndim - 1).to(jacobian.dtype)


def with_jacobian(
    f: Callable[[Tensor], Any], angles: Tensor, has_aux: bool
) -> tuple[Tensor, Tensor, Any]:
    """The new angles, their Jacobian in the precision of f or zeros where nothing will read it, and
    the further result of f."""
    axis = angles.ndim - 1

    def call(angles: Tensor) -> Any:
        return _checked(f, angles, has_aux)

    if internals.is_exporting() or torch.jit.is_tracing():
        (images, aux, parts), axis = _by_differences(call, angles), axis + 1
    elif not internals.may_be_differentiated(angles):
        (images, aux), parts = call(angles), []
    elif torch.compiler.is_compiling() or internals.is_transformed():
        images, aux, parts = _by_transform(call, angles)
    else:
        images, aux, parts = _by_autograd(call, angles)
    if not parts:
        zeros = torch.zeros_like(angles).unsqueeze(-1).expand(*angles.shape, angles.shape[-1])
        return images.to(angles.dtype), zeros, aux
    return images.to(angles.dtype), torch.stack(parts, axis).to(images.dtype), aux
