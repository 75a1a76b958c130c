"""Operators that take and return fields.

Torch passes only tensors and numbers. So in a schema the layout follows the declared parameters, as
`link_dim`, and `split` for the variant on a rank's block. Both are packed and unpacked here.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from operator import index
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..._runtime import operators
from ..._runtime.operators import Call, Launches, Operator, Rules
from ..._runtime.operators.declaration import REAL, split
from .field import Field, Kind, Layout


class Shape(NamedTuple):
    """A kind for declarations. `sizes` gets the first field, and the other arguments as they come."""

    sizes: Callable[..., Sequence[int]]
    kind: Kind | None = None  # if it is a field
    dtype: Callable[[torch.dtype], torch.dtype] | None = None


_SHAPES = {
    "Links": Shape(lambda U, *_: U.tensor.shape, Kind.LINKS),
    "Real": Shape(lambda U, *_: U.batch, None, REAL),
    "Integer": Shape(lambda U, *_: U.batch, None, lambda _: torch.int64),
    "PlaneWeights": Shape(lambda U, *_: (*U.batch, U.d, U.d), None, REAL),
    "SiteReal": Shape(lambda U, *_: (*U.batch, *U.extents), Kind.SCALARS, REAL),
    "SiteInteger": Shape(lambda U, *_: (*U.batch, *U.extents), Kind.SCALARS, lambda _: torch.int64),
}


@functools.lru_cache(maxsize=256)
def _layout(d: int, link_dim: int, split: str = "") -> Layout:
    if not 2 <= d <= 4 or link_dim not in (-3, -3 - d):
        raise RuntimeError(
            f"torch_chexp: {d} directions at link_dim={link_dim} make no gauge field; call the "
            "public function, which prepares it"
        )
    return Layout(d, link_dim, split)


def _tensors(values: Any) -> Any:
    if isinstance(values, (tuple, list)):
        return tuple([x.tensor if isinstance(x, Field) else x for x in values])
    return values.tensor if isinstance(values, Field) else values


def _fields(values: Sequence[Any], kinds: Sequence[Kind | None], layout: Layout) -> list[Any]:
    return [x if k is None or x is None else Field(x, k, layout) for x, k in zip(values, kinds)]


class FieldCall:
    """As `Call`, with fields."""

    def __init__(self, call: Call, kinds: dict[str, Kind | None]) -> None:
        self._call, self._kinds, self.needs_grad = call, kinds, call.needs_grad
        link_dim = call.link_dim
        self.layout = _layout(index(call.U.shape[link_dim]), link_dim, getattr(call, "split", ""))

    def __getattr__(self, name: str) -> Any:
        value, kind = getattr(self._call, name), self._kinds.get(name)
        return Field(value, kind, self.layout) if kind else value


_Derivative = Any  # as for Operator, but all functions take and return fields


class FieldOperator:
    """As `Operator`, for a first argument `Links U`. Its functions take and return fields.

    With `blocks`, it has a variant for a rank's block, which exchanges halos by itself and may have
    a `block_derivative`. Any other operator takes only whole lattices, or padded blocks.
    """

    def __init__(
        self,
        text: str,
        computation: Launches | Callable[..., Any],
        *,
        portable: Callable[..., Any] | None = None,
        derivative: _Derivative = None,
        blocks: bool | Literal["only"] = False,
        block_derivative: _Derivative = None,
        shapes: Mapping[str, Shape] | None = None,
        **options: Any,
    ) -> None:
        name, parameters, results = split(text)
        self._shapes = _SHAPES | dict(shapes or {})
        kinds = {x: self._shapes[t].kind for t, x in parameters + results if t in self._shapes}
        self._operands = [kinds.get(x) for _, x in parameters]
        self._results = [kinds.get(x) for _, x in results]
        self._by_name = {"cache": self._results[-1]} | {x: kinds.get(x) for _, x in parameters}
        self._count = len(parameters)

        def variant(is_block: bool, derivative: _Derivative) -> Operator:
            ending = ", int link_dim" + ", str split" * is_block
            own = {"portable_synchronises": False, "collective": True} if is_block else {}
            return Operator(
                "split_" * is_block + text.replace(") ->", ending + ") ->"),
                self._computation(computation, is_block),
                portable=portable and self._of_tensors(portable),
                derivative=self._derivative(derivative, is_block),
                kinds={x: self._kind(shape) for x, shape in self._shapes.items()},
                own_axes=lambda *args: args[0].shape[args[-1]] + 3,
                **options | own | ({"synchronises": False} if is_block else {}),
            )

        if blocks != "only":
            self._on_whole = variant(False, derivative)
        if blocks:
            self._on_block = variant(True, block_derivative or derivative)

    def _layout_of(self, args: tuple[Any, ...], end: int | None = None) -> Layout:
        where = args[self._count : end]
        return _layout(index(args[0].shape[where[0]]), *where)

    def _kind(self, shape: Shape) -> operators.Kind:
        if shape is _SHAPES["Links"]:
            return operators.declaration.KINDS["Matrix"]

        def sizes(*args: Any) -> Sequence[int]:
            return shape.sizes(Field(args[0], Kind.LINKS, self._layout_of(args)), *args[1:])

        return operators.Kind(sizes, shape.dtype)

    def _of_tensors(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args: _tensors(
            function(*_fields(args, self._operands, self._layout_of(args)))
        )

    def _computation(self, computation: Any, is_block: bool) -> Any:
        if not isinstance(computation, Launches):
            return self._of_tensors(computation)
        count, end, kinds = self._count, self._count + 1 + is_block, self._operands + self._results

        def fill(*args: Any) -> None:
            computation.fill(*_fields(args[:count] + args[end:], kinds, self._layout_of(args, end)))

        return Launches(fill, *computation.kernels)

    def _derivative(self, derivative: _Derivative, is_block: bool) -> Any:
        if isinstance(derivative, FieldOperator):
            return derivative._on_block if is_block else derivative._on_whole
        if not isinstance(derivative, Rules):
            return derivative and self._of_tensors(derivative)

        def rule(function: Callable[..., Any], kinds: list[Kind | None]) -> Callable[..., Any]:
            def of_tensors(call: Call, *incoming: Tensor | None) -> Any:
                typed = FieldCall(call, self._by_name)
                return _tensors(function(typed, *_fields(incoming, kinds, typed.layout)))

            return of_tensors

        return dataclasses.replace(
            derivative,
            vjp=derivative.vjp and rule(derivative.vjp, self._results),
            jvp=derivative.jvp and rule(derivative.jvp, self._operands),
            composite=derivative.composite and self._of_tensors(derivative.composite),
        )

    def __call__(self, *args: Any, without_cache: bool = False) -> Any:
        layout = args[0].layout
        operator, where = self._on_block if layout.split else self._on_whole, (layout.channel_axis,)
        where = (*where, layout.split) if layout.split else where
        found = (operator.without_cache if without_cache else operator)(*_tensors(args), *where)
        if not isinstance(found, Tensor):
            return _fields(found, self._results, layout)
        return Field(found, kind, layout) if (kind := self._results[0]) else found
