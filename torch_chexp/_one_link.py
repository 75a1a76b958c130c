"""The SU(N) one-link integral Z(S) = int dU exp tr(U S + U^H S^H).

Since d log Z = 2 Re tr(mean dS), the gradient of log Z is 2 mean^H. Its higher derivatives are
symmetric forms, so one operator for each order serves the forward and the reverse mode.
"""

from typing import Any, NoReturn

import torch
from torch import Tensor

from . import _checks, _native
from ._autograd import Call, Rules
from ._linear import inner
from ._operators import Operator, like_first
from ._waiting import IF_CHECKED_OR_PORTABLE, IF_PORTABLE

_MAX_SIZE = 10  # as in csrc/core/one_link.h


def _run(kernel: str, *inputs: Tensor, log_z: bool = False) -> list[Tensor]:
    """In double precision. There is no portable path, so other devices go through the CPU."""
    S = inputs[0]
    _checks.agree(kernel, S, *((x, S.shape) for x in inputs[1:]))
    _checks.count(kernel, "the matrix size", S.shape[-1], least=2, most=_MAX_SIZE)
    wide = [(x if _native.supports(S) else x.cpu()).to(torch.complex128) for x in inputs]
    outputs = [wide[0].new_empty(S.shape[:-2], dtype=torch.float64)] * log_z + [like_first(wide[0])]
    _native.run(kernel, wide, outputs)
    return [x.to(S.dtype if x.is_complex() else S.dtype.to_real()).to(S.device) for x in outputs]


def _integrate(S: Tensor, check: bool) -> tuple[Tensor, Tensor]:
    log_z, mean = _run("one_link", S, log_z=True)
    if check and (index := _checks.first_failure(S, mean)) is not None:
        raise _checks.DomainError(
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
    waits=IF_CHECKED_OR_PORTABLE,
)
# `cache` is the mean that `integrate` found. This operator only gives it its derivatives.
gradient = Operator(
    "one_link_gradient(Tensor S, Tensor cache) -> Tensor",
    lambda S, cache: like_first(S).copy_(cache.mH).mul_(2),
)
hessian = Operator(
    "one_link_hessian(Tensor S, Tensor E) -> Tensor",
    lambda S, E: gradient.kernel(S, *_run("one_link_hessian", S, E)),
    waits=IF_PORTABLE,
)
third = Operator(
    "one_link_third(Tensor S, Tensor E, Tensor F) -> Tensor",
    lambda S, E, F: gradient.kernel(S, *_run("one_link_third", S, E, F)),
    waits=IF_PORTABLE,
)


def _gradient_of(call: Call) -> Tensor:
    return gradient(call.inputs[0], call.outputs[1])


def _hessian_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, Tensor | None]:
    S, E = call.inputs
    grad_S = third(S, E, G) if call.needs_grad[0] else None
    return grad_S, hessian(S, G) if call.needs_grad[1] else None


integrate.differentiate(
    Rules(
        lambda call, g, _: (_gradient_of(call) * g[..., None, None],),
        lambda call, dS, _: (inner(_gradient_of(call), dS), None),
        caches=(1,),
    )
)
gradient.differentiate(
    Rules(
        lambda call, G: (hessian(call.inputs[0], G),),
        lambda call, dS, _: hessian(call.inputs[0], dS),
    )
)
hessian.differentiate(
    Rules(_hessian_vjp, lambda call, dS, dE: third(*call.inputs, dS) + hessian(call.inputs[0], dE))
)
third.differentiate(Rules(_refuse, _refuse))


def _source(function: str, S: Tensor) -> Tensor:
    wide = _checks.as_complex(_checks.matrices(function, S))
    _checks.count(function, "the matrix size", S.shape[-1], least=2, most=_MAX_SIZE)
    return wide


def log_one_link(S: Tensor, *, check: bool = True) -> Tensor:
    """The real log of the Haar integral over SU(N) of exp tr(U S + U^H S^H), for N = 2..10.

    The absolute error is below 1e-9. A source too large for that raises an error, or with
    `check=False` gives NaN.
    """
    log_z = integrate(_source("log_one_link", S), bool(check))[0]
    return _checks.narrowed(
        log_z,
        torch.float16 if S.dtype == torch.complex32 else log_z.dtype if S.is_complex() else S.dtype,
    )


def one_link_mean(S: Tensor, *, check: bool = True) -> Tensor:
    """The mean of U under the weight of `log_one_link`, with an absolute error below 1e-8."""
    wide = _source("one_link_mean", S)
    mean = gradient(wide, integrate(wide.detach(), bool(check))[1]).mH / 2
    return _checks.narrowed(mean.contiguous(), S.dtype)
