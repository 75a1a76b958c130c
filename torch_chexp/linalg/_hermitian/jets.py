"""Calls the user's function of eigenvalues, and finds its first three derivatives there."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, internals, warn_if
from ..._runtime.autograd_graph import edges_of, upstream
from .._parts import from_parts, imaginary_part, real_part
from .._ties import HERMITIAN_MAP as _NAME

Function = Callable[[Tensor], Tensor]
Jet = tuple[Tensor, ...]
_DERIVATIVES = 3
_MIXES = (
    f"{_NAME}: f mixes the eigenvalues, so its derivatives are wrong; let it act on each by "
    "itself, and take sums over them from traces of the results"
)
# Nodes that raise when a backward pass reaches them, even without a gradient.
_REFUSING = "::Error", "::NotImplemented", "CompiledFunctionBackwardBackward"


def checked(f: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    """f(x) in the precision of x. Its parameters may have added batch axes."""
    y = f(x.clone())  # f may work in place
    if not isinstance(y, Tensor):
        raise TypeError(
            f"{_NAME}: f returned a {type(y).__name__}; return a tensor, made by torch's operations"
        )
    sizes = zip(reversed(x.shape), reversed(y.shape))
    if y.ndim < x.ndim or y.shape[-1] != x.shape[-1] or any(j != k and j != 1 for j, k in sizes):
        raise RuntimeError(
            f"{_NAME}: f returned the shape {tuple(y.shape)} for eigenvalues of the shape "
            f"{tuple(x.shape)}; return one number for each of them"
        )
    checks.same_device(_NAME, x, y)
    complex_dtype = torch.complex128 if x.dtype == torch.float64 else torch.complex64
    return y.to(complex_dtype if y.is_complex() else x.dtype)


def _by_parts(y: Tensor, of_part: Callable[[Callable[[Tensor], Tensor]], Jet]) -> Jet:
    if not y.is_complex():
        return y, *of_part(real_part)
    return y, *map(from_parts, of_part(real_part), of_part(imaginary_part))


def _pulled_back(
    y: Tensor, x: Tensor, weights: Tensor, *, create_graph: bool = True, keep: bool = True
) -> Tensor:
    options = {"create_graph": create_graph, "retain_graph": keep, "allow_unused": True}
    found = torch.autograd.grad(y, x, weights, **options)[0] if y.requires_grad else None
    return torch.zeros_like(x) if found is None else found


def _mixes(y: Tensor, x: Tensor, slopes: Tensor, pull_back: Function) -> Tensor:
    """Whether the Jacobian has more than its diagonal, for each matrix."""
    y, x, slopes = y.detach(), x.detach(), slopes.detach()
    weights = (torch.ones_like(x).cumsum(x.ndim - 1) % 5).exp2()  # which round nothing
    found = pull_back(weights).detach()
    excess = (found - weights * slopes).abs().sum(x.ndim - 1, keepdim=True)
    size = (found.abs() + y.abs() / x.abs().clamp(min=1)).sum(x.ndim - 1, keepdim=True)
    limits = torch.finfo(x.dtype)
    return excess > size * limits.eps ** (1 / 3) + limits.tiny**0.5


def _by_autograd(y: Tensor, x: Tensor) -> Jet:
    # Only a gradient that asks for one makes a function say that it has no second derivative.
    ones, jet = torch.ones_like(x, requires_grad=True), [y]
    for _ in range(_DERIVATIVES):
        jet.append(_pulled_back(jet[-1], x, ones))
    if any(node.name().endswith(_REFUSING) for node in upstream(jet[1:], edges_of([x, y]))):
        raise NotImplementedError
    can_look = x.is_cpu and internals.can_read_back(x)  # without a synchronisation
    if can_look and _mixes(y, x, jet[1], lambda g: _pulled_back(y, x, g, create_graph=False)).any():
        raise checks.DomainError(_MIXES)
    return tuple(jet[1:])


def _by_transform(f: Function, x: Tensor, count: int = _DERIVATIVES) -> Jet:
    def highest(x: Tensor) -> "tuple[Tensor, Jet]":  # the compiler would evaluate it
        lower = _by_transform(f, x, count - 1) if count > 1 else ()
        return lower[-1] if lower else f(x), lower

    y, pull_back, lower = torch.func.vjp(highest, x, has_aux=True)  # type: ignore[misc]
    return *lower, pull_back(torch.ones_like(y))[0]


def _checked_by_transform(f: Function, x: Tensor) -> Jet:
    slopes, *higher = _by_transform(f, x)
    if x.is_cpu:
        y, pull_back = torch.func.vjp(f, x)  # type: ignore[misc]
        slopes = warn_if(
            slopes, _mixes(y, x, slopes, lambda g: pull_back(g)[0]).expand_as(x), _MIXES
        )
    return slopes, *higher


def _slopes_by_new_call(f: Function, x: Tensor) -> Jet:
    variable = x.detach().requires_grad_()
    return (
        _pulled_back(f(variable), variable, torch.ones_like(x), create_graph=False, keep=False),
    )


def _slopes_by_differences(f: Function, y: Tensor, x: Tensor) -> Tensor:
    """The scale of f is unknown. So each longer step serves if it agrees with the last that did."""
    x, y, eps = x.detach(), y.detach(), torch.finfo(x.dtype).eps
    size, root = x.abs().clamp(min=eps * eps), eps ** (1 / 3)

    def slope(step: Tensor) -> Tensor:
        above, below = x + step, x - step
        return (f(above) - f(below)).detach() * (1 / (above - below))

    best = slope(used := size * (root * root))
    for step in size * eps**0.5, size * root, size.clamp(min=1) * root:
        found = slope(step)
        agrees = (found - best).abs() * used <= (y.abs() + found.abs() * size.clamp(min=1)) * (
            2 * eps
        )
        best, used = torch.where(agrees, found, best), torch.where(agrees, step, used)
    return best


def jet_of(f: Callable[[Tensor], Any], x: Tensor, y: Tensor) -> tuple[Jet, bool]:
    """y = f(x) with its derivatives, and whether those serve beyond a first derivative in x. They
    are zeros where nothing will read them."""

    def call(x: Tensor) -> Tensor:
        return checked(f, x)

    zeros = torch.zeros_like(y)
    if internals.is_exporting() or torch.jit.is_tracing():  # neither can hold a transform
        return (y, _slopes_by_differences(call, y, x), zeros, zeros), False
    if not internals.may_be_differentiated(x):
        return (y, zeros, zeros, zeros), True
    if torch.compiler.is_compiling() or internals.is_transformed():
        return _by_parts(y, lambda part: _checked_by_transform(lambda x: part(call(x)), x)), True
    try:
        return _by_parts(y, lambda part: _by_autograd(part(y), x)), True
    except checks.DomainError:
        raise
    except RuntimeError:  # compiled code has no second derivative, and may have freed its graph
        y = call(x)
    with suppress(RuntimeError):  # a reentrant checkpoint refuses autograd.grad altogether
        first = _by_parts(y, lambda part: _slopes_by_new_call(lambda x: part(call(x)), x))
        return (*first, zeros, zeros), False
    return (y, _slopes_by_differences(call, y, x), zeros, zeros), False
