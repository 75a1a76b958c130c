"""Makes an operator behave like a built-in one: under autograd, vmap, compile, export, DTensor.

Exported programs store the names and schemas of the operators: add new ones, never change one.
"""

import dataclasses
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, is_grad_enabled
from torch.compiler import is_dynamo_compiling

from .. import native
from .. import torch_internals as internals
from . import backends
from .autograd import Derivative, Rules, node
from .backends import Launch, Launches, Refusal
from .declaration import Declaration, Kind

_library = torch.library.Library("torch_chexp", "DEF")
OPERATORS: list["Operator"] = []
_sharded = 0  # how many of them DTensor knows
# It keeps a call out of the compiler's CUDA graphs. Torch 2.6 has no such tag.
_SYNCHRONISES = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


class Operator:
    """torch.ops.torch_chexp.<name>. Arguments after the tensors may be passed by name.

    Args:
        text: Its operands, options and results; see declaration.py.
        computation: The kernels that compute it. Or a function that makes new contiguous results.
        portable: With kernels, the same results in torch's operations; perhaps `synchronising`.
        derivative: Its rules. Or, to be called whenever a derivative is needed, a differentiable
            function, or an operator that returns the same results and a cache.
        refusal: If the argument `check` is true, this makes the error for a finite matrix whose
            last result is NaN.
        synchronises: Whether it synchronises with the host, or the argument that says so.
        collective: Whether it sends messages to other ranks.
        kinds: Further ones for `text`.
        own_axes: Those of the first argument after the batch, perhaps from the arguments.
        allocate: Makes the uninitialised results, if kinds cannot describe them.
        takes_empty: Whether it is computed for an empty first argument, rather than zero.
        eager_only: Whether torch is not told of it, as it is only called on plain tensors.
    """

    def __init__(
        self,
        text: str,
        computation: Launch | Launches | Callable[..., Any],
        *,
        portable: Callable[..., Any] | None = None,
        derivative: "Rules | Operator | Callable[..., Any] | None" = None,
        refusal: Refusal | None = None,
        synchronises: bool | str = False,
        collective: bool = False,
        kinds: Mapping[str, Kind] | None = None,
        own_axes: int | Callable[..., int] = 2,
        allocate: Callable[..., Any] | None = None,
        takes_empty: bool = False,
        eager_only: bool = False,
    ) -> None:
        self.declaration = declared = Declaration(text, kinds or {}, own_axes, allocate)
        self.name, self.collective = declared.name, collective
        self._tensors, self._eager_only = declared.tensors, eager_only
        self._synchronises = "check" if refusal else synchronises or collective
        self._synchronises_without: tuple[str, ...] = ()
        if isinstance(computation, (Launch, Launches)):
            assert portable, f"{self.name} needs a portable path"
            self.kernel = backends.with_kernels(
                declared, computation, portable, refusal, takes_empty or collective
            )
            if isinstance(portable, backends.synchronising):
                self._synchronises_without = computation.kernels
        else:
            self.kernel = backends.without_kernels(declared, computation)
        self._variants: dict[bool, Any] = {}
        if not eager_only:
            self._register()
        self.overloads = list(self._variants.values())
        self.recorded: Callable[..., Any] = self.kernel
        if isinstance(derivative, Rules) and not (derivative.jvp or derivative.composite):
            derivative = dataclasses.replace(derivative, composite=portable)
        if derivative is not None:
            self._differentiate(derivative)

    def _register(self) -> None:
        """A tag holds for all calls of a name. So an operator that synchronises only at times has
        a second name, with the other tag. Exported programs hold the first."""
        names = {self.name: bool(self._synchronises)}
        if isinstance(self._synchronises, str):
            names[f"{self.name}_capturable"] = False
        elif self._synchronises_without and not self._synchronises:
            names[f"{self.name}_waiting"] = True
        for name, synchronises in names.items():
            tags = torch.Tag.pt2_compliant_tag, *_SYNCHRONISES * synchronises
            _library.define(name + self.declaration.signature, tags=tags)
            self._variants[synchronises] = overload = getattr(torch.ops.torch_chexp, name).default
            _library.impl(name, self._dispatched, "CompositeExplicitAutograd")
            torch.library.register_fake(overload, self.declaration.allocate, lib=_library)
            torch.library.register_vmap(overload, self._batched, lib=_library)
        OPERATORS.append(self)

    def _differentiate(self, derivative: "Rules | Operator | Callable[..., Any]") -> None:
        if isinstance(derivative, Operator):
            self.recorded, derivative = derivative._with_hidden_cache, derivative.without_cache
        elif not isinstance(derivative, Rules):
            self.recorded = derivative
        wiring = Derivative(self.declaration, derivative)
        if wiring.record:
            self.recorded = partial(wiring.record, self.kernel)
        if isinstance(derivative, Rules) and derivative.has_cache:
            record = node(self.declaration, derivative, hide_cache=True)
            self._with_hidden_cache: Callable[..., Any] = partial(record, self.kernel)

        def kernel(keyset: Any, *args: Any) -> Any:
            # As from a compiled graph, which is then spared a second trip into Python.
            if not is_grad_enabled() and internals.can_skip_dispatcher(args[: self._tensors]):
                return self._dispatched(*args)
            _register_shardings()
            return wiring.dispatched(self._overload_for(args), keyset, args)

        for overload in self.overloads:
            _library.impl(overload, kernel, "Autograd", with_keyset=True)

    def __call__(self, *args: Any, **options: Any) -> Any:
        if options:
            for name in self.declaration.parameters[len(args) :]:
                args += (options[name],)
        if is_dynamo_compiling():
            return self._overload_for(args)(*args)
        # Two trips from the dispatcher into Python cost more than a small call's kernel.
        tensors = args[: self._tensors]
        if not (self._eager_only or internals.can_skip_dispatcher(tensors)):
            _register_shardings()
            return self._overload_for(args)(*args)
        return self.past_dispatcher(tensors, args) if is_grad_enabled() else self.kernel(*args)

    def past_dispatcher(self, tensors: tuple[Tensor, ...], args: tuple[Any, ...]) -> Any:
        for x in tensors:
            if x.requires_grad and is_grad_enabled() and not internals.is_below_autograd():
                return self.recorded(*args)
        return self.kernel(*args)

    def without_cache(self, *args: Any) -> Any:
        """The other results. In plain autograd, only the derivative rule ever sees the cache."""
        if self._eager_only or internals.are_plain(args[: self._tensors]):
            return self._with_hidden_cache(*args)
        results = self(*args)
        return results[0] if len(results) == 2 else results[:-1]

    def _overload_for(self, args: tuple[Any, ...]) -> Any:
        if len(self.overloads) == 1 or not _SYNCHRONISES or torch.compiler.is_exporting():
            return self.overloads[0]
        argument, kernels = self._synchronises, self._synchronises_without
        if isinstance(argument, str) and args[self.declaration.parameters.index(argument)]:
            return self._variants[True]
        has_choice = len(kernels) > 0 and args[0].ndim > 0
        return self._variants[has_choice and not native.supports(args[0], *kernels)]

    def _dispatched(self, *args: Any) -> Any:
        with internals.honouring_view_bits():
            return self.kernel(*args)

    def _batched(self, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> Any:
        def to_front(x: Any, dim: int | None) -> Any:
            if not isinstance(x, Tensor):
                return x
            return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

        results = len(self.declaration.results)
        moved = tuple(map(to_front, args, in_dims))
        return self._overload_for(moved)(*moved), 0 if results == 1 else (0,) * results

    def _shardings(self, *args: Any) -> list[tuple[list[Any], list[Any]]]:
        from torch.distributed.tensor import Replicate, Shard

        internals.require_sharding_by_all_arguments()
        own_axes = self.declaration.own_axes
        batch_axes = args[0].ndim - (own_axes(*args) if callable(own_axes) else own_axes)
        placements = [Replicate(), *map(Shard, range(batch_axes))]
        results, spread = len(self.declaration.results), [hasattr(x, "placements") for x in args]
        return [([p] * results, [p if x else None for x in spread]) for p in placements]


def _register_shardings() -> None:
    # Importing torch.distributed.tensor takes a second, so wait until the program has done it.
    global _sharded
    if _sharded < len(OPERATORS) and "torch.distributed.tensor" in sys.modules:
        from torch.distributed.tensor.experimental import register_sharding

        for operator in OPERATORS[_sharded:]:
            if operator.collective:
                internals.keep_in_order(*operator.overloads)
                continue  # it takes plain blocks
            register_sharding(operator.overloads)(operator._shardings)
            for overload in operator.overloads:
                internals.shard_by_all_arguments(overload)
        _sharded = len(OPERATORS)
