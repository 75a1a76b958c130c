"""Makes a kernel behave like a built-in operator: under autograd, vmap, compile, export, DTensor.

An operator takes its tensors first. All of them, in and out, begin with the same batch axes, which
gives the rules for vmap and for sharding.

Exported programs store the names and schemas of the operators: add new ones, never change one.
"""

import re
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from . import torch_internals as internals
from . import waiting
from .autograd import Derivative, Rules, Signature, node

_library = torch.library.Library("torch_chexp", "DEF")
OPERATORS: list["Operator"] = []
_sharded = 0  # how many of them DTensor knows
_DTENSOR_DROPS_CONJUGATION = torch.__version__ < "2.9"


def like_first(x: Tensor, *_: Any) -> Tensor:
    """An uninitialised contiguous result of the first argument's shape."""
    return x.new_empty(*x.shape)


def constant_for(x: Tensor, constant: Tensor) -> Tensor:
    """`constant` in a form that can meet `x`: replicated, if `x` is a DTensor."""
    if not hasattr(x, "placements") or hasattr(constant, "placements"):
        return constant
    if constant.is_complex() and _DTENSOR_DROPS_CONJUGATION:
        raise NotImplementedError(
            "torch_chexp: this call multiplies complex DTensors, whose gradients are wrong before "
            "torch 2.9; upgrade torch, or pass x.to_local()"
        )
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(constant, x.device_mesh)  # type: ignore[attr-defined]


def number_for(x: Tensor, number: Any) -> Any:
    """`number` in a form for arithmetic with `x`. In forward mode, a Python float could give an
    `x` without axes a tangent in double precision."""
    if x.ndim or isinstance(number, Tensor) or not internals.is_transformed():
        return number
    # The compiler keeps a number variable in a product, but not in a tensor's constructor.
    return constant_for(x, torch.ones((), dtype=x.dtype, device=x.device) * number)


def _signature(schema: str) -> Signature:
    name, parameters, results = re.split(r"\(|\) -> ", schema, maxsplit=2)
    types, names = zip(*(parameter.split() for parameter in parameters.split(",")))
    tensors = types.count("Tensor")
    assert types[:tensors] == ("Tensor",) * tensors, schema
    return Signature(name, names, tensors, results.count("Tensor"))


class Operator:
    """torch.ops.torch_chexp.<name>. Arguments after the tensors may be passed by name.

    `kernel` computes it on any device. `allocate` returns its uninitialised results. The first
    argument has `own_axes` axes after the batch, which may be a function of the arguments.
    """

    def __init__(
        self,
        schema: str,
        kernel: Callable[..., Any],
        allocate: Callable[..., Any] = like_first,
        own_axes: int | Callable[..., int] = 2,
        waits: waiting.Waits = waiting.NEVER,
    ) -> None:
        self.signature = _signature(schema)
        self.kernel = kernel
        self.own_axes = own_axes
        self._recorded: Any = kernel
        self.waits = waits
        self._by_waiting = {}
        for name, does_wait in waits.names(self.signature.name).items():
            tags = torch.Tag.pt2_compliant_tag, *waiting.tags(does_wait)
            _library.define(name + schema.removeprefix(self.signature.name), tags=tags)
            self._by_waiting[does_wait] = overload = getattr(torch.ops.torch_chexp, name).default
            _library.impl(name, self._dispatched, "CompositeExplicitAutograd")
            torch.library.register_fake(overload, allocate, lib=_library)
            torch.library.register_vmap(overload, self._batched, lib=_library)
        self.overloads = list(self._by_waiting.values())
        OPERATORS.append(self)

    def differentiate(self, derivative: Rules | Callable[..., Any]) -> None:
        """Sets the rules, or a differentiable function to call when derivatives are needed."""
        self._rules, wiring = derivative, Derivative(self.signature, derivative)
        self._recorded = partial(wiring.record, self.kernel) if wiring.record else derivative

        def kernel(keyset: Any, *args: Any) -> Any:
            # As from a compiled graph, which is then spared a second trip into Python.
            tensors = args[: self.signature.tensors]
            if not torch.is_grad_enabled() and internals.can_skip_dispatcher(tensors):
                return self._dispatched(*args)
            _register_shardings()
            return wiring.dispatched(self._overload_for(args), keyset, args)

        for overload in self.overloads:
            _library.impl(overload, kernel, "Autograd", with_keyset=True)

    def differentiate_through(self, caching: "Operator") -> None:
        """For derivatives, defers to an operator that returns the same results and a cache."""
        assert isinstance(caching._rules, Rules)
        wanted = 0 if self.signature.results == 1 else slice(-1)
        self.differentiate(lambda *args: caching(*args)[wanted])
        record = node(caching.signature, caching._rules, hide_cache=True)
        self._recorded = partial(record, caching.kernel)

    def __call__(self, *args: Any, **options: Any) -> Any:
        if options:
            for name in self.signature.parameters[len(args) :]:
                args += (options[name],)
        if is_dynamo_compiling():
            return self._overload_for(args)(*args)
        # Two trips from the dispatcher into Python cost more than a small call's kernel.
        tensors = args[: self.signature.tensors]
        if not internals.can_skip_dispatcher(tensors):
            _register_shardings()
            return self._overload_for(args)(*args)
        return self.past_dispatcher(tensors, args)

    def past_dispatcher(self, tensors: tuple[Tensor, ...], args: tuple[Any, ...]) -> Any:
        function = self.kernel
        if torch.is_grad_enabled():
            for x in tensors:
                if x.requires_grad and not internals.is_below_autograd():
                    function = self._recorded
                    break
        if not internals.autocast_is_on():
            return function(*args)
        with internals.autocast_off():
            return function(*args)

    def _overload_for(self, args: tuple[Any, ...]) -> Any:
        if len(self.overloads) == 1 or not waiting.is_heeded():
            return self.overloads[0]
        return self._by_waiting[self.waits.in_call(self.signature.parameters, args)]

    def _dispatched(self, *args: Any) -> Any:
        with internals.honouring_view_bits(), internals.autocast_off():
            return self.kernel(*args)

    def _batched(self, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> Any:
        def to_front(x: Any, dim: int | None) -> Any:
            if not isinstance(x, Tensor):
                return x
            return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

        results = self.signature.results
        out_dims = 0 if results == 1 else (0,) * results
        moved = tuple(map(to_front, args, in_dims))
        return self._overload_for(moved)(*moved), out_dims

    def _shardings(self, *args: Any) -> list[tuple[list[Any], list[Any]]]:
        from torch.distributed.tensor import Replicate, Shard

        own_axes = self.own_axes if isinstance(self.own_axes, int) else self.own_axes(*args)
        placements = [Replicate(), *map(Shard, range(args[0].ndim - own_axes))]
        return [
            ([p] * self.signature.results, [p if hasattr(x, "placements") else None for x in args])
            for p in placements
        ]


def _register_shardings() -> None:
    # Importing torch.distributed.tensor takes a second, so wait until the program has done it.
    global _sharded
    if _sharded < len(OPERATORS) and "torch.distributed.tensor" in sys.modules:
        from torch.distributed.tensor.experimental import register_sharding

        for operator in OPERATORS[_sharded:]:
            if operator.waits.for_ranks:
                internals.keep_in_order(*operator.overloads)
                continue  # it takes plain blocks
            register_sharding(operator.overloads)(operator._shardings)
            for overload in operator.overloads:
                internals.shard_by_all_arguments(overload)
        _sharded = len(OPERATORS)
