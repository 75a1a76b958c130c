"""The scales t0 (Luescher, arXiv:1006.4518) and w0 (Borsanyi et al., arXiv:1203.4469).

Between two times, t^2 E is the cubic through the four nearest points. A polynomial is a row of
coefficients, in the share s of the way from the first of the two times to the second.
"""

from typing import Any

import torch
from torch import Tensor

from ..._runtime import (
    LISTS,
    Call,
    Kind,
    Operator,
    Rules,
    beside,
    checks,
    from_list,
    is_number,
    traceable,
)
from ..._runtime.distributed.blocks import as_dtensor
from .._fields import fits

_NAME = "lattice.flow_scales"
_POINTS, _BISECTIONS = 4, 60


def _value(polynomial: Tensor, s: Tensor) -> Tensor:
    *lower, value = polynomial.unbind(-1)
    for coefficient in reversed(lower):
        value = value * s + coefficient
    return value


def _slope(polynomial: Tensor) -> Tensor:
    """With as many coefficients."""
    powers = torch.arange(polynomial.shape[-1], dtype=polynomial.dtype, device=polynomial.device)
    return (polynomial * powers).roll(-1, -1)


def _times_linear(polynomial: Tensor, root: Tensor) -> Tensor:
    """Times (s - root). Its last coefficient must be zero."""
    return polynomial.roll(1, -1) - root[..., None] * polynomial


def _interpolants(times: Tensor, values: Tensor) -> Tensor:
    """[..., interval, coefficient], by Newton's divided differences."""
    count = times.shape[-1]
    points, index = min(count, _POINTS), torch.arange(count, device=times.device)
    window = (index[:-1, None] - 1).clamp(0, count - points) + index[:points]
    nodes = (times[..., window] - times[..., :-1, None]) / times.diff()[..., None]
    differences = [values[..., window]]
    for k in range(1, points):
        differences.append(differences[-1].diff() / (nodes[..., k:] - nodes[..., :-k]))
    one = (index[:points] == 0).to(values.dtype)
    polynomial = differences[-1][..., :1] * one
    for k in reversed(range(points - 1)):
        polynomial = _times_linear(polynomial, nodes[..., k]) + differences[k][..., :1] * one
    return polynomial


def _refuse(where: Tensor, cause: str, remedy: str) -> None:
    if bool(where.any()):
        index = tuple(where.nonzero()[0].tolist())
        raise checks.DomainError(
            f"{_NAME}: {cause}{f' in entry {index}' if index else ''}; {remedy}"
        )


def _find_root(
    polynomial: Tensor, times: Tensor, level: Tensor, place: Tensor, name: str
) -> Tensor:
    """Of the interval that starts at the time `place`, in which `polynomial` reaches `level`."""
    is_in_order = (times[..., 0] >= 0) & (times.diff() > 0).all(-1) & times[..., -1].isfinite()
    _refuse(~is_in_order, "times are negative, not finite or do not rise", "pass those of the flow")
    _refuse(~(level > 0), "the reference is not above zero", "pass one such as 0.3")
    first, last = polynomial[..., 0], polynomial.sum(-1)
    is_finite = polynomial.isfinite().all(-1)
    if bool((is_short := is_finite & (last < level)).any()):
        reached, end = float(last[is_short][0]), float(times[..., -1][is_short][0])
        cause = f"the flow is too short: {name} is still {reached:.4g} at t = {end:.4g}"
        _refuse(is_short, cause, "flow longer, or lower the reference")
    cause = f"{name} is above the reference at the first time"
    _refuse(is_finite & (place == 0) & (first > level), cause, "begin with an earlier time")
    # Slopes jump a little between intervals, so the root may lie just before this one.
    low, high = torch.where(first > level, -1.0, 0.0).to(first), torch.ones_like(first)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_below = _value(polynomial, middle) < level
        low, high = middle.where(is_below, low), high.where(is_below, middle)
    return high.where(is_finite, torch.nan).where(_value(polynomial, low) <= level, 0 * first)


# p(s) = level gives ds = (dlevel - dp(s)) / p'(s).
def _root_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, ...]:
    s, powers = call.result, [G / _value(_slope(call.polynomial), call.result)]
    for _ in range(call.polynomial.shape[-1] - 1):
        powers.append(powers[-1] * s)
    return -torch.stack(powers, s.ndim), None, powers[0]


def _root_jvp(call: Call, dp: Tensor, _dtimes: Tensor, dlevel: Tensor, _dplace: Tensor) -> Tensor:
    return (dlevel - _value(dp, call.result)) / _value(_slope(call.polynomial), call.result)


