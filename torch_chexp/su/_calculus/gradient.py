"""The Lie derivative: the sum of T_a d_a f, with d_a f = d/ds f(exp(s T_a) U).

If G is torch's gradient of f, then d_a f = Re tr(T_a U G^H), and so that sum is P(G U^H) / 2.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._runtime import Call, Launch, Operator, Rules, checks, internals, traceable
from ..._runtime.autograd_graph import as_variable, needs_transforms, refuse_tracing
from ..._runtime.operators.autograd import recording
from ...linalg._portable import matmul
from ...linalg._products import adjoint_times, times
from ...linalg._projection import portable_projection, projection, read_group

_NAME = "su.grad"


def _vjp(call: Call, H: Tensor) -> tuple[Tensor | None, Tensor | None]:
    X = projection(call.keeps_trace)(H) * 0.5
    in_gradient = times(X, call.U) if call.needs_grad("G") else None
    return in_gradient, adjoint_times(X, call.G) if call.needs_grad("U") else None


def _jvp(call: Call, dG: Tensor, dU: Tensor) -> Tensor:
    keeps_trace = call.keeps_trace
    return lie_derivative(dG, call.U, keeps_trace) + lie_derivative(call.G, dU, keeps_trace)


lie_derivative: Operator = Operator(
    "lie_derivative(Matrix G, Matrix U, bool keeps_trace) -> Matrix projection",
    Launch("project_algebra", m="G", link="U"),
    portable=lambda G, U, keeps_trace: portable_projection(matmul(G, U.mH) / 2, keeps_trace),
    derivative=Rules(_vjp, _jvp),
)


def euclidean_gradient(
    f: Callable[[Tensor], Tensor], U: Tensor, *, create_graph: bool = False
) -> Tensor:
    """Torch's gradient of the sum of f(U), also where autograd is off."""

    def total(U: Tensor) -> Tensor:
        value = f(U)
        return value.sum() if value.ndim else value

    if needs_transforms():
        return torch.func.grad(total)(U)
    # Plain autograd keeps less memory, and takes an f that is compiled or differentiates inside.
    with recording():
        U = as_variable(U, connected=create_graph)
        try:
            value = total(U)
        except RuntimeError as error:
            if "Inference tensors" not in str(error):
                raise
            return torch.func.grad(total)(U.detach())  # which can save such tensors
        if not value.requires_grad:
            return torch.zeros_like(U)
        return torch.autograd.grad(value, U, create_graph=create_graph, materialize_grads=True)[0]


def described(value: Any) -> str:
    """For an error about what a user's function has returned."""
    if isinstance(value, Tensor):
        return f"{value.dtype} of shape {tuple(value.shape)}"
    return f"a {type(value).__name__}"


@traceable
def grad(
    f: Callable[[Tensor], Tensor], U: Tensor, *, create_graph: bool = False, group: str = "su"
) -> Tensor:
    """The Lie derivative of f: the sum of T_a d/ds f(exp(s T_a) U), for each matrix of U.

    So `su.update(U, -h * su.grad(f, U))` is a step down the steepest slope of f. It also works
    where autograd is off.

    Args:
        f: Takes a tensor like `U` to a real scalar. It may instead give one for each entry of the
            first axes of `U`, as an action does for a batch of fields; those are added.
        U: Complex matrices, of shape (..., N, N), such as a gauge field.
        create_graph: Whether the result has a gradient, in `U` and in the parameters of `f`. Pass
            it to train through the result. Under `torch.func` it always has one.
        group: "su", or "u" for U(N), whose further generator is i / sqrt(2 N).

    Returns:
        Elements of the algebra, with the shape and dtype of `U`.
    """
    if not callable(f):
        raise TypeError(f"{_NAME}: f is {described(f)}; pass a function of U, and then U")
    refuse_tracing(_NAME)
    wide = checks.complex_matrices(_NAME, U)
    keeps_trace = read_group(_NAME, group, U.shape[-1])

    def checked(V: Tensor) -> Tensor:
        value = f(V)
        is_real = isinstance(value, Tensor) and value.is_floating_point()
        if not is_real or (value.shape != V.shape[:-2][: value.ndim] and value.numel() != 1):
            raise checks.DomainError(
                f"{_NAME}: f returned {described(value)}; it must return a real scalar, or one for "
                f"each entry of the first axes of U, of shape {tuple(V.shape)}"
            )
        return value

    keeps_graph = bool(create_graph) and torch.is_grad_enabled()
    G = euclidean_gradient(checked, wide, create_graph=keeps_graph)
    if not (keeps_graph or internals.is_transformed()):
        G, wide = G.detach(), wide.detach()
    return checks.narrowed(lie_derivative(G, wide, keeps_trace), U.dtype)
