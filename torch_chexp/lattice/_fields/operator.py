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

from ..._runtime import REAL, Call, Launches, Operator, Rules, synchronising
from ..._runtime.operators import declaration
from .field import Field, Kind, Layout, plane_count


class Shape(NamedTuple):
    """A kind for declarations. `sizes` gets the first field, and the others as tensors."""

    sizes: Callable[..., Sequence[int]]
    kind: Kind | None = None  # if it is a field
    dtype: Callable[[torch.dtype], torch.dtype] | None = None


def real_numbers(channels: Callable[[int], int]) -> Shape:
    """A field whose number of channels follows from d."""
    return Shape(lambda U, *_: (*U.shape_with(channels(U.d))[:-2], 1, 1), Kind.NUMBERS, REAL)


_SHAPES = {
    "Links": Shape(lambda U, *_: U.tensor.shape, Kind.LINKS),
    "Real": Shape(lambda U, *_: U.batch, None, REAL),
    "Integer": Shape(lambda U, *_: U.batch, None, lambda _: torch.int64),
    "PlaneWeights": Shape(lambda U, *_: (*U.batch, U.d, U.d), None, REAL),
    "Plaquettes": real_numbers(plane_count),
    "LinkFactors": real_numbers(lambda d: d),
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
        return tuple([x.tensor if type(x) is Field else x for x in values])
    return values.tensor if type(values) is Field else values


def _fields(values: Sequence[Any], kinds: Sequence[Kind | None], layout: Layout) -> list[Any]:
    return [x if k is None or x is None else Field(x, k, layout) for x, k in zip(values, kinds)]


_Derivative = Any  # as for Operator, but all functions take and return fields


class FieldOperator:
    """As `Operator`, for a first argument `Links U`. Its functions take and return fields,
    and a `Call` holds fields too.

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
        _, parameters, results = declaration.split(text)
        self._shapes = _SHAPES | dict(shapes or {})
        kinds = {x: self._shapes[t].kind for t, x in parameters + results if t in self._shapes}
        self._operands = [kinds.get(x) for _, x in parameters]
        self._results = [kinds.get(x) for _, x in results]
        self._tensors = sum(x in self._shapes or x == "Tensor" for x, _ in parameters)
        self._count = len(parameters)

        def variant(is_block: bool, derivative: _Derivative) -> Operator:
            ending = ", int link_dim" + ", str split" * is_block
            own: dict[str, Any] = {"collective": True, "synchronises": False} if is_block else {}
            return Operator(
                "split_" * is_block + text.replace(") ->", ending + ") ->"),
                self._computation(computation, is_block),
                portable=portable and self._of_tensors(portable),
                derivative=self._derivative(derivative, is_block),
                kinds={x: self._kind(shape) for x, shape in self._shapes.items()},
                own_axes=lambda *args: args[0].shape[args[-1]] + 3,
                **options | own,
            )

        if blocks != "only":
            self._on_whole = variant(False, derivative)
        if blocks:
            self._on_block = variant(True, block_derivative or derivative)

    def _layout_of(self, args: tuple[Any, ...]) -> Layout:
        where = args[self._count :]
        return _layout(index(args[0].shape[where[0]]), *where)

    def _kind(self, shape: Shape) -> declaration.Kind:
        if shape is _SHAPES["Links"]:
            return declaration.KINDS["Matrix"]

        def sizes(*args: Any) -> Sequence[int]:
            return shape.sizes(Field(args[0], Kind.LINKS, self._layout_of(args)), *args[1:])

        return declaration.Kind(sizes, shape.dtype)

    def _of_tensors(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            return _tensors(function(*_fields(args, self._operands, self._layout_of(args))))

        return synchronising(call) if isinstance(function, synchronising) else call

    def _computation(self, computation: Any, is_block: bool) -> Any:
        if not isinstance(computation, Launches):
            return self._of_tensors(computation)
        count, end, kinds = self._count, self._count + 1 + is_block, self._operands + self._results
        fields = [(k, kind) for k, kind in enumerate(kinds) if kind]

        def fill(*args: Any) -> None:
            layout = _layout(args[0].shape[args[count]], *args[count:end])
            values = [*args[:count], *args[end:]]
            for k, kind in fields:
                values[k] = Field(values[k], kind, layout)
            computation.fill(*values)

        return Launches(fill, *computation.kernels)

    def _derivative(self, derivative: _Derivative, is_block: bool) -> Any:
        if isinstance(derivative, FieldOperator):
            return derivative._on_block if is_block else derivative._on_whole
        if not isinstance(derivative, Rules):
            return derivative and self._of_tensors(derivative)

        assert derivative.saves_inputs and not derivative.saves_result
        saved = self._operands[: self._tensors] + self._results[-1:] * derivative.has_cache

        def rule(function: Callable[..., Any], kinds: list[Kind | None]) -> Callable[..., Any]:
            def of_tensors(call: Call, *incoming: Tensor | None) -> Any:
                where = call[-1].constants[self._count - self._tensors :]
                layout = _layout(index(call[0].shape[where[0]]), *where)
                typed = type(call)((*_fields(call, saved, layout), call[-1]))
                return _tensors(function(typed, *_fields(incoming, kinds, layout)))

            return of_tensors

        return dataclasses.replace(
            derivative,
            vjp=derivative.vjp and rule(derivative.vjp, self._results),
            jvp=derivative.jvp and rule(derivative.jvp, self._operands),
            composite=derivative.composite and self._of_tensors(derivative.composite),
        )

    def __call__(self, *args: Any, without_cache: bool = False) -> Any:
        layout = args[0].layout
        given = [x.tensor if type(x) is Field else x for x in args]
        if layout.split:
            operator, given = self._on_block, [*given, layout.channel_axis, layout.split]
        else:
            operator, given = self._on_whole, [*given, layout.channel_axis]
        found = operator.without_cache(*given) if without_cache else operator(*given)
        if not isinstance(found, Tensor):
            return _fields(found, self._results, layout)
        return Field(found, kind, layout) if (kind := self._results[0]) else found
