"""Differential equations on the group."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, internals, real_parameter, traceable
from ...linalg._projection import read_group
from .adjoint import solve_by_adjoint
from .gradient import described
from .scheme import NAME, Equation, VectorField

MAX_STEPS = 1_000_000


def _tensors_of(parameters: Any) -> list[Tensor]:
    if parameters is None or isinstance(parameters, Tensor):
        return [] if parameters is None else [parameters]
    if isinstance(parameters, torch.nn.Module):
        return list(parameters.parameters())
    if isinstance(parameters, str) or not isinstance(parameters, Iterable):
        raise TypeError(f"{NAME}: parameters has {described(parameters)}; pass tensors or modules")
    items = parameters.values() if isinstance(parameters, Mapping) else parameters
    return [x for item in items for x in _tensors_of(item)]


def _times(U: Tensor, start: Any, end: Any) -> tuple[Tensor, Tensor]:
    given = {"start": start, "end": end}
    times = [
        real_parameter(NAME, name, x, checks.real_dtype(U), U.device) for name, x in given.items()
    ]
    times = [
        x.reshape(()) if x.ndim and x.numel() == 1 and x.shape != U.shape[:-2][: x.ndim] else x
        for x in times
    ]
    shapes = [tuple(x.shape) for x in times]
    shape = shapes[0] or shapes[1]
    if shape != tuple(U.shape)[:-2][: len(shape)] or any(x and x != shape for x in shapes):
        raise checks.DomainError(
            f"{NAME}: start and end have the shapes {shapes[0]} and {shapes[1]}; pass numbers, or "
            f"one for each entry of the first axes of U, of shape {tuple(U.shape)}"
        )
    return times[0].expand(shape), times[1].expand(shape)


@traceable
def odeint(
    f: VectorField,
    U: Tensor,
    start: float | Tensor,
    end: float | Tensor,
    steps: int,
    *,
    adjoint: bool = False,
    parameters: Any = None,
    group: str = "su",
) -> Any:
    """Integrates dU/dt = Z U in equal steps, by a Runge-Kutta scheme of third order on the group.

    Args:
        f: Takes the time, as a real tensor, and matrices like `U`. It returns Z, or a pair
            (Z, rate). Only the part of Z in the algebra counts, and it may broadcast. The rate is
            any tensor, such as the divergence of Z. Each step calls `f` three times.
        U: Complex matrices, of shape (..., N, N), such as a gauge field.
        start: A real number, or a tensor with one for each entry of the first axes of `U`.
        end: Likewise. It may lie before `start`.
        steps: How many steps to take.
        adjoint: Whether the gradient makes the steps again instead of keeping them. It is the same
            gradient, but its memory does not grow with `steps`. Then `f` must give the same
            results in the backward pass, or that raises an error.
        parameters: With `adjoint`, the tensors or modules in `f` that need a gradient. If `f` is a
            module, its own are known. One that is left out raises `DomainError`.
        group: "su", or "u" for U(N), which keeps the trace of Z.

    Returns:
        The matrices at `end`, with the shape and dtype of `U`. If `f` gives a rate, a pair of these
        and the integral of the rate from `start` to `end`.
    """
    if not callable(f):
        raise TypeError(f"{NAME}: f is {described(f)}; pass a function of t and U, and then U")
    # Compiled code would hold every step. An exported program has no other way.
    by_adjoint = adjoint and torch.is_grad_enabled() and not internals.is_transformed()
    if by_adjoint and torch.compiler.is_dynamo_compiling() and not internals.is_exporting():
        options = {"adjoint": True, "parameters": parameters, "group": group}
        return torch.compiler.disable(odeint)(f, U, start, end, steps, **options)
    wide = checks.complex_matrices(NAME, U)
    steps = checks.whole_number(NAME, "steps", steps, least=1)
    checks.limit(NAME, "steps", steps, MAX_STEPS)
    keeps_trace = read_group(NAME, group, U.shape[-1])
    equation = Equation(f, *_times(wide, start, end), steps, keeps_trace)
    if by_adjoint and not (torch.compiler.is_compiling() or internals.is_tracing()):
        own = f if isinstance(f, torch.nn.Module) else None
        V, integral = solve_by_adjoint(equation, wide, _tensors_of([own, parameters]))
    else:
        V, integral = equation.solution(wide)
    V = checks.narrowed(V, U.dtype)
    return V if integral is None else (V, integral)
