"""The SU(N) one-link integral Z(S) = int dU exp tr(U S + U^H S^H).

Since d log Z = 2 Re tr(mean dS), the gradient of log Z is 2 mean^H. Its higher derivatives are
symmetric forms, so one operator for each order serves the forward and the reverse mode.
"""

from typing import Any, NoReturn

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Call, Rules
from .._runtime.operators import Operator, like_first
from .._runtime.tracing import traceable
from .._runtime.waiting import if_checked_or_portable, if_portable
from ..linalg._products import adjoint, inner

_MAX_SIZE = 10  # as in csrc/core/functions/one_link.h


def _run(kernel: str, *inputs: Tensor, log_z: bool = False) -> list[Tensor]:
    """In double precision. There is no portable path, so other devices go through the CPU."""
    S = inputs[0]
    checks.agree(kernel, S, *((x, S.shape) for x in inputs[1:]))
    checks.count(kernel, "the matrix size", S.shape[-1], least=2, most=_MAX_SIZE)
    stays = native.supports(S, kernel)
    wide = [(x if stays else x.cpu()).to(torch.complex128) for x in inputs]
    outputs = [wide[0].new_empty(S.shape[:-2], dtype=torch.float64)] * log_z + [like_first(wide[0])]
    (native.run if stays else native.run_on_cpu)(kernel, tuple(wide), tuple(outputs))
    return [x.to(S.dtype if x.is_complex() else S.dtype.to_real()).to(S.device) for x in outputs]


def _integrate(S: Tensor, check: bool) -> tuple[Tensor, Tensor]:
    log_z, mean = _run("one_link", S, log_z=True)
    if check and (index := checks.first_failure(S, mean)) is not None:
        raise checks.DomainError(
            f"log_one_link, one_link_mean: the source at index {index}, of norm "
            f"{torch.linalg.matrix_norm(S[index]):.3g}, is too large for an accuracy of 1e-9, "
            "because the determinant formula cancels; use a smaller coupling, or pass check=False "
            "to get NaN"
        )
    return log_z, mean


def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "one_link_mean has two orders of derivative and log_one_link three; use finite "
        "differences of the last for more"
    )


integrate = Operator(
    "one_link(Tensor S, bool check) -> (Tensor, Tensor)",
    _integrate,
    lambda S, _: (S.new_empty(S.shape[:-2], dtype=S.dtype.to_real()), like_first(S)),
    waits=if_checked_or_portable("one_link"),
)
# `cache` is the mean that `integrate` found. This operator only gives it its derivatives.
gradient = Operator(
    "one_link_gradient(Tensor S, Tensor cache) -> Tensor",
    lambda S, cache: like_first(S).copy_(cache.mH).mul_(2),
)
hessian = Operator(
    "one_link_hessian(Tensor S, Tensor E) -> Tensor",
    lambda S, E: gradient.kernel(S, *_run("one_link_hessian", S, E)),
    waits=if_portable("one_link_hessian"),
)
third = Operator(
    "one_link_third(Tensor S, Tensor E, Tensor F) -> Tensor",
    lambda S, E, F: gradient.kernel(S, *_run("one_link_third", S, E, F)),
    waits=if_portable("one_link_third"),
)


def _gradient_of(call: Call) -> Tensor:
    return gradient(call.S, call.cache)


def _hessian_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    S, E = call.S, call.E
    grad_S = third(S, E, G) if call.needs_grad("S") else None
    return grad_S, hessian(S, G) if call.needs_grad("E") else None


integrate.differentiate(
    Rules(
        lambda call, g: (_gradient_of(call) * g[..., None, None],),
        lambda call, dS: inner(_gradient_of(call), dS),
        has_cache=True,
    )
)
gradient.differentiate(
    Rules(
        lambda call, G: (hessian(call.S, G),),
        lambda call, dS, _cache: hessian(call.S, dS),
    )
)
hessian.differentiate(
    Rules(_hessian_vjp, lambda call, dS, dE: third(call.S, call.E, dS) + hessian(call.S, dE))
)
third.differentiate(Rules(_refuse, _refuse))


def _source(function: str, S: Tensor) -> Tensor:
    wide = checks.as_complex(checks.matrices(function, S))
    checks.count(function, "the matrix size", S.shape[-1], least=2, most=_MAX_SIZE)
    return wide


@traceable
def log_one_link(S: Tensor, *, check: bool = True) -> Tensor:
    """The log of the Haar integral over SU(N) of exp tr(U S + U^H S^H), to 1e-9 absolute.

    Args:
        S: Real or complex sources, of shape (..., N, N) with N = 2..10.
        check: Whether a source too large for that accuracy raises `DomainError`, for which the
            call waits for the device. Otherwise it gives NaN.

    Returns:
        Real values, of shape (...).
    """
    log_z, _ = integrate(_source("log_one_link", S), bool(check))
    return checks.narrowed(
        log_z,
        torch.float16 if S.dtype == torch.complex32 else log_z.dtype if S.is_complex() else S.dtype,
    )


@traceable
def one_link_mean(S: Tensor, *, check: bool = True) -> Tensor:
    """The mean of U under the weight of `log_one_link`, to 1e-8 absolute.

    Args:
        S: Real or complex sources, of shape (..., N, N) with N = 2..10.
        check: Whether a source too large for that accuracy raises `DomainError`, for which the
            call waits for the device. Otherwise it gives NaN.

    Returns:
        The means, with the shape and dtype of `S`.
    """
    wide = _source("one_link_mean", S)
    _, cache = integrate(wide.detach(), bool(check))
    return checks.narrowed(adjoint(gradient(wide, cache)) / 2, S.dtype)
