"""Derivatives on an operator's Autograd key, where ATen keeps its own.

There they work under every torch.func transform and under torch.compile. A plain autograd.Function
with a jvp breaks compilation, and custom_op.register_autograd has no forward mode.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .. import torch_internals as internals
from .declaration import Declaration


class Call(tuple[Any, ...]):
    """What a derivative rule knows of the call that it differentiates.

    Its attributes are the arguments, named as in the schema, with `result`, `results` and `cache`
    if the rules ask for them. It is a tuple of the saved tensors and the node's context, which is
    quick to make.
    """

    __slots__ = ()
    _parameters: tuple[str, ...]
    owns_cache: bool  # whether it was not returned; then the saved tensors are plain too

    @classmethod
    def of(cls, declaration: Declaration, saved: Sequence[str], owns_cache: bool) -> type["Call"]:
        def constant(k: int) -> property:
            return property(lambda call: call[-1].constants[k])

        fields = {name: property(itemgetter(k)) for k, name in enumerate(saved)}
        if "results" in saved:
            fields["results"] = property(itemgetter(slice(len(saved) - 1, -1)))
        parameters = declaration.parameters
        fields |= {x: constant(k) for k, x in enumerate(parameters[declaration.tensors :])}
        members = {"__slots__": (), "_parameters": parameters, "owns_cache": owns_cache}
        return type("Call", (cls,), members | fields)

    def needs_grad(self, name: str) -> bool:
        # The node's first argument is not the operator's.
        return self[-1].needs_input_grad[1 + self._parameters.index(name)]

    def is_last_use(self) -> bool:
        """Whether nothing will read the cache after this backward pass. A hook on saved tensors may
        have kept it, or have given it to several nodes."""
        return not (internals.graph_is_kept() or internals.has_hook_on_cache(self[-1]))

    def claims(self, cache: Tensor, *gradients: Tensor) -> bool:
        """Whether the rule may overwrite its cache. If so, autograd refuses to read that again, as
        it might be asked to after a backward pass that has failed."""
        is_recorded = torch.compiler.is_compiling() or torch.is_grad_enabled()
        if is_recorded or not (
            self.owns_cache and internals.are_plain(gradients) and self.is_last_use()
        ):
            return False
        internals.increment_versions((cache,))
        return True

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._parameters}

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


@dataclass(frozen=True)
class Rules:
    """Derivative rules, written in differentiable operators so that every order exists.

    `vjp(call, *gradients)` returns the gradients of the leading tensors. `jvp(call, *tangents)`
    gets one tangent for each tensor; without it, `composite` is differentiated. Without
    `vjp`, that is differentiated for the reverse mode too, but only once a gradient is asked for.
    """

    vjp: Callable[..., Sequence[Any]] | None = None
    jvp: Callable[..., Any] | None = None
    saves_inputs: bool = True
    saves_result: bool = False
    # Whether there is a last result that only saves work. It is saved, and carries no derivative.
    has_cache: bool = False
    # The same function in other differentiable operators. By default that is the portable path.
    composite: Callable[..., Any] | None = None


def linear_map(apply: Callable[[Call, Tensor, bool], Tensor], **options: Any) -> Rules:
    """apply(call, x, adjoint) is the derivative in the first argument along x, or its adjoint."""
    vjp, jvp = lambda call, G: (apply(call, G, True),), lambda call, x, *_: apply(call, x, False)
    return Rules(vjp, jvp, **options)


def self_adjoint(apply: Callable[[Call, Tensor], Tensor], **options: Any) -> Rules:
    """The same for a derivative that is its own adjoint."""
    return Rules(lambda call, G: (apply(call, G),), lambda call, x, *_: apply(call, x), **options)


def recording() -> AbstractContextManager[Any]:
    """As enable_grad, which alone records nothing if backward is called in inference mode."""
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else torch.enable_grad()


def _pull_back(
    function: Callable[..., tuple[Tensor, ...]], inputs: list[Tensor], gradients: tuple[Tensor, ...]
) -> Sequence[Tensor]:
    # Plain autograd cannot follow what a torch.func transform saved, and torch.func refuses to run
    # inside a checkpoint.
    differentiable = torch.is_grad_enabled()
    if not internals.transforms_are_active():
        with recording():
            views = [x.view_as(x) for x in inputs]
            results = function(*views) if all(x.requires_grad for x in views) else None
        if results is not None:
            pairs = [(y, g) for y, g in zip(results, gradients) if y.requires_grad]
            outputs, incoming = zip(*pairs)
            return torch.autograd.grad(
                outputs, views, incoming, create_graph=differentiable, materialize_grads=True
            )
    return torch.func.vjp(function, *inputs)[1](gradients)


def vjp_of(composite: Callable[..., Any]) -> Callable[..., Sequence[Tensor | None]]:
    def vjp(call: Call, *gradients: Tensor | None) -> list[Tensor | None]:
        arguments = {k: internals.without_dead_wrappers(x) for k, x in call.arguments().items()}
        wanted = [name for name in arguments if call.needs_grad(name)]

        def of_wanted(*values: Tensor) -> tuple[Tensor, ...]:
            result = composite(*(arguments | dict(zip(wanted, values))).values())
            outputs = result if isinstance(result, tuple) else (result,)
            return tuple(y for y, g in zip(outputs, gradients) if g is not None)

        given = tuple(g for g in gradients if g is not None)
        found = dict(zip(wanted, _pull_back(of_wanted, [arguments[x] for x in wanted], given)))
        return [found.get(name) for name in arguments]

    return vjp


def node(declaration: Declaration, rules: Rules, *, hide_cache: bool = False) -> Callable[..., Any]:
    """record(compute, *args), which makes compute(*args) a step of the autograd graph.

    With `hide_cache` it leaves out the cache, which spares autograd the work on that.
    """
    tensors, parameters = declaration.tensors, declaration.parameters
    results, vjp = len(declaration.results), rules.vjp or vjp_of(rules.composite)  # type: ignore[arg-type]
    saved_inputs = tensors if rules.saves_inputs else 0
    several = results > 1 and not rules.has_cache
    extras = ("results" if several else "result",) * rules.saves_result
    extras += ("cache",) * rules.has_cache
    make_call = Call.of(declaration, parameters[:saved_inputs] + extras, hide_cache)
    no_gradients = (None,) * len(parameters)
    has_constants = len(parameters) > tensors
    shows_cache = rules.has_cache and not hide_cache

    def forward(ctx: Any, compute: Callable[..., Any], *args: Any) -> Any:
        output, saved = compute(*args), args[:saved_inputs]
        if rules.saves_result:
            saved += tuple(output) if several else (output[0] if rules.has_cache else output,)
        if rules.has_cache:
            saved += (output[-1],)
        ctx.save_for_backward(*saved)
        if has_constants:
            ctx.constants = args[tensors:]
        if hide_cache:
            if results == 2:
                return output[0]
            ctx.set_materialize_grads(False)
            return output[:-1]
        ctx.save_for_forward(*saved)
        if shows_cache:
            ctx.mark_non_differentiable(output[-1])
        if results > 1:
            # Zeros for an unused result's gradient would cost memory, and never be a DTensor.
            ctx.set_materialize_grads(False)
        return output

    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        if shows_cache:
            gradients = gradients[:-1]
        if gradients[0] is None and all(g is None for g in gradients):
            return None, *no_gradients
        leading = vjp(make_call((*ctx.saved_tensors, ctx)), *gradients)
        return None, *leading, *no_gradients[len(leading) :]

    def jvp(ctx: Any, _compute: None, *tangents: Tensor | None) -> Any:
        assert rules.jvp is not None
        # jvp() runs with the forward mode off, which would drop the outer tangents of
        # jacfwd(jacfwd(f)). This level's tangents are stripped so as not to recurse.
        with internals.set_forward_grad_enabled(True):
            values = *(unpack_dual(x, level=0).primal for x in ctx.saved_tensors), ctx
            tangent = rules.jvp(make_call(values), *tangents[:tensors])
        return (tangent, None) if shows_cache else tangent

    name = declaration.name.title().replace("_", "")
    return internals.autograd_function(name, forward=forward, backward=backward, jvp=jvp)


class Derivative:
    """`derivative` is the rules, or a differentiable function to call in the operator's place."""

    def __init__(self, declaration: Declaration, derivative: Rules | Callable[..., Any]) -> None:
        self._tensors = declaration.tensors
        self.record = node(declaration, derivative) if isinstance(derivative, Rules) else None
        self._composite: Any = derivative.composite if isinstance(derivative, Rules) else derivative

    def dispatched(self, overload: Any, keyset: Any, args: tuple[Any, ...]) -> Any:
        """The kernel for the Autograd key."""
        reverse, forward = torch.is_grad_enabled(), internals.is_forward_grad_enabled()
        tensors = args[: self._tensors]
        tangents = forward and any(map(internals.has_tangent, tensors))
        if not tangents and not (reverse and any(x.requires_grad for x in tensors)):
            return internals.below_autograd(overload, keyset, args)
        if tangents:
            args = *map(internals.with_matching_tangent, tensors), *args[self._tensors :]
        if not self.record or (tangents and self._composite):
            return self._composite(*args)

        def compute(*args: Any) -> Any:
            # apply() switched both modes off, which would hide this call from outer transforms.
            with torch.set_grad_enabled(reverse), internals.set_forward_grad_enabled(forward):
                return internals.below_autograd(overload, keyset, args)

        with internals.enable_single_level_autograd_function():
            return self.record(compute, *args)
