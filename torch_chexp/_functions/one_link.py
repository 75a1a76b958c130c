"""The SU(N) one-link integral Z(S) = int dU exp tr(U S + U^H S^H).

Since d log Z = 2 Re tr(mean dS), the gradient of log Z is 2 mean^H. Its higher derivatives are
symmetric forms, so one operator for each order serves the forward and the reverse mode.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._runtime import (
    Call,
    Launches,
    Operator,
    Rules,
    checks,
    like_first,
    self_adjoint,
    synchronising,
    traceable,
)
from .._runtime.operators.backends import launch, launch_on_cpu
from ..linalg._products import adjoint, inner

_MAX_SIZE = 10  # as in csrc/core/functions/one_link.h


def _in_double(run: Callable[..., None], kernel: str, *inputs: Tensor, out: Any = None) -> Any:
    """log Z and the mean, or along directions the derivative of the gradient of log Z."""
    S, *directions = (x.to(torch.complex128) for x in inputs)
    checks.count(kernel, "the matrix size", S.shape[-1], least=2, most=_MAX_SIZE)
    if not directions:
        is_wide = out and S is inputs[0]  # results in double precision need no copy
        log_z, mean = out if is_wide else (S.real.new_empty(S.shape[:-2]), like_first(S))
        run(kernel, source=S, out_log_z=log_z, out_mean=mean)
        return log_z, mean
    along = {"direction": directions[0], "last_direction": directions[-1]}
    run(kernel, source=S, **along, out_derivative=(derivative := like_first(S)))
    return (derivative.mH * 2,)


def _operator(text: str, **options: Any) -> Operator:
    """Torch cannot compute with twice the digits, so the portable path goes through the CPU."""
    kernel, tensors = text.partition("(")[0], text.partition(")")[0].count("Matrix")

    def fill(*args: Any) -> None:
        values = _in_double(launch, kernel, *args[:tensors], out=args[-2:])
        for result, value in zip(args[-len(values) :], values):
            result.copy_(value)

    def portable(*args: Any) -> Any:
        values = _in_double(launch_on_cpu, kernel, *(x.cpu() for x in args[:tensors]))
        return values if tensors == 1 else values[0]

    return Operator(text, Launches(fill, kernel), portable=synchronising(portable), **options)


def _too_large(index: tuple[int, ...], S: Tensor, _check: bool) -> Exception:
    return checks.DomainError(
        f"log_one_link, one_link_mean: the source at index {index}, of norm "
        f"{torch.linalg.matrix_norm(S[index]):.3g}, is too large for an accuracy of 1e-9, because "
        "the determinant formula cancels; use a smaller coupling, or pass check=False to get NaN"
    )


def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "one_link_mean has two orders of derivative and log_one_link three; use finite "
        "differences of the last for more"
    )


def _hessian_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    S, E = call.S, call.E
    grad_S = third(S, E, G) if call.needs_grad("S") else None
    return grad_S, hessian(S, G) if call.needs_grad("E") else None


integrate = _operator(
    "one_link(Matrix S, bool check) -> (Real log_z, Matrix mean)",
    refusal=_too_large,
    derivative=Rules(
        lambda call, g: (gradient(call.S, call.cache) * g[..., None, None],),
        lambda call, dS: inner(gradient(call.S, call.cache), dS),
        has_cache=True,
    ),
)
# `cache` is the mean that `integrate` found. This operator only gives it its derivatives.
gradient: Operator = Operator(
    "one_link_gradient(Matrix S, Matrix cache) -> Matrix gradient",
    lambda S, cache: like_first(S).copy_(cache.mH).mul_(2),
    derivative=self_adjoint(lambda call, E: hessian(call.S, E)),
)
hessian: Operator = _operator(
    "one_link_hessian(Matrix S, Matrix E) -> Matrix derivative",
    derivative=Rules(
        _hessian_vjp, lambda call, dS, dE: third(call.S, call.E, dS) + hessian(call.S, dE)
    ),
)
third: Operator = _operator(
    "one_link_third(Matrix S, Matrix E, Matrix F) -> Matrix derivative",
    derivative=Rules(_refuse, _refuse),
)


def _source(function: str, S: Tensor) -> Tensor:
    wide = checks.as_complex(checks.matrices(function, S))
    checks.count(function, "the matrix size", S.shape[-1], least=2, most=_MAX_SIZE)
    return wide


@traceable
def log_one_link(S: Tensor, *, check: bool = True) -> Tensor:
    """The log of the Haar integral over SU(N) of exp tr(U S + U^H S^H), to 1e-9 absolute.

    Args:
        S: Real or complex sources, of shape (..., N, N) with N = 2..10.
        check: Whether a source too large for that accuracy raises `DomainError`. That test
            synchronises with the host. Without it the result is NaN.

    Returns:
        Real values, of shape (...).
    """
    log_z, _ = integrate(_source("log_one_link", S), bool(check))
    return checks.narrowed_real(log_z, S.dtype)


@traceable
def one_link_mean(S: Tensor, *, check: bool = True) -> Tensor:
    """The mean of U under the weight of `log_one_link`, to 1e-8 absolute.

    Args:
        S: Real or complex sources, of shape (..., N, N) with N = 2..10.
        check: Whether a source too large for that accuracy raises `DomainError`. That test
            synchronises with the host. Without it the result is NaN.

    Returns:
        The means, with the shape and dtype of `S`.
    """
    wide = _source("one_link_mean", S)
    _, cache = integrate(wide.detach(), bool(check))
    return checks.narrowed(adjoint(gradient(wide, cache)) / 2, S.dtype)
