"""Records the calls that a potential makes on its traces, and on what it computes from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._runtime import checks
from ..._runtime.autograd_graph import edges_of, upstream

# They read a tensor's description, and none of its numbers.
_INQUIRIES = frozenset(
    [
        "shape",
        "size",
        "ndim",
        "dim",
        "dtype",
        "device",
        "numel",
        "__len__",
        "is_complex",
        "is_floating_point",
        "is_cuda",
        "is_cpu",
        "requires_grad",
        "layout",
        "zeros_like",
        "ones_like",
        "full_like",
        "new_zeros",
        "new_ones",
        "new_full",
        "new_tensor",
        "gt",
        "ge",
        "lt",
        "le",
        "__gt__",
        "__ge__",
        "__lt__",
        "__le__",
    ]
)
ELEMENTWISE = frozenset(
    [
        "abs",
        "acos",
        "asin",
        "asinh",
        "atan",
        "atan2",
        "celu",
        "clamp",
        "cos",
        "cosh",
        "div",
        "elu",
        "erf",
        "exp",
        "expm1",
        "gelu",
        "hardtanh",
        "leaky_relu",
        "log",
        "log1p",
        "log_sigmoid",
        "mish",
        "pow",
        "reciprocal",
        "relu",
        "rsqrt",
        "selu",
        "sigmoid",
        "silu",
        "sin",
        "sinh",
        "softplus",
        "softsign",
        "sqrt",
        "square",
        "tan",
        "tanh",
        "where",
        "__pow__",
        "__rpow__",
        "__rdiv__",
        "__rtruediv__",
    ]
)


class Step(NamedTuple):
    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    options: dict[str, Any]
    result: Any
    # The arguments that an elementwise function got, which nothing else uses.
    own: tuple[Tensor, ...] = ()


def leaves_of(items: Any) -> list[Any]:
    """Of nested arguments or results."""
    items = list(items.values()) if isinstance(items, dict) else items
    return [x for y in items for x in leaves_of(y)] if isinstance(items, (list, tuple)) else [items]


def with_tensors(change: Callable[[Tensor], Tensor], items: Any) -> Any:
    """The same arguments, with each tensor changed."""
    if type(items) is dict:
        return {name: with_tensors(change, x) for name, x in items.items()}
    if type(items) in (list, tuple):
        return type(items)([with_tensors(change, x) for x in items])
    return change(items) if isinstance(items, Tensor) else items


def _name_of(function: Any) -> str:
    """Of a function of torch. A user's own may be called the same."""
    owner = getattr(function, "__self__", None)
    name = getattr(owner if function.__name__ == "__get__" else function, "__name__", "")
    is_torchs = (getattr(function, "__module__", None) or "torch").partition(".")[0] == "torch"
    return name if is_torchs and not hasattr(function, "overloads") else "unknown"


def _layer_norm(
    input: Tensor,
    normalized_shape: Any,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enable: bool = True,
) -> Tensor:
    axes = tuple(range(-1 if isinstance(normalized_shape, int) else -len(normalized_shape), 0))
    x = input - input.mean(axes, keepdim=True)
    x = x * ((x * x).mean(axes, keepdim=True) + eps).rsqrt()
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


class PlainLayerNorm(TorchFunctionMode):
    """Torch's own has a wrong third derivative, which the gradient of a Laplacian would be."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), options: dict[str, Any] | None = None
    ) -> Any:
        if function in (torch.nn.functional.instance_norm, torch.instance_norm):
            raise checks.DomainError(
                "lattice.loop_potential: the potential calls instance_norm, whose third derivative "
                "is wrong in torch; use layer_norm or group_norm"
            )
        if function in (torch.nn.functional.layer_norm, torch.layer_norm):
            function = _layer_norm
        return function(*args, **(options or {}))


class Recording(TorchFunctionMode):
    """A tensor is `derived` if it comes from the traces. `adapt` gets each other one that meets
    such a tensor, and gives what takes its place."""

    def __init__(self, traces: Tensor, adapt: Callable[[Tensor], Tensor] | None = None) -> None:
        super().__init__()
        self.traces, self._adapt = traces, adapt
        self.steps: list[Step] = []
        self._makers: dict[int, Step | None] = {id(traces): None}
        self._others: list[Tensor] = []

    def is_derived(self, x: Any) -> bool:
        return id(x) in self._makers

    def maker_of(self, x: Tensor) -> Step | None:
        return self._makers[id(x)]

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), options: dict[str, Any] | None = None
    ) -> Any:
        options = options or {}
        tensors = [x for x in leaves_of((args, options)) if isinstance(x, Tensor)]
        if not any(map(self.is_derived, tensors)) or (name := _name_of(function)) in _INQUIRIES:
            return function(*args, **options)
        self._others += [x for x in tensors if not self.is_derived(x)]
        if adapt := self._adapt:
            args, options = with_tensors(
                lambda x: x if self.is_derived(x) else adapt(x), (args, options)
            )
        if not torch.is_grad_enabled() or options.get("inplace") or "out" in options:
            name = "unknown"
        given, own = args, []
        if name in ELEMENTWISE:
            given = tuple(x.view_as(x) if self.is_derived(x) else x for x in args)
            own = [y for x, y in zip(args, given) if self.is_derived(x)]
        result = function(*given, **options)
        step = Step(name, function, args, options, result, tuple(own))
        self.steps.append(step)
        for x in leaves_of(result):
            if isinstance(x, Tensor):
                self._makers.setdefault(id(x), step)
        return result

    def is_complete(self, value: Tensor) -> bool:
        """Whether every way from the traces to `value` was seen. TorchScript, for one, is not."""
        ((start, _),) = edges_of([self.traces])
        unseen = self._others + [value] * (not self.is_derived(value))
        return all(node is not start for node in upstream(unseen))
