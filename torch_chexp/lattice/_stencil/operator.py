"""The operator that runs any plan without calls, and whose derivatives are further plans.

It has a fixed number of operands. Spare inputs repeat the first, and spare results are empty. Each
order of derivative takes one more input, and beyond the last the graph runs on other operators.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..._runtime import Call, Launches, Operator, Rules, checks, native
from ..._runtime.native import Sites
from .._fields import Field, Kind, Layout
from . import plans, portable, programmed
from .gpu import running
from .plans import Sizes, sizes_of

_INPUTS, _RESULTS = "abcde", 3


def _operands(tensors: Sequence[Tensor], kinds: Sequence[Kind], layout: Layout) -> list[Any]:
    return [x if k is Kind.WEIGHTS else Field(x, k, layout) for x, k in zip(tensors, kinds)]


def _shapes(text: str, d: int, axis: int, *given: Sequence[int]) -> list[tuple[int, ...]]:
    """Those of the results, if the inputs have the right ones."""
    plan, first = plans.read(text), given[0]
    if not 2 <= d <= min(4, len(first) - 3) or axis not in (-3, -3 - d):
        raise checks.misfit("path_sums")
    batch, n = tuple(first[: -3 - d]), first[-1]
    extents = first[-3 - d : -3] if axis == -3 else first[-2 - d : -2]

    def shape(kind: Kind, sizes: Sizes) -> tuple[int, ...]:
        if kind is Kind.WEIGHTS:
            return (*batch, *sizes)
        if kind is Kind.VECTORS:
            return (*batch, *extents, *sizes, n, 1)
        entry = (1, 1) if kind is Kind.NUMBERS else (n, n)
        return (*Layout(d, axis).shape(batch, extents, *sizes), *entry)

    sizes = [
        tuple(x[-3:]) if kind is Kind.WEIGHTS else (x[-3 if kind is Kind.VECTORS else axis],)
        for x, kind in zip(given, plan.inputs)
    ]
    if any(tuple(x) != wanted for x, wanted in zip(given, map(shape, plan.inputs, sizes))):
        raise checks.misfit("path_sums")
    shapes = list(map(shape, plan.outputs, plan.output_sizes(sizes)))
    return shapes + [(*batch, 0)] * (_RESULTS - len(shapes))


def _allocate(*args: Any) -> tuple[Tensor, ...]:
    first, inputs = args[0], args[: len(plans.read(args[-3]).inputs)]
    if not all(
        x.is_complex() and x.dtype == first.dtype and x.device == first.device for x in inputs
    ):
        raise checks.misfit("path_sums")
    return tuple([first.new_empty(x) for x in _shapes(*args[-3:], *[x.shape for x in inputs])])


def _by_other_operators(text: str, tensors: Sequence[Tensor], d: int, axis: int) -> list[Tensor]:
    plan = plans.read(text)
    first, *_ = operands = _operands(tensors, plan.inputs, Layout(d, axis))
    sizes = [tuple(map(int, sizes_of(x))) for x in operands]
    graph, outputs = plan.build(sizes, tuple(map(int, first.extents)), int(first.n))
    inputs = [x.sites_first if isinstance(x, Field) else x for x in operands]
    results = portable.evaluate(graph, outputs, inputs, d)
    moves = [axis != -3 and kind in (Kind.MATRICES, Kind.NUMBERS) for kind in plan.outputs]
    return [x.movedim(-3, axis) if does_move else x for x, does_move in zip(results, moves)]


def fill_results(
    text: str, inputs: list[Any], results: list[Any], sites: Sites = Sites.ALL
) -> None:
    run = programmed.run if native.is_for_cpu(inputs[0].tensor) else running.run
    run(text, inputs, results, sites)


def _fill(*args: Any) -> None:
    text, d, axis, *results = args[len(_INPUTS) :]
    plan, layout = plans.read(text), Layout(d, axis)
    inputs = _operands(args, plan.inputs, layout)
    fill_results(text, inputs, _operands(results, plan.outputs, layout))


def _run(text: str, inputs: list[Tensor], d: int, axis: int) -> Sequence[Tensor]:
    if len(inputs) > len(_INPUTS):
        return _by_other_operators(text, inputs, d, axis)
    return _operator(*inputs, *inputs[:1] * (len(_INPUTS) - len(inputs)), text, d, axis)


def path_sums(plan: str, operands: Sequence[Any], results: Sequence[Kind]) -> list[Any]:
    """Runs a plan on whole lattices, for results of these kinds."""
    first, tensors = operands[0], [x.tensor if isinstance(x, Field) else x for x in operands]
    found = _run(plan, tensors, first.d, first.layout.channel_axis)
    return [x if kind is Kind.WEIGHTS else first.like(x, kind) for x, kind in zip(found, results)]


def _derivative(call: Call, which: str, x: Tensor) -> Sequence[Tensor]:
    inputs = [getattr(call, name) for name in _INPUTS[: len(plans.read(call.plan).inputs)]]
    return _run(f"{call.plan}|{which}", [*inputs, x], call.dimensions, call.link_dim)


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


_operator: Operator = Operator(
    "path_sums(Matrix a, Tensor b, Tensor c, Tensor d, Tensor e, str plan, int dimensions, "
    "int link_dim) -> (Tensor first, Tensor second, Tensor third)",
    Launches(_fill, "path_sums", "overlap_sums"),
    portable=lambda *args: _by_other_operators(args[-3], args, *args[-2:]),
    derivative=Rules(_vjp, _jvp),
    own_axes=lambda *args: args[-2] + 3,
    allocate=_allocate,
)