_root = Operator(
    "flow_scale(Tensor polynomial, Tensor times, Tensor level, Tensor place, str name) -> Each s",
    _find_root,
    derivative=Rules(_root_vjp, _root_jvp, saves_result=True),
    synchronises=True,
    kinds={"Each": Kind(lambda polynomial, *_: polynomial.shape[:-1])},
    own_axes=1,
)


def _first_crossing(polynomials: Tensor, times: Tensor, level: Tensor, name: str) -> Tensor:
    goes_on = polynomials.detach().sum(-1) < level[..., None]
    place = goes_on[..., :-1].long().cumprod(-1).sum(-1)
    rows = place[..., None, None].expand(*place.shape, 1, polynomials.shape[-1])
    s = _root(polynomials.gather(-2, rows).squeeze(-2), times.detach(), level, place, name)
    start, end = (times.gather(-1, place[..., None] + k).squeeze(-1) for k in (0, 1))
    return start + s * (end - start)


def _real(name: str, value: Any, device: torch.device) -> Tensor:
    if is_number(value) or isinstance(value, (*LISTS, range)):
        value = from_list(_NAME, list(value) if isinstance(value, range) else value, device)
    checks.dense(f"{_NAME}: {name}", value)
    if value.is_complex():
        raise TypeError(f"{_NAME}: {name} is complex; pass real numbers")
    return value if as_dtensor(value) is None else value.full_tensor()


class Curve:
    """t^2 E, on which each scale can be sought by itself."""

    def __init__(self, times: Any, energy: Any, reference: Any) -> None:
        energy = _real("energy", energy, torch.device("cpu"))
        times, level = (
            _real("times", times, energy.device),
            _real("reference", reference, energy.device),
        )
        if (
            not energy.ndim
            or times.shape[-1:] != energy.shape[-1:]
            or not fits(times.shape, energy.shape)
        ):
            raise checks.DomainError(
                f"{_NAME}: energy has shape {tuple(energy.shape)}, and times {tuple(times.shape)}; "
                "pass energy[*batch, time], after a mean over the slices of flow_history"
            )
        if energy.shape[-1] < 3:
            raise checks.DomainError(f"{_NAME}: there are fewer than three times; pass more")
        if not fits(level.shape, energy.shape[:-1]):
            raise checks.DomainError(
                f"{_NAME}: reference has shape {tuple(level.shape)}; pass a number, or one for "
                f"each batch entry, of shape {tuple(energy.shape[:-1])}"
            )
        self._dtype = energy.dtype if energy.is_floating_point() else torch.get_default_dtype()
        wide = torch.float32 if energy.is_mps else torch.float64
        self._times = beside(times, energy).to(wide).expand(energy.shape)
        self._level = beside(level, energy).to(wide).expand(energy.shape[:-1])
        # A NaN joins only at the end, or it would reach the gradients of other intervals.
        energy, squares = energy.to(wide), self._times.square()
        self._spoilt = _interpolants(self._times.detach(), 0 * energy.detach())
        finite = energy.where(energy.isfinite(), 0)
        self._polynomials = _interpolants(self._times, squares * finite)

    def t0(self) -> Tensor:
        return _first_crossing(
            self._polynomials + self._spoilt, self._times, self._level, "t^2 E"
        ).to(self._dtype)

    def w0(self) -> Tensor:
        times = self._times
        rates = (
            _times_linear(_slope(self._polynomials), -times[..., :-1] / times.diff()) + self._spoilt
        )
        return _first_crossing(rates, times, self._level, "t d/dt t^2 E").sqrt().to(self._dtype)


@traceable
def flow_scales(
    times: Any, energy: Tensor, reference: float | Tensor = 0.3
) -> tuple[Tensor, Tensor]:
    """The first t0 with t^2 E = reference, and the first w0 with t d/dt t^2 E = reference at w0^2.

    It interpolates t^2 E by cubics, and synchronises with the host.

    Args:
        times: Three or more flow times, in rising order.
        energy: The energy density at those times, of shape (*batch, time). For the scales of an
            ensemble pass its mean, since the mean of the scales is biased.
        reference: A number above zero, or one for each batch entry.

    Returns:
        t0 and w0 in lattice units, each of shape (*batch). They are NaN where the energy is, at or
        before the crossing.

    Raises:
        DomainError: If the flow is too short for either, or begins too late.
    """
    curve = Curve(times, energy, reference)
    return curve.t0(), curve.w0()
