"""The operator that runs any plan, and whose derivatives are further plans.

It has a fixed number of operands. Spare inputs repeat the first, and spare results are empty. Each
order of derivative takes one more input, and beyond the last the graph runs on other operators.
`link_dim` is negative here, and the first input is a field.
"""

from typing import Any

from torch import Tensor

from ..._runtime import checks, native
from ..._runtime.autograd import Call, Rules
from ..._runtime.operators import Operator
from . import launch, plans, portable
from .formulas import Sizes
from .graph import Kind
from .plans import Plan

_INPUTS, _RESULTS = "abcde", 3


def _sizes(plan: Plan, inputs: tuple[Tensor, ...], link_dim: int) -> list[Sizes]:
    return [
        tuple(x.shape[-3:]) if kind is Kind.WEIGHTS else (x.shape[link_dim],)
        for x, kind in zip(inputs, plan.inputs)
    ]


def _shape(first: Tensor, kind: Kind, sizes: Sizes, d: int, link_dim: int) -> tuple[int, ...]:
    if kind is Kind.WEIGHTS:
        return (*first.shape[: -3 - d], *sizes)
    matrix = first.shape[-2:] if kind is Kind.MATRICES else (1, 1)
    return (*first.shape[:link_dim], *sizes, *first.shape[link_dim + 1 : -2], *matrix)


def _allocate(*args: Any) -> tuple[Tensor, ...]:
    first, (text, d, link_dim) = args[0], args[-3:]
    plan = plans.read(text)
    sizes = plan.output_sizes(_sizes(plan, args, link_dim))
    shapes = [_shape(first, *output, d, link_dim) for output in zip(plan.outputs, sizes)]
    spare = [(*first.shape[: -3 - d], 0)] * (_RESULTS - len(shapes))
    return tuple(first.new_empty(shape) for shape in shapes + spare)


def _moved(tensors: Any, kinds: list[Kind], source: int, to: int) -> list[Tensor]:
    """With the channels of each field moved."""
    return [
        x if kind is Kind.WEIGHTS or source == to else x.movedim(source, to)
        for x, kind in zip(tensors, kinds)
    ]


def _by_other_operators(
    plan: Plan, inputs: tuple[Tensor, ...], d: int, link_dim: int
) -> list[Tensor]:
    sizes = [tuple(map(int, each)) for each in _sizes(plan, inputs, link_dim)]
    fields = _moved(inputs, plan.inputs, link_dim, -3)
    *extents, _, _, n = map(int, fields[0].shape[-3 - d :])
    results = portable.evaluate(*plan.build(sizes, tuple(extents), n), fields, d)
    return _moved(results, plan.outputs, -3, link_dim)


def _path_sums(*args: Any) -> tuple[Tensor, ...]:
    first, (text, d, link_dim) = args[0], args[-3:]
    plan = plans.read(text)
    inputs, sizes = args[: len(plan.inputs)], _sizes(plan, args, link_dim)
    if (
        not 2 <= d <= min(4, first.ndim - 3)
        or link_dim not in (-3, -3 - d)
        or not first.is_complex()
    ):
        raise checks.misfit("path_sums")
    shapes = (_shape(first, *operand, d, link_dim) for operand in zip(plan.inputs, sizes))
    checks.agree("path_sums", first, *zip(inputs, shapes))
    results = _allocate(*args)
    if not first.numel():
        for result in results:
            result.zero_()
    elif not native.supports(first, "path_sums"):
        for result, value in zip(results, _by_other_operators(plan, inputs, d, link_dim)):
            result.copy_(value)
    else:
        fields = _moved(inputs, plan.inputs, link_dim, -3)
        launch.run(text, fields, sizes, _moved(results, plan.outputs, link_dim, -3), d)
    return results


_operator = Operator(
    "path_sums(Tensor a, Tensor b, Tensor c, Tensor d, Tensor e, str plan, int dimensions, "
    "int link_dim) -> (Tensor, Tensor, Tensor)",
    _path_sums,
    _allocate,
    own_axes=lambda *args: args[-2] + 3,
)


def path_sums(plan: str, inputs: tuple[Tensor, ...], d: int, link_dim: int) -> Any:
    """The results of a plan, and perhaps some empty ones."""
    if len(inputs) > len(_INPUTS):
        return _by_other_operators(plans.read(plan), inputs, d, link_dim)
    return _operator(*inputs, *inputs[:1] * (len(_INPUTS) - len(inputs)), plan, d, link_dim)


def _derivative(call: Call, which: str, x: Tensor) -> Any:
    inputs = [getattr(call, name) for name in _INPUTS[: len(plans.read(call.plan).inputs)]]
    return path_sums(f"{call.plan}|{which}", (*inputs, x), call.dimensions, call.link_dim)


def _vjp(call: Call, *incoming: Tensor | None) -> list[Tensor | None]:
    plan = plans.read(call.plan)
    wanted = [k for k in range(len(plan.inputs)) if call.needs_grad(_INPUTS[k])]
    sums: dict[int, Tensor] = {}
    for output, G in enumerate(incoming[: len(plan.outputs)]):
        for first in range(0, len(wanted) if G is not None else 0, _RESULTS):
            assert G is not None
            some = wanted[first : first + _RESULTS]
            for k, share in zip(some, _derivative(call, f'["gradient", {output}, {some}]', G)):
                sums[k] = sums[k] + share if k in sums else share
    return [sums.get(k) for k in range(len(_INPUTS))]


def _jvp(call: Call, *tangents: Tensor | None) -> tuple[Tensor, ...]:
    plan = plans.read(call.plan)
    shares = [
        _derivative(call, f'["tangent", {k}]', tangent)[: len(plan.outputs)]
        for k, tangent in enumerate(tangents[: len(plan.inputs)])
        if tangent is not None
    ]
    sums = [sum(others, first) for first, *others in zip(*shares)]
    spare = (*call.a.shape[: -3 - call.dimensions], 0)
    return (*sums, *(call.a.new_zeros(spare) for _ in range(_RESULTS - len(sums))))


_operator.differentiate(Rules(_vjp, _jvp))
