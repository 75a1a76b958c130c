"""Calls the user's function of eigenvalues, and finds its first three derivatives there."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, internals
from ..._runtime.autograd_graph import edges_of, upstream
from .._parts import from_parts, imaginary_part, real_part
from .._ties import HERMITIAN_MAP as _NAME

Function = Callable[[Tensor], Tensor]
Jet = tuple[Tensor, ...]
_DERIVATIVES = 3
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


def _pulled_back(y: Tensor, x: Tensor, weights: Tensor, *, create_graph: bool = True) -> Tensor:
    options = {"create_graph": create_graph, "retain_graph": True, "allow_unused": True}
    found = torch.autograd.grad(y, x, weights, **options)[0] if y.requires_grad else None
    return torch.zeros_like(x) if found is None else found


def _refuse_mixing(y: Tensor, x: Tensor, slopes: Tensor) -> None:
    weights = torch.ones_like(x).cumsum(-1)
    found = _pulled_back(y, x, weights, create_graph=False)
    excess = (found - weights * slopes.detach()).abs().sum(-1)
    size = (found.abs() + y.detach().abs() / x.detach().abs().clamp(min=1)).sum(-1)
    if (excess > torch.finfo(x.dtype).eps ** (1 / 3) * size).any():
        raise checks.DomainError(
            f"{_NAME}: f mixes the eigenvalues, so its derivatives would be wrong; let it act on "
            "each by itself, and take sums over them from traces of the results"
        )


def _by_autograd(y: Tensor, x: Tensor) -> Jet:
    ones, jet = torch.ones_like(x), [y]
    for _ in range(_DERIVATIVES):
        jet.append(_pulled_back(jet[-1], x, ones))
    if any(node.name().endswith(_REFUSING) for node in upstream(jet[1:], edges_of([x, y]))):
        raise NotImplementedError
    if x.is_cpu and internals.can_read_back(x):  # where it costs no synchronisation
        _refuse_mixing(y, x, jet[1])
    return tuple(jet[1:])


def _by_transform(f: Function, x: Tensor, count: int = _DERIVATIVES) -> Jet:
    def highest(x: Tensor) -> "tuple[Tensor, Jet]":  # the compiler would evaluate it
        lower = _by_transform(f, x, count - 1) if count > 1 else ()
        return lower[-1] if lower else f(x), lower

    y, pull_back, lower = torch.func.vjp(highest, x, has_aux=True)  # type: ignore[misc]
    return *lower, pull_back(torch.ones_like(y))[0]


def _by_differences(f: Function, y: Tensor, x: Tensor) -> Jet:
    """With a step that is relative to x, as a logarithm needs, unless one of order one agrees."""
    eps, size = torch.finfo(x.dtype).eps, x.detach().abs()

    def around(step: Tensor) -> tuple[Tensor, Tensor]:
        above, below = f(x + step), f(x - step)
        return (above - below) * (0.5 / step), (above + below - y * 2) * (1 / step) * (1 / step)

    long_step, short_step = size.clamp(min=1) * eps**0.25, size.clamp(min=eps) * eps**0.25
    with torch.no_grad():
        long, short = around(long_step)[0], around(short_step)[0]
        noise = (y.abs() + long.abs() * long_step) * (16 * eps) / short_step
        step = torch.where((long - short).abs() <= noise, long_step, short_step)
    return y, *around(step), torch.zeros_like(y)


def jet_of(f: Callable[[Tensor], Any], x: Tensor, y: Tensor) -> Jet:
    """y = f(x) with its derivatives, or with zeros where nothing will read them."""

    def call(x: Tensor) -> Tensor:
        return checked(f, x)

    if internals.is_exporting() or torch.jit.is_tracing():  # neither can hold a transform
        return _by_differences(call, y, x)
    if not internals.may_be_differentiated(x):
        return y, *[torch.zeros_like(y)] * _DERIVATIVES
    if torch.compiler.is_compiling() or internals.is_transformed():
        return _by_parts(y, lambda part: _by_transform(lambda x: part(call(x)), x))
    # Compiled code has no second derivative, and a reentrant checkpoint refuses autograd.grad.
    try:
        return _by_parts(y, lambda part: _by_autograd(part(y), x))
    except checks.DomainError:
        raise
    except RuntimeError:
        return _by_differences(call, call(x), x)
