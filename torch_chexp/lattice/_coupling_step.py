"""The operators of a coupling: a stout step, or its inverse, on the active links of a field.

Those are the links of one direction at the sites of one parity. Their C is a sum of paths, which a
plan "weighted_sums" makes from complex `weights` with a channel for each group of paths. One
operator does it all, so that the gradient is made in one field. `link_dim` is negative here.
"""

from typing import Any

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Call, Rules, rules_from
from .._runtime.operators import Operator, like_first
from .._runtime.waiting import IF_PORTABLE, Waits
from ..su import _stout, _stout_inverse
from ._checkerboard import Checkerboard, views_of_parity, with_falling_strides
from ._field import Field, site_sum, slices
from ._paths.operator import path_sums, run_on_one_parity
from ._stencil import batch_of, field_axes


class _Coupling:
    """Its methods take the tensors of an operator, and it is made from the other arguments."""

    def __init__(
        self, plan: str, direction: int, parity: int, inverse: bool, function: str, link_dim: int
    ) -> None:
        self.plan, self.direction, self.parity, self.link_dim = plan, direction, parity, link_dim
        self.inverse, self.function = inverse, function

    def _move(self, links: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
        if self.inverse:
            return _stout_inverse.inverse_step(links, C, True, self.function)
        return _stout.step(links, C)

    def _pull_back(self, links: Tensor, C: Tensor, G: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        g = g[(..., *[None] * (links.ndim - 2 - g.ndim))].expand(links.shape[:-2])
        gradient = _stout_inverse.inverse_step_gradient if self.inverse else _stout.step_gradient
        return gradient(links, C, G, g)

    def _gradient_plan(self, for_weights: bool) -> str:
        return self.plan + ('|["gradient", 0, [0, 1]]' if for_weights else '|["gradient", 0, [0]]')


class _Composite(_Coupling):
    """In operators that have derivatives of every order."""

    def _staples(self, U: Tensor, weights: Tensor) -> Tensor:
        self._field = field = Field(self.function, U, self.link_dim)
        self._board = Checkerboard(field, self.parity)
        return self._active(path_sums(self.plan, (U, weights), field.d, self.link_dim)[0], 0)

    def _active(self, x: Tensor, channel: int) -> Tensor:
        return self._board.take(self._field.direction(x, channel))

    def _replaced(self, x: Tensor, values: Tensor) -> Tensor:
        links = slices(x, self.link_dim)
        links[self.direction] = self._board.put(links[self.direction], values)
        return torch.stack(links, x.ndim + self.link_dim).contiguous()

    def step(self, U: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        C = self._staples(U, weights)
        links, by_link = self._move(self._active(U, self.direction), C)
        return self._replaced(U, links), site_sum(by_link, self._field.d + 1).to(by_link.dtype)

    def gradient(
        self, U: Tensor, weights: Tensor, G: Tensor, g: Tensor, for_weights: bool
    ) -> tuple[Tensor, Tensor]:
        C = self._staples(U, weights)
        links, incoming = (self._active(x, self.direction) for x in (U, G))
        grad_links, grad_C = self._pull_back(links, C, incoming, g)
        grad_C = self._board.put(torch.zeros_like(self._field.direction(U, 0)), grad_C)
        inputs = U, weights, grad_C.unsqueeze(U.ndim + self.link_dim)
        found = path_sums(self._gradient_plan(for_weights), inputs, self._field.d, self.link_dim)
        return found[0] + self._replaced(G, grad_links), found[1]


class _InPlace(_Coupling):
    """On views of the active links, with paths only where they are needed."""

    def _active(self, x: Tensor, channel: int, d: int) -> list[Tensor]:
        first, links = x.ndim - 3 - d, x.select(self.link_dim, channel)
        return views_of_parity(with_falling_strides(links, first, d), first, d, self.parity)

    def _paths(self, plan: str, *inputs: Tensor) -> tuple[Tensor, ...]:
        d = inputs[0].shape[self.link_dim]
        return run_on_one_parity(plan, inputs, d, self.link_dim, self.parity)

    def step(self, U: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        d, C, result = U.shape[self.link_dim], self._paths(self.plan, U, weights)[0], like_first(U)
        native.prepare_to_write(result).copy_(U)
        sums = []
        for links, staples in zip(self._active(result, self.direction, d), self._active(C, 0, d)):
            moved, by_link = self._move(links, staples)
            links.copy_(moved)
            sums.append(site_sum(by_link, d + d // 2))
        return result, sum(sums[1:], sums[0]).to(by_link.dtype)

    def gradient(
        self, U: Tensor, weights: Tensor, G: Tensor, g: Tensor, for_weights: bool
    ) -> tuple[Tensor, Tensor]:
        d, C, direct = U.shape[self.link_dim], self._paths(self.plan, U, weights)[0], []
        links, incoming = (self._active(x, self.direction, d) for x in (U, G))
        for each in zip(links, self._active(C, 0, d), incoming):
            direct.append(self._replace_by_gradient(*each, g))
        result, grad_weights, _ = self._paths(self._gradient_plan(for_weights), U, weights, C)
        # A path may pass through an active link whose own weights are zero.
        active = self._active(result, self.direction, d)
        for total, through_paths in zip(direct, active):
            total.add_(through_paths)
        result.add_(G)
        for total, place in zip(direct, active):
            place.copy_(total)
        return result, grad_weights

    def _replace_by_gradient(self, links: Tensor, C: Tensor, G: Tensor, g: Tensor) -> Tensor:
        """Of C. Returns that in the links."""
        grad_links, grad_C = self._pull_back(links, C, G, g)
        C.copy_(grad_C)
        return grad_links


def _fastest(U: Tensor, *options: Any) -> _Composite | _InPlace:
    field, (_, direction, parity, *_) = Field(options[-2], U, options[-1]), options
    field.require_even_extents()
    if not (0 <= direction < field.d and 0 <= parity <= 1):
        raise checks.misfit("coupling")
    return (_InPlace if native.supports(U) and U.numel() else _Composite)(*options)


def _allocate_step(U: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
    return like_first(U), U.new_empty(batch_of(U, args[-1]), dtype=U.dtype.to_real())


def _allocate_gradient(U: Tensor, weights: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
    return like_first(U), U.new_empty(weights.shape if args[2] else (*batch_of(U, args[-1]), 0))


def _composite_gradient(*args: Any) -> tuple[Tensor, Tensor]:
    return _Composite(*args[5:]).gradient(*args[:5])


def _gradient(U: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
    checks.agree("coupling_gradient", U, (args[1], U.shape))
    return _fastest(U, *args[4:]).gradient(U, *args[:4])


def _vjp(call: Call, G: Tensor | None, g: Tensor | None) -> tuple[Tensor, Tensor | None]:
    U, weights, *options = call.arguments().values()
    for_weights = call.needs_grad("weights")
    if g is None:
        g = U.new_zeros(batch_of(U, call.link_dim), dtype=U.dtype.to_real())
    grad_U, grad_weights = _pulled_back(U, weights, checks.or_zeros(G, U), g, for_weights, *options)
    return grad_U, grad_weights if for_weights else None


_OPTIONS = "str plan, int direction, int parity, bool inverse, str function, int link_dim"
# The new field, and the log-determinant of each lattice.
couple = Operator(
    f"coupling(Tensor U, Tensor weights, {_OPTIONS}) -> (Tensor, Tensor)",
    lambda U, weights, *options: _fastest(U, *options).step(U, weights),
    _allocate_step,
    own_axes=field_axes,
    waits=Waits(if_argument="inverse", if_portable=True),
)
# The gradients in U and, if wanted, in the weights, from G and g in those two results.
_pulled_back = Operator(
    "coupling_gradient(Tensor U, Tensor weights, Tensor G, Tensor g, bool for_weights, "
    f"{_OPTIONS}) -> (Tensor, Tensor)",
    _gradient,
    _allocate_gradient,
    own_axes=field_axes,
    waits=IF_PORTABLE,
)
couple.differentiate(
    Rules(_vjp, composite=lambda U, weights, *options: _Composite(*options).step(U, weights))
)
_pulled_back.differentiate(rules_from(_composite_gradient))
