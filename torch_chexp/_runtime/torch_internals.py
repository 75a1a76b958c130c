"""Every private name of torch that the operators need, so that a change in torch shows here."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

try:
    from torch._functorch.utils import enable_single_level_autograd_function
    from torch.autograd.forward_ad import _set_fwd_grad_enabled as set_forward_grad_enabled
    from torch.autograd.function import _SingleLevelFunction

    is_forward_grad_enabled = torch._C._is_fwd_grad_enabled
    transforms_are_active = torch._C._are_functorch_transforms_active
    autocast_is_on = torch._C._is_any_autocast_enabled
    graph_is_kept = torch._C._autograd._get_current_graph_task_keep_graph  # by this backward
    jit_is_tracing = torch._C._is_tracing
    _functorch = torch._C._functorch
    autocast_off = torch._C._DisableAutocast
    outside_transforms = torch._C._DisableFuncTorch
    multiply_each = torch._foreach_mul_
    _proxy_mode = partial(torch._C._get_dispatch_mode, torch._C._TorchDispatchModeKey.PROXY)
    _BelowAutograd = torch._C._AutoDispatchBelowAutograd
    _AFTER_AUTOGRAD = torch._C._after_autograd_keyset
    _Exclude = torch._C._SetExcludeDispatchKeyGuard
    _make_dual, _unpack_dual = torch._make_dual, torch._unpack_dual
    _dispatch_keys = torch._C._dispatch_keys
    _included_keys = torch._C._dispatch_tls_local_include_set
    _function_modes = torch._C._is_torch_function_mode_enabled
    _profiling = torch._C._autograd._profiler_enabled
    _KeySet, _Key = torch._C.DispatchKeySet, torch._C.DispatchKey
    is_below_autograd = partial(
        torch._C._dispatch_tls_is_dispatch_key_excluded, _Key.AutogradFunctionality
    )
    renamed_globals: dict[tuple[str, str], tuple[str, str]] = torch._utils.NAME_MAPPING
    _forward_ad: Any = torch.autograd.forward_ad
    _ = _forward_ad._current_level

    def _key_bits(*names: str) -> int:
        keys = _KeySet(getattr(_Key, names[0]))
        for name in names[1:]:
            keys = keys.add(getattr(_Key, name))
        return keys.raw_repr()

    _ORDINARY_THREAD = _key_bits("BackendSelect", "ADInplaceOrView")
    _ORDINARY_TENSOR = _key_bits(
        "CPU", "CUDA", "ADInplaceOrView", "AutogradCPU", "AutocastCPU", "AutocastCUDA"
    ) | _key_bits("Conjugate", "Negative")
    _ORDINARY_TYPES = Tensor, torch.nn.Parameter
except (ImportError, AttributeError) as error:
    raise ImportError(
        f"torch_chexp supports torch 2.6 to 2.14, and torch {torch.__version__} lacks something "
        f"it needs ({error}); install a supported torch or a newer torch_chexp"
    ) from error

__all__ = [
    "address",
    "autocast_is_on",
    "autocast_off",
    "autograd_function",
    "below_autograd",
    "can_read_back",
    "can_skip_dispatcher",
    "constant_when_compiled",
    "enable_single_level_autograd_function",
    "graph_is_kept",
    "has_tangent",
    "honouring_view_bits",
    "is_below_autograd",
    "is_constant",
    "is_forward_grad_enabled",
    "is_transformed",
    "jit_is_tracing",
    "may_be_differentiated",
    "multiply_each",
    "outside_transforms",
    "primal",
    "recording_in_a_kernel",
    "renamed_globals",
    "set_forward_grad_enabled",
    "shard_by_all_arguments",
    "transforms_are_active",
    "with_matching_tangent",
]


_Function = TypeVar("_Function", bound=Callable[..., Any])


def constant_when_compiled(function: _Function) -> _Function:
    """torch.compiler.assume_constant_result, which would take a second to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def autograd_function(name: str, **methods: Callable[..., Any]) -> Callable[..., Any]:
    """The `apply` of a new autograd.Function that serves one level of torch.func's transforms."""
    members = {name: staticmethod(method) for name, method in methods.items()}
    function: Any = type(name, (_SingleLevelFunction,), members)
    # What the engine calls. By default it would look for `backward` anew each time.
    function._backward_cls.apply = methods["backward"]
    return function.apply


def below_autograd(overload: Any, keyset: Any, args: tuple[Any, ...]) -> Any:
    with _BelowAutograd():
        return overload.redispatch(keyset & _AFTER_AUTOGRAD, *args)


@contextmanager
def honouring_view_bits() -> Iterator[None]:
    """Under a dispatch mode, as in the first run of a compiled graph, torch switches off the keys
    that give .conj() and .mH their meaning. A kernel written in torch would then be silently
    wrong."""
    with _Exclude(_Key.Conjugate, False), _Exclude(_Key.Negative, False):
        yield


