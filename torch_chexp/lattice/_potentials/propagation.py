"""The Hessian of a potential at each site, from the calls that it has made.

The Hessian of a composition is a sum over its nonlinear steps: the step's second derivative, times
the gradient in its result, between the Jacobians of its arguments. A network's first layer has the
same Jacobian at every site, so that its share is one matrix product. Autograd would instead pass
through the whole network once for each real part and each imaginary part of a trace.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .recording import ELEMENTWISE, Recording, Step, leaves_of, with_tensors

_RESHAPES = frozenset(
    [
        "clone",
        "contiguous",
        "double",
        "flatten",
        "float",
        "reshape",
        "squeeze",
        "to",
        "unflatten",
        "unsqueeze",
        "view",
    ]
)
_SELECTIONS = frozenset(
    [
        "__getitem__",
        "cat",
        "chunk",
        "concat",
        "concatenate",
        "mean",
        "narrow",
        "select",
        "split",
        "stack",
        "sum",
        "unbind",
    ]
)
_LINEAR = _SELECTIONS | {"conj", "imag", "neg", "real", "view_as_real"}
_SUMS = {"add": (1, 1), "sub": (1, -1), "__rsub__": (-1, 1)}
_PRODUCTS = "linear", "matmul"


class Unsupported(Exception):
    """The potential has made a call for which there is no rule."""


def reads_only_real_parts(recording: Recording) -> bool:
    def takes_complex(step: Step) -> bool:
        leaves = leaves_of((step.args, step.options))
        return any(recording.is_derived(x) and x.is_complex() for x in leaves)

    def keeps_the_parts_apart(step: Step) -> bool:
        return step.name == "real" or step.name in _SELECTIONS or step.name in _RESHAPES

    return all(keeps_the_parts_apart(step) for step in recording.steps if takes_complex(step))


class Jacobian(NamedTuple):
    """Its entries are matrix[*sites, direction, feature] * factors[*sites, feature]. The features
    are the axes after the sites, flattened. The sites have length 1 where it does not vary."""

    matrix: Tensor
    factors: Tensor | None = None

    @property
    def is_uniform(self) -> bool:
        return self.matrix.shape[:-2].numel() == 1

    def whole(self) -> Tensor:
        return self.matrix if self.factors is None else self.matrix * self.factors[..., None, :]

    def times(self, factors: Tensor) -> "Jacobian":
        if factors.shape[:-1].numel() == 1:
            return Jacobian(self.matrix * factors[..., None, :], self.factors)
        return Jacobian(self.matrix, factors if self.factors is None else self.factors * factors)


class Term(NamedTuple):
    """The sum over the features of Re(weights * left[a] * right[b]) adds to the entry (a, b)."""

    weights: Tensor
    left: Jacobian
    right: Jacobian


class Propagation:
    """The directions are the real parts of the traces, and `with_imaginary` then those parts."""

    def __init__(self, recording: Recording, with_imaginary: bool) -> None:
        self._recording, traces = recording, recording.traces
        self._sites, self._axes = traces.shape[:-1], traces.ndim - 1
        units = torch.eye(traces.shape[-1], dtype=traces.dtype, device=traces.device)
        units = torch.cat([units, units * 1j]) if with_imaginary else units
        self._directions = len(units)
        self._known = {id(traces): Jacobian(units[(None,) * self._axes])}
        self._slopes: dict[int, Tensor] = {}
        self.nonlinear = [step for step in recording.steps if self._is_nonlinear(step)]

    def _derived(self, step: Step) -> list[Tensor]:
        return [x for x in leaves_of((step.args, step.options)) if self._recording.is_derived(x)]

    def _is_nonlinear(self, step: Step) -> bool:
        """Raises `Unsupported` unless it has a rule, and leaves each site to itself."""
        derived, name, args = self._derived(step), step.name, step.args
        is_first = bool(args) and len(derived) == 1 and derived[0] is args[0]
        results = leaves_of(step.result)
        if any(not isinstance(y, Tensor) or y.shape[: self._axes] != self._sites for y in results):
            raise Unsupported
        if name in _SELECTIONS and not self._keeps_to_features(step):
            raise Unsupported
        if name in _LINEAR or (name in _RESHAPES and is_first and step.result.requires_grad):
            return False
        if name in _PRODUCTS and is_first and len(args) > 1 and args[0].ndim == self._axes + 1:
            if args[1].ndim <= 2:
                return False
        elif all(x.ndim == y.ndim for x in derived for y in results):
            is_plain = len(args) == 2 and not step.options
            if is_plain and (name in _SUMS or name == "mul" or (name == "div" and is_first)):
                return name == "mul" and len(derived) == 2
            is_real = not any(x.is_complex() for x in (*derived, *results))
            is_whole = all(x.shape == y.shape for x in derived for y in results)
            if name in ELEMENTWISE and is_real and is_whole and len(step.own) == len(derived):
                return True
        raise Unsupported

    def _keeps_to_features(self, step: Step) -> bool:
        """Equal extents would hide from the shapes that a selection reaches into the sites."""
        ndim = self._derived(step)[0].ndim + (step.name == "stack")
        if step.name != "__getitem__":
            place = 1 + (step.name in ("chunk", "split"))
            by_name = step.options.get("dim", step.options.get("axis"))
            axes = step.args[place] if len(step.args) > place else by_name
            axes = axes if isinstance(axes, (tuple, list)) else [axes]
            return bool(axes) and all(type(k) is int and k % ndim >= self._axes for k in axes)
        index = step.args[1] if isinstance(step.args[1], tuple) else (step.args[1],)
        # Two lists of indices may move their axis to the front.
        lists = [x for x in index if not isinstance(x, (int, slice, type(...), type(None)))]
        if len(lists) > (not any(type(x) is int for x in index)) or any(
            isinstance(x, Tensor) and x.ndim > 1 for x in lists
        ):
            return False
        first = next(
            (k for k, x in enumerate(index) if not (type(x) is slice and x == slice(None))), ndim
        )
        if first < len(index) and index[first] is ...:
            first = ndim - sum(x is not None for x in index[first + 1 :])
        return first >= self._axes

    def _by_feature(self, x: Any, like: Tensor) -> Tensor:
        """What broadcasts against `like`, as [*sites, feature]."""
        if not isinstance(x, Tensor):
            x = torch.full((), x, dtype=like.dtype, device=like.device)
        x = x[(None,) * (like.ndim - x.ndim)]
        sites = x.shape[: self._axes]
        return x.expand((*sites, *like.shape[self._axes :])).reshape(*sites, self._features(like))

    def _features(self, x: Tensor) -> int:
        return math.prod(x.shape[self._axes :])

    def _spread(self, x: Tensor, like: Tensor) -> Jacobian:
        """That of x, as it is broadcast."""
        found, own = self._jacobian(x), x.shape[self._axes :]
        if x.shape == like.shape:
            return found
        whole = found.whole()
        whole = whole.unflatten(-1, own).expand(*whole.shape[:-1], *like.shape[self._axes :])
        return Jacobian(whole.flatten(self._axes + 1))

    def _jacobian(self, x: Tensor) -> Jacobian:
        if id(x) not in self._known:
            step = self._recording.maker_of(x)
            assert step
            for y, found in zip(leaves_of(step.result), self._through(step), strict=True):
                self._known.setdefault(id(y), found)
        return self._known[id(x)]

    def _through(self, step: Step) -> list[Jacobian]:
        name, args, result = step.name, step.args, step.result
        if name in _LINEAR:
            return self._through_linear(step)
        if name in _RESHAPES:
            found = self._jacobian(args[0])
            is_cast = result.dtype != args[0].dtype
            if is_cast and name == "view":
                raise Unsupported
            return [Jacobian(found.whole().to(result.dtype)) if is_cast else found]
        if name in _PRODUCTS:
            weight = args[1] if name == "linear" else args[1].transpose(0, -1)
            return [self._through_layer(self._jacobian(args[0]), torch.atleast_2d(weight))]
        parts = [
            self._spread(x, result).times(self._by_feature(slope, result))
            for x, slope in zip(self._derived(step), self._first_derivatives(step), strict=True)
        ]
        first, *others = parts
        return [Jacobian(sum((x.whole() for x in others), first.whole())) if others else first]

    def _first_derivatives(self, step: Step) -> list[Any]:
        """Of an elementwise step, in each derived argument."""
        is_derived = list(map(self._recording.is_derived, step.args))
        if step.name in _SUMS or step.name == "mul":
            slopes = _SUMS.get(step.name) or step.args[::-1]
            return [x for x, is_wanted in zip(slopes, is_derived) if is_wanted]
        if step.name == "div" and is_derived == [True, False] and not step.options:
            return [step.result.new_ones(getattr(step.args[1], "shape", ())) / step.args[1]]
        if id(step.own[0]) not in self._slopes:
            ones = step.result.new_ones(()).expand_as(step.result)
            found = torch.autograd.grad(step.result, step.own, ones, create_graph=True)
            self._slopes.update(zip(map(id, step.own), found))
        return [self._slopes[id(x)] for x in step.own]

    def _through_layer(self, found: Jacobian, weight: Tensor) -> Jacobian:
        """weight[out, in]"""
        if found.factors is None or not found.is_uniform:
            return Jacobian(found.whole().to(weight.dtype) @ weight.mT)
        both = found.matrix.reshape(self._directions, 1, -1) * weight
        product = found.factors.to(both.dtype) @ both.flatten(0, 1).mT
        return Jacobian(product.unflatten(-1, both.shape[:2]))

    def _through_linear(self, step: Step) -> list[Jacobian]:
        """The function itself serves, with the directions as further sites along the last axis."""
        wholes = {id(x): self._jacobian(x).whole() for x in self._derived(step)}
        sites = torch.broadcast_shapes(*[x.shape[: self._axes] for x in wholes.values()])
        merged = *sites[:-1], sites[-1] * self._directions
        is_join = isinstance(step.args[0], (list, tuple)) if step.args else True

        def change(x: Tensor) -> Tensor:
            shape = *merged, *x.shape[self._axes :]
            if id(x) in wholes:
                return wholes[id(x)].to(x.dtype).expand(*sites, -1, -1).reshape(shape)
            return x.new_zeros(shape) if is_join else x

        args, options = with_tensors(change, (step.args, step.options))
        try:
            found = leaves_of(step.function(*args, **options))
        except (RuntimeError, IndexError) as error:
            raise Unsupported from error
        results = leaves_of(step.result)
        if [x.shape for x in found] != [(*merged, *y.shape[self._axes :]) for y in results]:
            raise Unsupported
        shapes = [(*sites, self._directions, self._features(y)) for y in results]
        return [Jacobian(x.reshape(shape)) for x, shape in zip(found, shapes)]

    def terms(self, gradients: list[Tensor | None]) -> Iterator[Term]:
        """From those in the results of the `nonlinear` steps."""
        for step, G in zip(self.nonlinear, gradients, strict=True):
            if G is None:
                continue
            derived, result = self._derived(step), step.result
            if step.name == "mul":
                left, right = (self._spread(x, result) for x in derived)
                weights = self._by_feature(G.conj(), result)
                yield from (Term(weights, left, right), Term(weights, right, left))
                continue
            for x, slope in zip(derived, self._first_derivatives(step)):
                if slope.requires_grad:
                    options = {"create_graph": True, "allow_unused": True}
                    row = torch.autograd.grad(slope, step.own, G.to(slope.dtype), **options)
                    for y, second in zip(derived, row):
                        if second is not None:
                            weights = self._by_feature(second, result)
                            yield Term(weights, self._jacobian(x), self._jacobian(y))


def entries(term: Term, rows: Tensor, columns: Tensor) -> Tensor:
    """Its share of these entries of the Hessian, as [*sites, entry]."""
    weights, left, right = term
    for factors in left.factors, right.factors:
        weights = weights if factors is None else weights * factors
    dtype = torch.promote_types(torch.result_type(left.matrix, right.matrix), weights.dtype)
    weights, a, b = (x.to(dtype) for x in (weights, left.matrix, right.matrix))
    if left.is_uniform and right.is_uniform:
        a, b = (x.reshape(x.shape[-2:]) for x in (a, b))
        found = weights @ (a.index_select(0, rows) * b.index_select(0, columns)).mT
    else:
        whole = (a * weights[..., None, :]) @ b.mT
        found = chosen(whole, rows, columns)
    return found.real if found.is_complex() else found


def chosen(matrices: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    places = rows * matrices.shape[-1] + columns
    return matrices.flatten(-2).gather(-1, places.expand(*matrices.shape[:-2], -1))
