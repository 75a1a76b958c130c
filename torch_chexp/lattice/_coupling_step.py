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
from .._runtime.waiting import Waits, if_portable
from ..su import _stout, _stout_inverse
from ._checkerboard import Checkerboard, views_of_parity
from ._field import Field, site_sum, slices
from ._paths.operator import path_sums
from ._paths.parity import fill_gradients, fill_sums
from ._stencil import batch_of, field_axes


def _for_each_link(g: Tensor, links: Tensor) -> Tensor:
    return g[(..., *[None] * (links.ndim - 2 - g.ndim))].expand(links.shape[:-2])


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
        gradient = _stout_inverse.inverse_step_gradient if self.inverse else _stout.step_gradient
        return gradient(links, C, G, _for_each_link(g, links))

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
        return views_of_parity(x.select(self.link_dim, channel), d, self.parity)

    def _channels_last(self, *fields: Tensor) -> list[Tensor]:
        return [x if self.link_dim == -3 else x.movedim(self.link_dim, -3) for x in fields]

    def staples(self, U: Tensor, weights: Tensor) -> Tensor:
        C = native.prepare_to_write(_allocate_staples(U, self.link_dim)).zero_()
        *inputs, result = self._channels_last(U, weights, C)
        fill_sums(self.plan, inputs, result, self.parity)
        return C

    def step(self, U: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
        d, result = U.shape[self.link_dim], native.prepare_to_write(like_first(U)).copy_(U)
        active = self._active(result, self.direction, d)
        by_link = U.new_empty((len(active), *active[0].shape[:-2]), dtype=U.dtype.to_real())
        for links, staples, log_dets in zip(active, self._active(C, 0, d), by_link):
            if self.inverse:
                for place, value in zip((links, log_dets), self._move(links, staples)):
                    place.copy_(value)
            else:
                native.run("stout", (links, staples), (links, log_dets))
        return result, site_sum(by_link, d + d // 2).sum(0).to(by_link.dtype)

    def gradient(
        self, U: Tensor, weights: Tensor, C: Tensor, G: Tensor, g: Tensor, for_weights: bool
    ) -> tuple[Tensor, Tensor]:
        d, grad_C, direct = U.shape[self.link_dim], like_first(C), []
        mu = self.direction
        views = [self._active(x, k, d) for x, k in ((U, mu), (C, 0), (G, mu), (grad_C, 0))]
        g = _for_each_link(native.resolved(g), views[0][0])
        for links, staples, incoming, grad_staples in zip(*views):
            if self.inverse:
                grad_links, found = self._pull_back(links, staples, incoming, g)
                grad_staples.copy_(found)
            else:
                grad_links = like_first(links)
                native.run(
                    "stout_adjoint", (links, staples, incoming, g), (grad_links, grad_staples)
                )
            direct.append(grad_links)
        results = _allocate_gradient(U, weights, for_weights, self.link_dim)
        *inputs, G = self._channels_last(U, weights, grad_C, G)
        wanted = self._channels_last(*results[: 1 + for_weights])
        fill_gradients(self._gradient_plan(for_weights), inputs, G, wanted, mu, self.parity)
        # A path may pass through an active link whose own weights are zero.
        for through_paths, grad_links in zip(self._active(results[0], mu, d), direct):
            through_paths.add_(grad_links)
        return results


_FOR_STEPS = "path_sums", "stout"
_FOR_GRADIENTS = *_FOR_STEPS, "stout_adjoint"


def _has_kernels(kernels: tuple[str, ...], U: Tensor, weights: Tensor, *options: Any) -> bool:
    (_, direction, parity, _, function, link_dim) = options
    field = Field(function, U, link_dim)
    field.require_even_extents()
    if not (0 <= direction < field.d and 0 <= parity <= 1 and weights.ndim == U.ndim):
        raise checks.misfit("coupling")
    checks.agree(
        "coupling", U, (weights, (*_with_channels(U, weights.shape[link_dim], link_dim)[:-2], 1, 1))
    )
    return U.numel() > 0 and native.supports(U, *kernels)


def _with_channels(U: Tensor, count: int, link_dim: int) -> tuple[int, ...]:
    return (*U.shape[:link_dim], count, *U.shape[link_dim + 1 :])


def _allocate_step(U: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
    return like_first(U), U.new_empty(batch_of(U, args[-1]), dtype=U.dtype.to_real())


def _allocate_staples(U: Tensor, *args: Any) -> Tensor:
    return U.new_empty(_with_channels(U, 1, args[-1]))


def _allocate_gradient(
    U: Tensor, weights: Tensor, for_weights: bool, link_dim: int
) -> tuple[Tensor, Tensor]:
    return like_first(U), U.new_empty(weights.shape if for_weights else (*batch_of(U, link_dim), 0))


def _composite_forward(U: Tensor, weights: Tensor, *options: Any) -> tuple[Tensor, Tensor, Tensor]:
    unused = torch.zeros_like(
        U.detach().narrow(options[-1], 0, 1), memory_format=torch.contiguous_format
    )
    return *_Composite(*options).step(U, weights), unused


def _forward(U: Tensor, weights: Tensor, *options: Any) -> tuple[Tensor, Tensor, Tensor]:
    if not _has_kernels(_FOR_STEPS, U, weights, *options):
        return _composite_forward(U, weights, *options)
    coupling = _InPlace(*options)
    C = coupling.staples(U, weights)
    return *coupling.step(U, C), C


def _composite_gradient(
    U: Tensor,
    weights: Tensor,
    _C: Tensor | None,
    G: Tensor,
    g: Tensor,
    for_weights: bool,
    *options: Any,
) -> tuple[Tensor, Tensor]:
    return _Composite(*options).gradient(U, weights, G, g, for_weights)


def _gradient(
    U: Tensor,
    weights: Tensor,
    C: Tensor | None,
    G: Tensor,
    g: Tensor,
    for_weights: bool,
    *options: Any,
) -> tuple[Tensor, Tensor]:
    if not _has_kernels(_FOR_GRADIENTS, U, weights, *options):
        return _composite_gradient(U, weights, C, G, g, for_weights, *options)
    coupling, link_dim = _InPlace(*options), options[-1]
    C = coupling.staples(U, weights) if C is None else C
    checks.agree("coupling_gradient", U, (G, U.shape), (C, _with_channels(U, 1, link_dim)))
    checks.agree("coupling_gradient", U, (g, batch_of(U, link_dim)), real=True)
    return coupling.gradient(U, weights, C, G, g, for_weights)


def _vjp(call: Call, G: Tensor | None, g: Tensor | None) -> tuple[Tensor, Tensor | None]:
    U, weights, *options = call.arguments().values()
    for_weights = call.needs_grad("weights")
    if g is None:
        g = U.new_zeros(batch_of(U, call.link_dim), dtype=U.dtype.to_real())
    given = U, weights, call.cache, checks.or_zeros(G, U), g
    grad_U, grad_weights = _pulled_back(*given, for_weights, *options)
    return grad_U, grad_weights if for_weights else None


_OPTIONS = "str plan, int direction, int parity, bool inverse, str function, int link_dim"
_WAITS = Waits(if_argument="inverse", if_portable=_FOR_STEPS)
# The new field, and the log-determinant of each lattice.
couple = Operator(
    f"coupling(Tensor U, Tensor weights, {_OPTIONS}) -> (Tensor, Tensor)",
    lambda *args: _forward(*args)[:2],
    _allocate_step,
    own_axes=field_axes,
    waits=_WAITS,
)
# The same, and for the kernels of the gradient the C of the active links.
_with_staples = Operator(
    f"coupling_forward(Tensor U, Tensor weights, {_OPTIONS}) -> (Tensor, Tensor, Tensor)",
    _forward,
    lambda *args: (*_allocate_step(*args), _allocate_staples(*args)),
    own_axes=field_axes,
    waits=_WAITS,
)
# The gradients in U and, if wanted, in the weights, from G and g in those two results.
_pulled_back = Operator(
    "coupling_adjoint(Tensor U, Tensor weights, Tensor C, Tensor G, Tensor g, bool for_weights, "
    f"{_OPTIONS}) -> (Tensor, Tensor)",
    _gradient,
    lambda U, weights, *args: _allocate_gradient(U, weights, args[3], args[-1]),
    own_axes=field_axes,
    waits=if_portable(*_FOR_GRADIENTS),
)
_with_staples.differentiate(Rules(_vjp, has_cache=True, composite=_composite_forward))
couple.differentiate_through(_with_staples)
_pulled_back.differentiate(rules_from(_composite_gradient))

# Stored programs may call this one, which has no C.
Operator(
    "coupling_gradient(Tensor U, Tensor weights, Tensor G, Tensor g, bool for_weights, "
    f"{_OPTIONS}) -> (Tensor, Tensor)",
    lambda U, weights, *args: _gradient(U, weights, None, *args),
    lambda U, weights, *args: _allocate_gradient(U, weights, args[2], args[-1]),
    own_axes=field_axes,
    waits=if_portable(*_FOR_GRADIENTS),
).differentiate(rules_from(lambda U, weights, *args: _composite_gradient(U, weights, None, *args)))