@contextmanager
def recording_in_a_kernel() -> Iterator[None]:
    """Lets a kernel run an autograd graph of its own, which the dispatcher had switched off."""
    with (
        torch.inference_mode(False),
        _Exclude(_Key.AutogradFunctionality, False),
        _Exclude(_Key.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield


def shard_by_all_arguments(overload: Any) -> None:
    """DTensor's cache ignores what precedes the first int, and would mix up calls."""
    from torch.distributed.tensor import DTensor

    DTensor._op_dispatcher.sharding_propagator.op_to_schema_info[overload].static_argnum = 0


def keep_in_order(overload: Any) -> None:
    """Ranks whose blocks differ compile different graphs, whose messages must still match."""
    from torch._higher_order_ops import effects

    effects._register_effectful_op(overload, effects._EffectType.ORDERED)


# The functional collectives, which take a group by its name.
def all_reduce(x: Tensor, how: str, group: str) -> Tensor:
    collectives = torch.ops._c10d_functional
    return collectives.wait_tensor(collectives.all_reduce(x, how, group))


def all_to_all(x: Tensor, received: list[int], sent: list[int], group: str) -> Tensor:
    collectives = torch.ops._c10d_functional
    return collectives.wait_tensor(collectives.all_to_all_single(x, received, sent, group))


def awaited(x: Any) -> Tensor:
    """The plain result of one of DTensor's own collectives."""
    return x.trigger_wait() if hasattr(x, "trigger_wait") else x


def without_wrappers(x: Tensor) -> Tensor:
    """What the transforms wrap. A DTensor comes with the axes of vmap in front."""
    if not _functorch.is_functorch_wrapped_tensor(x):
        return x
    axis, inner = _functorch.maybe_get_bdim(x), without_wrappers(_functorch.get_unwrapped(x))
    if axis <= 0 or not hasattr(inner, "placements"):
        return inner
    with outside_transforms():
        return inner.detach().movedim(axis - x.ndim - 1, -x.ndim - 1)


def address(x: Tensor) -> int:
    """Of the data, under any transforms. Zero for a tensor that has none of its own."""
    try:
        return x.data_ptr() if type(x) in _ORDINARY_TYPES else 0
    except RuntimeError:
        wrapped = _functorch.is_functorch_wrapped_tensor(x)
        return address(_functorch.get_unwrapped(x)) if wrapped else 0


def has_tangent(x: Tensor) -> bool:
    # An older DTensor has no rule for the alias that unpacking makes.
    if _forward_ad._current_level < 0 and hasattr(x, "placements"):
        return False
    # A compiled graph enters a dual level without telling forward_ad, so ask the tensor.
    return _unpack_dual(x, 0).tangent is not None


def with_matching_tangent(x: Tensor) -> Tensor:
    """Arithmetic of a tensor without axes and a Python float can give a tangent in double
    precision, whatever that of the value. The kernels need both alike."""
    value, tangent = _unpack_dual(x, 0)
    if tangent is None or tangent.dtype == x.dtype:
        return x
    # A tangent is copied into the layout of its value, which fails if that is expanded.
    return _make_dual(value.contiguous(), tangent.to(x.dtype), 0)


def is_transformed() -> bool:
    """Whether torch.func or the forward mode is at work."""
    return transforms_are_active() or _forward_ad._current_level >= 0


def may_be_differentiated(x: Tensor) -> bool:
    """Under a transform or a trace, a tensor's own flags do not tell."""
    return x.requires_grad or is_transformed() or torch.jit.is_tracing()


def primal(x: Tensor) -> Tensor:
    return _unpack_dual(x, 0).primal


def are_plain(tensors: Sequence[Any]) -> bool:
    """Whether no transform, mode or subclass has a part in calls on `tensors`."""
    if (
        _included_keys().raw_repr() & ~_ORDINARY_THREAD
        or _forward_ad._current_level >= 0
        or _function_modes()
    ):
        return False
    for x in tensors:
        if type(x) not in _ORDINARY_TYPES or _dispatch_keys(x).raw_repr() & ~_ORDINARY_TENSOR:
            return False
    return True


def is_constant(x: Tensor) -> bool:
    """Whether the numbers of `x` may take its place, as nothing differentiates or traces it."""
    return (
        type(x) in _ORDINARY_TYPES
        and not _dispatch_keys(x).raw_repr() & ~_ORDINARY_TENSOR
        and not (x.requires_grad and (torch.is_grad_enabled() or transforms_are_active()))
        and _proxy_mode() is None
        and (_forward_ad._current_level < 0 or not has_tangent(x))
    )


def can_skip_dispatcher(tensors: Sequence[Any]) -> bool:
    """Whether the dispatcher would do nothing with `tensors` but record them for the reverse mode
    and reach the kernel."""
    return not _profiling() and are_plain(tensors)


def may_overwrite(*tensors: Tensor) -> bool:
    """Whether this is the last backward pass that reads what was saved, on plain `tensors`."""
    return (
        not (torch.compiler.is_compiling() or torch.is_grad_enabled())
        and are_plain(tensors)
        and not graph_is_kept()
    )


def can_read_back(x: Tensor) -> bool:
    """Whether code may branch on the values of `x`: it is eager, and no graph is being captured."""
    return can_skip_dispatcher((x,)) and not (
        x.is_cuda and torch.cuda.is_current_stream_capturing()
    )


_CAN_ASK_FOR_EXPORT = hasattr(torch.compiler, "is_exporting")  # from torch 2.7


def is_exporting() -> bool:
    if _CAN_ASK_FOR_EXPORT:
        return torch.compiler.is_exporting()
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()


def without_dead_wrappers(x: Any) -> Any:
    """What a transform that has ended saved. Torch fails if a new one wraps that once more."""
    while isinstance(x, Tensor) and _functorch.is_dead_tensor_wrapper(x):  # type: ignore[attr-defined]
        x = _functorch.unwrap_if_dead(x)
    return x
