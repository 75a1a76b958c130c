"""The heat kernel and its derivatives, as operators on the ascending angles of matrices."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._runtime import Call, Kind, Launch, Operator, Rules, checks, internals
from . import series

_AT_ONCE = 1024  # each matrix takes up to a megabyte in the plain sums
PER_ROW = {"Real": Kind(lambda angles, *_: angles.shape[:-1])}


def _in_pieces(function: Callable[..., Any]) -> Callable[..., Any]:
    """For the inside of an operator."""

    def call(angles: Tensor, *others: Tensor) -> Any:
        batch = angles.shape[:-1]
        rows = [
            x.detach().reshape(batch.numel(), *x.shape[len(batch) :]) for x in (angles, *others)
        ]
        pieces = [function(*x) for x in zip(*[x.split(_AT_ONCE) for x in rows])]
        joined = [torch.cat(x).view((*batch, *x[0].shape[1:])) for x in zip(*pieces)]
        return joined[0] if len(joined) == 1 else tuple(joined)

    return call


def _gradients(angles: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """With derivatives of every order."""
    if internals.is_transformed() or not (angles.requires_grad or t.requires_grad):
        return torch.func.grad(lambda *x: series.log_density(*x).sum(), (0, 1))(angles, t)
    with torch.enable_grad():
        leaves = [
            x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in (angles, t)
        ]
        slopes, rate = torch.autograd.grad(
            series.log_density(*leaves).sum(), leaves, create_graph=True
        )
    return slopes, rate


def _hessian(angles: Tensor, t: Tensor) -> tuple[Tensor]:
    """In the angles, and then the time."""

    def gradient(point: Tensor) -> Tensor:
        slopes, rate = _gradients(point[..., :-1], point[..., -1])
        return torch.cat([slopes, rate[..., None]], -1)

    point = torch.cat([angles, t[..., None]], -1)
    units = torch.eye(point.shape[-1], dtype=t.dtype, device=t.device)
    if internals.is_transformed() or not point.requires_grad:
        pull_back = torch.func.vjp(gradient, point)[1]
        return (torch.stack([pull_back(unit.expand_as(point))[0] for unit in units], -2),)
    found = gradient(point)
    rows = [
        torch.autograd.grad(found, point, unit.expand_as(point), create_graph=True)[0]
        for unit in units
    ]
    return (torch.stack(rows, -2),)


def _recording(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Tensor) -> Any:
        with internals.recording_in_a_kernel():
            return [x.detach() for x in function(*[x.clone().requires_grad_() for x in args])]

    return call


hessian = Operator(
    "heat_kernel_hessian(Tensor angles, Real t) -> Hessian hessian",
    _in_pieces(_recording(_hessian)),
    derivative=Rules(composite=lambda *args: _hessian(*args)[0]),
    kinds=PER_ROW | {"Hessian": Kind(lambda x, *_: (*x.shape[:-1], *[x.shape[-1] + 1] * 2))},
    own_axes=1,
)


def _along(call: Call, in_angles: Tensor | None, in_time: Tensor | None) -> tuple[Tensor, Tensor]:
    """The Hessian times a vector, which is the derivative in either mode."""
    parts = checks.or_zeros(in_angles, call.angles), checks.or_zeros(in_time, call.t)[..., None]
    n, axis = call.angles.shape[-1], call.t.ndim
    product = (hessian(call.angles, call.t) * torch.cat(parts, axis)[..., None, :]).sum(axis + 1)
    return product.narrow(axis, 0, n), product.select(axis, n)


_portable_gradients = _in_pieces(_recording(_gradients))
# Those in the angles sum to zero.
gradients = Operator(
    "heat_kernel_gradients(Tensor angles, Real t) -> (Tensor slopes, Real rate)",
    Launch("heat_kernel"),
    portable=_portable_gradients,
    derivative=Rules(_along, _along),
    kinds=PER_ROW,
    own_axes=1,
)
slopes = Operator(
    "heat_kernel_slopes(Tensor angles, Real t) -> Tensor slopes",
    Launch("heat_kernel"),
    portable=lambda *args: _portable_gradients(*args)[0],
    derivative=lambda *args: gradients(*args)[0],
    kinds=PER_ROW,
    own_axes=1,
)
log_density = Operator(
    "heat_kernel_of_angles(Tensor angles, Real t) -> Real log_density",
    Launch("heat_kernel"),
    portable=_in_pieces(lambda *args: (series.log_density(*args),)),
    kinds=PER_ROW,
    own_axes=1,
    eager_only=True,
)
