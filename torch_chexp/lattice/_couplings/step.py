"""The operators of a coupling: a stout step, or its inverse, on the active links of a field.

Those are the links of one direction at the sites of one parity. Their C is a sum of paths, which a
plan of `weighted_sums` makes from complex `weights` with a channel for each group of paths. One
operator does it all, so that the gradient is made in one field.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._runtime import Call, Launches, Rules, checks, launch, native, synchronising
from ...su import _stout, _stout_inverse
from .._fields import Field, FieldOperator, Kind, Shape, site_sum, slices
from .._fields.arguments import require_even_extents
from .._paths.arguments import Path
from .._stencil import Expression, Links, Numbers, formula
from .._stencil.operator import fill_results, path_sums
from .._stencil.parity import SITES, fill_gradients
from .checkerboard import Checkerboard, views_of_parity


@formula("weighted_sums(Links U, Numbers weights, list groups) -> Matrices", channels=lambda *_: 1)
def weighted_sums(U: Links, weights: list[Numbers], groups: list[list[Path]]) -> Expression:
    pairs = zip(weights, U.sums_along(groups), strict=True)
    return Expression.sum(w * total for w, total in pairs)


def _for_each_link(g: Tensor, links: Tensor) -> Tensor:
    return g[(..., *[None] * (links.ndim - 2 - g.ndim))].expand(links.shape[:-2])


@dataclass
class _Coupling:
    """The arguments that all these operators have."""

    U: Field
    weights: Field
    plan: str
    direction: int
    parity: int
    inverse: bool
    function: str

    def __post_init__(self) -> None:
        require_even_extents(self.U.extents, self.function)  # a stored program may meet others
        if not (0 <= self.direction < self.U.d and 0 <= self.parity <= 1):
            raise checks.misfit("coupling")

    def _move(self, links: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
        if self.inverse:
            return _stout_inverse.inverse_step(links, C, True, self.function)
        return _stout.step(links, C)

    def _pull_back(self, links: Tensor, C: Tensor, G: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        gradient = _stout_inverse.inverse_step_gradient if self.inverse else _stout.step_gradient
        return gradient(links, C, G, _for_each_link(g, links))

    def _gradient_plan(self, for_weights: bool) -> str:
        return self.plan + ('|["gradient", 0, [0, 1]]' if for_weights else '|["gradient", 0, [0]]')


class Composite(_Coupling):
    """In operators that have derivatives of every order."""

    def _active(self, x: Field, channel: int) -> Tensor:
        return Checkerboard(x, self.parity).take(x.channel(channel))

    def _staples(self) -> Tensor:
        return self._active(path_sums(self.plan, (self.U, self.weights), [Kind.MATRICES])[0], 0)

    def _replaced(self, x: Field, values: Tensor) -> Field:
        links = slices(x.tensor, x.layout.channel_axis)
        links[self.direction] = Checkerboard(x, self.parity).put(links[self.direction], values)
        return x.of_channels(links)

    def step(self) -> tuple[Field, Tensor, Tensor]:
        """With zeros for the staples, which only the kernels read."""
        U = self.U
        links, by_link = self._move(self._active(U, self.direction), self._staples())
        unused = torch.zeros_like(U.detach().one_channel(0).tensor).contiguous()
        return self._replaced(U, links), site_sum(by_link, U.d).to(by_link.dtype), unused

    def gradient(self, G: Field, g: Tensor, for_weights: bool) -> tuple[Field, Tensor]:
        U, mu = self.U, self.direction
        links, incoming = self._active(U, mu), self._active(G, mu)
        grad_links, grad_C = self._pull_back(links, self._staples(), incoming, g)
        grad_C = Checkerboard(U, self.parity).put(torch.zeros_like(U.channel(0)), grad_C)
        inputs = U, self.weights, U.of_channels([grad_C], Kind.MATRICES)
        # Without the weights, the operator's second result is empty.
        found = path_sums(self._gradient_plan(for_weights), inputs, [Kind.LINKS, Kind.WEIGHTS])
        return found[0] + self._replaced(G, grad_links), found[1]


class InPlace(_Coupling):
    """On views of the active links, with paths only where they are needed."""

    def _active(self, x: Field, channel: int) -> list[Tensor]:
        return views_of_parity(x.channel(channel), x.d, self.parity)

    def staples(self, C: Field | None = None) -> Field:
        C = C or self.U.like(self.U.tensor.new_empty(self.U.shape_with(1)), Kind.MATRICES)
        native.prepare_to_write(C.tensor).zero_()
        fill_results(self.plan, [self.U, self.weights], [C], SITES[self.parity])
        return C

    def step(self, V: Field, log_det: Tensor, C: Field | None = None) -> None:
        native.prepare_to_write(V.tensor).copy_(self.U.tensor)
        active, C = self._active(V, self.direction), self.staples(C)
        by_link = log_det.new_empty((len(active), *active[0].shape[:-2]))
        for links, staples, log_dets in zip(active, self._active(C, 0), by_link):
            if self.inverse:
                for place, value in zip((links, log_dets), self._move(links, staples)):
                    place.copy_(value)
            else:
                launch("stout", link=links, staples=staples, out_link=links, out_log_det=log_dets)
        log_det.copy_(site_sum(by_link, V.d + V.d // 2).sum(0))

    def gradient(
        self,
        C: Field,
        G: Field,
        g: Tensor,
        for_weights: bool,
        grad_U: Field,
        grad_weights: Tensor,
        overwrites_staples: bool = False,
    ) -> None:
        U, mu, grad_C = self.U, self.direction, C if overwrites_staples else C.new()
        # The sites of the other parity are free to hold the direct gradient in the active links.
        direct = views_of_parity(grad_C.channel(0), U.d, 1 - self.parity)
        views = [self._active(x, k) for x, k in ((U, mu), (C, 0), (G, mu), (grad_C, 0))]
        g = _for_each_link(native.resolved(g), views[0][0])
        for links, staples, incoming, grad_staples, grad_links in zip(*views, direct):
            if self.inverse:
                found = self._pull_back(links, staples, incoming, g)
                for place, value in zip((grad_links, grad_staples), found):
                    place.copy_(value)
            else:
                given = {"link": links, "staples": staples, "gradient": incoming}
                wanted = {"out_link_gradient": grad_links, "out_staple_gradient": grad_staples}
                launch("stout_adjoint", **given, log_det_gradient=g, **wanted)
        results = [grad_U, self.weights.like(grad_weights)] if for_weights else [grad_U]
        plan = self._gradient_plan(for_weights)
        fill_gradients(plan, [U, self.weights, grad_C], G, results, mu, self.parity)
        # A path may pass through an active link whose own weights are zero.
        for through_paths, grad_links in zip(self._active(grad_U, mu), direct):
            through_paths.add_(grad_links)


# The arguments end in these five, after which come the results to fill.
OPTIONS = "str plan, int direction, int parity, bool inverse, str function"
FOR_GRADIENTS = "path_sums", "stout", "stout_adjoint"


def _fill_gradient(U: Field, weights: Field, *args: Any, **options: Any) -> None:
    InPlace(U, weights, *args[4:9]).gradient(*args[:4], *args[9:], **options)


def _composite_gradient(U: Field, weights: Field, _C: Field, *args: Any) -> tuple[Field, Tensor]:
    return Composite(U, weights, *args[3:]).gradient(*args[:3])


def _vjp(call: Call, G: Field | None, g: Tensor | None) -> tuple[Field, Tensor | None]:
    U, for_weights = call.U, call.needs_grad("weights")
    G = G or U.like(checks.or_zeros(None, U.tensor))
    if g is None:
        g = U.tensor.new_zeros(U.batch, dtype=U.tensor.dtype.to_real())
    options = call.plan, call.direction, call.parity, call.inverse, call.function
    is_last = call.claims(call.cache.tensor, G.tensor, g)
    pull_back = _pulled_back_in_place if is_last else _pulled_back
    grad_U, grad_weights = pull_back(U, call.weights, call.cache, G, g, for_weights, *options)
    return grad_U, grad_weights if for_weights else None


def _if_wanted(U: Field, weights: Tensor, *args: Any) -> tuple[int, ...]:
    for_weights = next(x for x in args if isinstance(x, bool))
    return tuple(weights.shape) if for_weights else (*U.batch, 0)


SHAPES = {
    "Numbers": Shape(lambda U, w, *_: (*U.shape_with(U.like(w).channels)[:-2], 1, 1), Kind.NUMBERS),
    "Staples": Shape(lambda U, *_: U.shape_with(1), Kind.MATRICES),
    "IfWanted": Shape(_if_wanted),
}
# The gradients in U and, if wanted, in the weights, from G and g in the two results of `couple`.
_PULLS_BACK = (
    "(Links U, Numbers weights, Staples C, Links G, Real g, bool for_weights, "
    f"{OPTIONS}) -> (Links grad_U, IfWanted grad_weights)"
)
_pulled_back: FieldOperator = FieldOperator(
    f"coupling_adjoint{_PULLS_BACK}",
    Launches(_fill_gradient, *FOR_GRADIENTS),
    portable=synchronising(_composite_gradient),
    derivative=Rules(),
    shapes=SHAPES,
)
_pulled_back_in_place = FieldOperator(
    f"coupling_adjoint_in_place{_PULLS_BACK}",
    Launches(partial(_fill_gradient, overwrites_staples=True), *FOR_GRADIENTS),
    portable=_composite_gradient,
    shapes=SHAPES,
    eager_only=True,
)
_step = partial(
    FieldOperator,
    computation=Launches(lambda *args: InPlace(*args[:7]).step(*args[7:]), "path_sums", "stout"),
    portable=synchronising(lambda *args: Composite(*args).step()),
    synchronises="inverse",
    shapes=SHAPES,
)
_TAKES = f"(Links U, Numbers weights, {OPTIONS})"
_with_staples = _step(
    f"coupling_forward{_TAKES} -> (Links V, Real log_det, Staples cache)",
    derivative=Rules(_vjp, has_cache=True),
)
couple = _step(f"coupling{_TAKES} -> (Links V, Real log_det)", derivative=_with_staples)
