"""The heat kernel and its derivatives, as operators on the ascending angles of matrices."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._runtime import (
    Call,
    Kind,
    Launch,
    Launches,
    Operator,
    Rules,
    checks,
    internals,
    launch,
    native,
)
from . import series
from .arguments import MAX_SIZE

_AT_ONCE = 256  # each matrix takes up to a megabyte in the plain sums


def _batch_of(angles: Tensor, *_: Any) -> Any:
    if not 2 <= angles.shape[-1] <= MAX_SIZE:  # a stored program may meet another size
        raise checks.misfit("heat_kernel")
    return angles.shape[:-1]


PER_ROW = {"Real": Kind(_batch_of)}


def _in_pieces(function: Callable[..., Tensor], angles: Tensor, t: Tensor, *more: Tensor) -> Tensor:
    """A function of rows that hold the angles and then the time, inside an operator."""
    given = torch.cat([angles, t[..., None]], -1), *more
    rows = [x.detach().reshape(t.numel(), *x.shape[t.ndim :]).split(_AT_ONCE) for x in given]
    found = torch.cat([function(*piece) for piece in zip(*rows)])
    return found.view((*t.shape, *found.shape[1:]))


def _value(rows: Tensor) -> Tensor:
    return series.log_density(rows[:, :-1], rows[:, -1])


def _gradient(rows: Tensor, directions: Tensor | None = None) -> Tensor:
    """That of the derivative along all directions[row, order, :]."""
    with internals.recording_in_a_kernel():
        rows = rows.clone().requires_grad_()
        total = _value(rows).sum()
        for direction in () if directions is None else directions.clone().unbind(1):
            total = (torch.autograd.grad(total, rows, create_graph=True)[0] * direction).sum()
        return torch.autograd.grad(total, rows)[0]


def _portable(angles: Tensor, t: Tensor, *directions: Tensor) -> tuple[Tensor, Tensor]:
    found = _in_pieces(_gradient, angles, t, *directions)
    return found[..., :-1], found[..., -1]


def _fill(angles: Tensor, t: Tensor, directions: Tensor, slopes: Tensor, rate: Tensor) -> None:
    if directions.shape[-2] > 1:
        for result, value in zip((slopes, rate), _portable(angles, t, directions)):
            result.copy_(value)
        return
    given = {"angles": angles, "t": t, "change": directions[..., 0, :]}
    inputs = {name: native.resolved(x) for name, x in given.items()}
    launch("heat_kernel_hessian", 1, **inputs, out_slopes=slopes, out_rate=rate)


def _together(call: Call, in_angles: Tensor | None, in_time: Tensor | None) -> Tensor:
    parts = checks.or_zeros(in_angles, call.angles), checks.or_zeros(in_time, call.t)[..., None]
    return torch.cat(parts, call.t.ndim)


def _rows(call: Call, directions: Tensor | None = None) -> list[Tensor]:
    directions = getattr(call, "directions", None) if directions is None else directions
    count = 0 if directions is None else directions.shape[-2]
    return [directions.select(call.t.ndim, k) for k in range(count)]  # type: ignore[union-attr]


def _along(call: Call, directions: list[Tensor]) -> tuple[Tensor, Tensor]:
    return derivatives(call.angles, call.t, torch.stack(directions, call.t.ndim))


# A derivative is symmetric in its directions, and in that of its gradient.
def _with_each_replaced(call: Call, replacements: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
    given = _rows(call)
    return [_along(call, [*given[:k], x, *given[k + 1 :]]) for k, x in enumerate(replacements)]


def _vjp(call: Call, *incoming: Tensor | None) -> tuple[Tensor, ...]:
    given, G = _rows(call), _together(call, *incoming)
    in_point = _along(call, [*given, G])
    if not given or not call.needs_grad("directions"):
        return in_point
    rows = [_together(call, *x) for x in _with_each_replaced(call, [G] * len(given))]
    return *in_point, torch.stack(rows, call.t.ndim)


def _jvp(
    call: Call, d_angles: Tensor | None, dt: Tensor | None, changes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    slopes, rate = _along(call, [*_rows(call), _together(call, d_angles, dt)])
    for more in () if changes is None else _with_each_replaced(call, _rows(call, changes)):
        slopes, rate = slopes + more[0], rate + more[1]
    return slopes, rate


# The gradients of the derivative along all directions[..., order, :], each of which has the angles
# and then the time. Those in the angles sum to zero.
derivatives: Operator = Operator(
    "heat_kernel_derivatives(Tensor angles, Real t, Directions directions) "
    "-> (Tensor slopes, Real rate)",
    Launches(_fill, "heat_kernel_hessian"),
    portable=_portable,
    derivative=Rules(_vjp, _jvp),
    kinds=PER_ROW | {"Directions": Kind(lambda x, t, y: (*t.shape, y.shape[-2], x.shape[-1] + 1))},
    own_axes=1,
)
gradients = Operator(
    "heat_kernel_gradients(Tensor angles, Real t) -> (Tensor slopes, Real rate)",
    Launch("heat_kernel"),
    portable=_portable,
    derivative=Rules(_vjp, _jvp),
    kinds=PER_ROW,
    own_axes=1,
)
slopes = Operator(
    "heat_kernel_slopes(Tensor angles, Real t) -> Tensor slopes",
    Launch("heat_kernel"),
    portable=lambda *args: _portable(*args)[0],
    kinds=PER_ROW,
    own_axes=1,
    eager_only=True,
)
log_density = Operator(
    "heat_kernel_of_angles(Tensor angles, Real t) -> Real log_density",
    Launch("heat_kernel"),
    portable=lambda *args: _in_pieces(_value, *args),
    kinds=PER_ROW,
    own_axes=1,
    eager_only=True,
)
