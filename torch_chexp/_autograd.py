"""Derivatives on an operator's Autograd key, where ATen keeps its own.

There they work under every torch.func transform and under torch.compile. A plain autograd.Function
with a jvp breaks compilation, and custom_op.register_autograd has no forward mode.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import _torch_internals as internals


@dataclass
class Call:
    """What a derivative rule knows of the call that it differentiates."""

    inputs: tuple[Any, ...]
    outputs: tuple[Any, ...]  # None where the rules did not ask to save one
    needs_grad: tuple[bool, ...]


@dataclass
class Rules:
    """Derivative rules, written in differentiable operators so that every order exists.

    `vjp(call, *gradients)` returns the gradients of the leading inputs. `jvp(call, *tangents)` gets
    one tangent per input; an operator without it must have a `composite`.
    """

    vjp: Callable[..., Sequence[Tensor | None]]
    jvp: Callable[..., Any] | None = None
    saves_inputs: bool = True
    saved_outputs: tuple[int, ...] = ()
    # Outputs that only save work. They are saved, and carry no derivative.
    caches: tuple[int, ...] = ()
    # The same function in other differentiable operators, for the forward mode.
    composite: Callable[..., Any] | None = None


def _pull_back(
    function: Callable[..., tuple[Tensor, ...]], inputs: list[Tensor], gradients: tuple[Tensor, ...]
) -> Sequence[Tensor]:
    # Plain autograd cannot follow what a torch.func transform saved, and torch.func refuses to run
    # inside a checkpoint.
    differentiable = torch.is_grad_enabled()
    if not internals.transforms_are_active():
        with torch.enable_grad():
            views = [x.view_as(x) for x in inputs]
            if all(x.requires_grad for x in views):
                pairs = [(y, g) for y, g in zip(function(*views), gradients) if y.requires_grad]
                outputs, incoming = zip(*pairs)
                return torch.autograd.grad(
                    outputs, views, incoming, create_graph=differentiable, materialize_grads=True
                )
    return torch.func.vjp(function, *inputs)[1](gradients)


def rules_from(composite: Callable[..., Any]) -> Rules:
    """Rules for a fused kernel that differentiate `composite`, but only when they are called."""

    def vjp(call: Call, *gradients: Tensor | None) -> list[Tensor | None]:
        wanted = [k for k, needed in enumerate(call.needs_grad) if needed]

        def of_wanted(*values: Tensor) -> tuple[Tensor, ...]:
            replaced = dict(zip(wanted, values))
            result = composite(*(replaced.get(k, x) for k, x in enumerate(call.inputs)))
            outputs = result if isinstance(result, tuple) else (result,)
            return tuple(y for y, g in zip(outputs, gradients) if g is not None)

        given = tuple(g for g in gradients if g is not None)
        found = dict(zip(wanted, _pull_back(of_wanted, [call.inputs[k] for k in wanted], given)))
        return [found.get(k) for k in range(len(call.inputs))]

    return Rules(vjp, composite=composite)


def _node(name: str, rules: Rules) -> Any:
    # Plain loops: on 10^4 small matrices, the cost of comprehensions shows beside the kernels.
    kept = rules.saved_outputs + rules.caches

    def forward(ctx: Any, compute: Callable[..., Any], *args: Any) -> Any:
        result = compute(*args)
        outputs = result if isinstance(result, tuple) else (result,)
        if rules.caches:
            ctx.mark_non_differentiable(*map(outputs.__getitem__, rules.caches))
        ctx.constants = constants = {}
        saved: list[Tensor | None] = [None] * (len(args) + len(outputs))
        for k, x in enumerate(args):
            if not isinstance(x, Tensor):
                constants[k] = x
            elif rules.saves_inputs:
                saved[k] = x
        for k in kept:
            saved[len(args) + k] = outputs[k]
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        # Zeros for an unused output's gradient would cost memory, and never be a DTensor.
        ctx.set_materialize_grads(len(outputs) == 1)
        return result

    def recall(ctx: Any, saved: Sequence[Tensor | None]) -> Call:
        needs_grad = ctx.needs_input_grad[1:]
        inputs = list(saved[: len(needs_grad)])
        for k, x in ctx.constants.items():
            inputs[k] = x
        return Call(tuple(inputs), tuple(saved[len(inputs) :]), needs_grad)

    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        results: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        for k, gradient in enumerate(gradients):
            if gradient is not None and k not in rules.caches:
                leading = rules.vjp(recall(ctx, ctx.saved_tensors), *gradients)
                results[1 : 1 + len(leading)] = leading
                break
        return tuple(results)

    def jvp(ctx: Any, _compute: None, *tangents: Tensor | None) -> Any:
        assert rules.jvp is not None
        # jvp() runs with the forward mode off, which would drop the outer tangents of
        # jacfwd(jacfwd(f)). This level's tangents are stripped so as not to recurse.
        with internals.set_forward_grad_enabled(True):
            saved = [None if x is None else internals.primal(x) for x in ctx.saved_tensors]
            return rules.jvp(recall(ctx, saved), *tangents)

    functions: list[Callable[..., Any]] = [forward, backward, jvp]
    methods = {f.__name__: staticmethod(f) for f in functions}
    return type(name.title().replace("_", ""), (internals.SingleLevelFunction,), methods)


def wants_gradient(args: tuple[Any, ...]) -> bool:
    for x in args:
        if isinstance(x, Tensor) and x.requires_grad:
            return torch.is_grad_enabled()
    return False


class Derivative:
    """`derivative` is the rules, or a differentiable function to call in the operator's place."""

    def __init__(self, name: str, derivative: Rules | Callable[..., Any]) -> None:
        self._node = _node(name, derivative) if isinstance(derivative, Rules) else None
        self._composite: Any = derivative.composite if isinstance(derivative, Rules) else derivative

    def record(self, compute: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        """compute(*args), as a step of the autograd graph."""
        return self._node.apply(compute, *args) if self._node else self._composite(*args)

    def dispatched(self, overload: Any, keyset: Any, args: tuple[Any, ...]) -> Any:
        """The kernel for the Autograd key."""
        reverse, forward = torch.is_grad_enabled(), internals.is_forward_grad_enabled()
        tangents = forward and any(internals.has_tangent(x) for x in args if isinstance(x, Tensor))
        if not tangents and not wants_gradient(args):
            return internals.below_autograd(overload, keyset, args)
        if self._composite and (tangents or not self._node):
            return self._composite(*args)

        def compute(*args: Any) -> Any:
            # apply() switched both modes off, which would hide this call from outer transforms.
            with torch.set_grad_enabled(reverse), internals.set_forward_grad_enabled(forward):
                return internals.below_autograd(overload, keyset, args)

        with internals.enable_single_level_autograd_function():
            return self.record(compute, args)
