"""Every private name of torch that the package uses, and what happens on a torch without it."""

import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import increment_version

# Without one of these there are no derivatives, so the import fails.
ESSENTIAL: list[str] = []
# Without one of these the same results take longer.
SHORTCUTS: list[str] = []
# These are looked up only when DTensors are used, which then raises NotImplementedError.
SHARDING_CACHE = (
    "torch.distributed.tensor:DTensor._op_dispatcher.sharding_propagator.op_to_schema_info"
)
STATIC_ARGUMENTS = "torch.distributed.tensor._op_schema:RuntimeSchemaInfo.static_argnum"
EFFECTS = [
    f"torch._higher_order_ops.effects:{name}"
    for name in ("_register_effectful_op", "_EffectType.ORDERED")
]
COLLECTIVES = "torch:ops._c10d_functional."


def _find(path: str, error_type: type[Exception]) -> Any:
    """`path` is a module, a colon and attributes."""
    module, _, attributes = path.partition(":")
    try:
        found: Any = importlib.import_module(module)
        for name in attributes.split("."):
            found = getattr(found, name)
    except (ImportError, AttributeError) as error:
        raise error_type(
            f"torch_chexp supports torch 2.6 to 2.14, and torch {torch.__version__} lacks "
            f"{module}.{attributes}; install a supported torch or a newer torch_chexp"
        ) from error
    return found


def _essential(path: str) -> Any:
    ESSENTIAL.append(path)
    return _find(path, ImportError)


def _shortcut(path: str, otherwise: Any = None) -> Any:
    SHORTCUTS.append(path)
    try:
        return _find(path, LookupError)
    except LookupError:
        return otherwise


def _multiply_one_by_one(tensors: Sequence[Tensor], factors: Sequence[float]) -> None:
    for x, factor in zip(tensors, factors):
        x.mul_(factor)


enable_single_level_autograd_function = _essential(
    "torch._functorch.utils:enable_single_level_autograd_function"
)
_SingleLevelFunction = _essential("torch.autograd.function:_SingleLevelFunction")
set_forward_grad_enabled = _essential("torch.autograd.forward_ad:_set_fwd_grad_enabled")
is_forward_grad_enabled = _essential("torch._C:_is_fwd_grad_enabled")
_essential("torch.autograd.forward_ad:_current_level")
transforms_are_active = _essential("torch._C:_are_functorch_transforms_active")
outside_transforms = _essential("torch._C:_DisableFuncTorch")
_is_wrapped = _essential("torch._C:_functorch.is_functorch_wrapped_tensor")
_is_dead_wrapper = _essential("torch._C:_functorch.is_dead_tensor_wrapper")
_unwrapped = _essential("torch._C:_functorch.get_unwrapped")
_axis_of_vmap = _essential("torch._C:_functorch.maybe_get_bdim")
_BelowAutograd = _essential("torch._C:_AutoDispatchBelowAutograd")
_AFTER_AUTOGRAD = _essential("torch._C:_after_autograd_keyset")
_Exclude = _essential("torch._C:_SetExcludeDispatchKeyGuard")
_dispatch_keys = _essential("torch._C:_dispatch_keys")
_included_keys = _essential("torch._C:_dispatch_tls_local_include_set")
_is_excluded = _essential("torch._C:_dispatch_tls_is_dispatch_key_excluded")
_KeySet, _Key = _essential("torch._C:DispatchKeySet"), _essential("torch._C:DispatchKey")

is_profiling = _shortcut("torch._C:_autograd._profiler_enabled", lambda: True)
is_tracing = _shortcut("torch._C:_is_tracing", torch.jit.is_tracing)
graph_is_kept = _shortcut("torch._C:_autograd._get_current_graph_task_keep_graph", lambda: True)
multiply_each = _shortcut("torch:_foreach_mul_", _multiply_one_by_one)
increment_versions = _shortcut("torch._C:_increment_version", increment_version)
_storage_users = _shortcut("torch._C:_storage_Use_Count")
_dispatch_mode = _shortcut("torch._C:_get_dispatch_mode")
_PROXY = _shortcut("torch._C:_TorchDispatchModeKey.PROXY")
# Without this table, the restricted torch.load refuses a former name, and says how to allow it.
renamed_globals: dict[tuple[str, str], tuple[str, str]] = _shortcut("torch._utils:NAME_MAPPING", {})
# Keeps a GPU's stream busy for some cycles, in the check of `torch-chexp report`.
busy_wait = _shortcut("torch.cuda:_sleep")


def _key_bits(names: str) -> int:
    first, *others = (_find(f"torch._C:DispatchKey.{x}", ImportError) for x in names.split())
    keys = _KeySet(first)
    for key in others:
        keys = keys.add(key)
    return keys.raw_repr()


# The keys that an ordinary one does not have.
_OTHER_THREAD = ~_key_bits("BackendSelect ADInplaceOrView")
_OTHER_TENSOR = ~_key_bits("CPU CUDA ADInplaceOrView AutogradCPU AutocastCPU AutocastCUDA")
_OTHER_TENSOR &= ~_key_bits("Conjugate Negative")
_ORDINARY_TYPES = Tensor, torch.nn.Parameter
_forward_ad: Any = forward_ad
_function_modes = partial(torch.overrides.has_torch_function, (None,))
_AUTOGRAD = _essential("torch._C:DispatchKey.AutogradFunctionality")
is_below_autograd = partial(_is_excluded, _AUTOGRAD)

_Function = TypeVar("_Function", bound=Callable[..., Any])


def constant_when_compiled(function: _Function) -> _Function:
    """torch.compiler.assume_constant_result, which would take a second to import the compiler.

    A torch that ignores the mark breaks its graph at such a function, or says that it cannot.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def autograd_function(name: str, **methods: Callable[..., Any]) -> Callable[..., Any]:
    """The `apply` of a new autograd.Function that serves one level of torch.func's transforms."""
    members = {name: staticmethod(method) for name, method in methods.items()}
    function: Any = type(name, (_SingleLevelFunction,), members)
    # What the engine calls. By default it would look for `backward` anew each time.
    if hasattr(function, "_backward_cls"):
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
        _Exclude(_AUTOGRAD, False),
        _Exclude(_Key.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield


def shard_by_all_arguments(overload: Any) -> None:
    """DTensor's cache ignores what precedes the first int, and would mix up calls."""
    with suppress(NotImplementedError):
        require_sharding_by_all_arguments()[overload].static_argnum = 0


def require_sharding_by_all_arguments() -> Any:
    _find(STATIC_ARGUMENTS, NotImplementedError)
    return _find(SHARDING_CACHE, NotImplementedError)


def keep_in_order(overload: Any) -> None:
    """Ranks whose blocks differ compile different graphs, whose messages must still match."""
    with suppress(NotImplementedError):
        register, ordered = (_find(x, NotImplementedError) for x in EFFECTS)
        register(overload, ordered)


@constant_when_compiled
def require_keeping_in_order() -> None:
    for path in EFFECTS:
        _find(path, NotImplementedError)


def collective(name: str, *args: Any) -> Tensor:
    """Starts it. Unlike the public collectives, these take a group's name, as an operator can."""
    return _find(COLLECTIVES + name, NotImplementedError)(*args)


def completed(x: Tensor) -> Tensor:
    """The result of such a collective. On a GPU only the stream waits for it."""
    return _find(COLLECTIVES + "wait_tensor", NotImplementedError)(x)


def awaited(x: Any) -> Tensor:
    """The plain result of one of DTensor's own collectives."""
    return x.trigger_wait() if hasattr(x, "trigger_wait") else x


def without_wrappers(x: Tensor) -> Tensor:
    """What the transforms wrap. A DTensor comes with the axes of vmap in front."""
    if not _is_wrapped(x):
        return x
    axis, inner = _axis_of_vmap(x), without_wrappers(_unwrapped(x))
    if axis <= 0 or not hasattr(inner, "placements"):
        return inner
    with outside_transforms():
        return inner.detach().movedim(axis - x.ndim - 1, -x.ndim - 1)


def address(x: Tensor) -> int:
    """Of the data, under any transforms. Zero for a tensor that has none of its own."""
    try:
        return x.data_ptr() if type(x) in _ORDINARY_TYPES else 0
    except RuntimeError:
        return address(_unwrapped(x)) if _is_wrapped(x) else 0


def has_own_memory(x: Tensor) -> bool:
    """Whether its address, shape and strides say where its entries lie."""
    return type(x) in _ORDINARY_TYPES and not (x.is_meta or _is_wrapped(x) or is_tracing())


def has_tangent(x: Tensor) -> bool:
    # An older DTensor has no rule for the alias that unpacking makes.
    if _forward_ad._current_level < 0 and hasattr(x, "placements"):
        return False
    # A compiled graph enters a dual level without telling forward_ad, so ask the tensor.
    return forward_ad.unpack_dual(x, level=0).tangent is not None


def carries_tangent(x: Tensor) -> bool:
    """As `has_tangent`, outside an operator: there vmap may still wrap `x`, and cannot unpack."""
    if _forward_ad._current_level < 0:
        return False
    while not torch.compiler.is_dynamo_compiling() and _axis_of_vmap(x) >= 0:
        x = _unwrapped(x)
    return has_tangent(x)


def with_matching_tangent(x: Tensor) -> Tensor:
    """Arithmetic of a tensor without axes and a Python float can give a tangent in double
    precision, whatever that of the value. The kernels need both alike."""
    value, tangent = forward_ad.unpack_dual(x, level=0)
    if tangent is None or tangent.dtype == x.dtype:
        return x
    # A tangent is copied into the layout of its value, which fails if that is expanded.
    return forward_ad.make_dual(value.contiguous(), tangent.to(x.dtype), level=0)


def is_transformed() -> bool:
    """Whether torch.func or the forward mode is at work."""
    return transforms_are_active() or _forward_ad._current_level >= 0


def may_be_differentiated(x: Tensor) -> bool:
    """Under a transform or a trace, a tensor's own flags do not tell."""
    return x.requires_grad or is_transformed() or torch.jit.is_tracing()


def most_derivatives(tensors: Sequence[Tensor], limit: int) -> int:
    """How many the transforms at work will take. Plain autograd and stored programs may take any
    number, which gives `limit`."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not is_transformed():
        return limit
    most, has_dual = 0, False
    for x in tensors:
        levels = 0
        while _is_wrapped(x):
            levels, x = levels + (_axis_of_vmap(x) < 0), _unwrapped(x)
        if x.requires_grad:
            return limit
        with outside_transforms():
            most, has_dual = max(most, levels), has_dual or has_tangent(x)
    return min(most + has_dual, limit)


def can_skip_dispatcher(tensors: Sequence[Any], heeds_profiler: bool = True) -> bool:
    """Whether the dispatcher would do nothing with `tensors` but record them for the reverse mode
    and reach the kernel."""
    if (
        _included_keys().raw_repr() & _OTHER_THREAD
        or _forward_ad._current_level >= 0
        or _function_modes()
        or (heeds_profiler and is_profiling())
    ):
        return False
    for x in tensors:
        if type(x) not in _ORDINARY_TYPES or _dispatch_keys(x).raw_repr() & _OTHER_TENSOR:
            return False
    return True


def are_plain(tensors: Sequence[Any]) -> bool:
    """Whether no transform, mode or subclass has a part in calls on `tensors`."""
    return can_skip_dispatcher(tensors, heeds_profiler=False)


def is_constant(x: Tensor) -> bool:
    """Whether the numbers of `x` may take its place, as nothing differentiates or traces it."""
    return (
        type(x) in _ORDINARY_TYPES
        and not _dispatch_keys(x).raw_repr() & _OTHER_TENSOR
        and not (x.requires_grad and (torch.is_grad_enabled() or transforms_are_active()))
        and _dispatch_mode is not None
        and _PROXY is not None
        and _dispatch_mode(_PROXY) is None
        and (_forward_ad._current_level < 0 or not has_tangent(x))
    )


def _holders(x: Tensor) -> tuple[int, int]:
    """Of its storage, in C++ and in Python."""
    storage = x.untyped_storage()
    return _storage_users(storage._cdata), sys.getrefcount(storage)


_WHEN_ALONE = _storage_users and _holders(torch.empty(1, device="cpu"))


@contextmanager
def without_hooks(x: Tensor) -> Iterator[None]:
    """Those of `register_hook`. Torch calls whatever this dictionary holds."""
    hooks = getattr(x, "_backward_hooks", None) or {}
    kept = dict(hooks)
    hooks.clear()
    try:
        yield
    finally:
        hooks.update(kept)


def has_hook_on_cache(ctx: Any) -> bool:
    """Whether a hook has packed the last saved tensor. An older torch does not tell."""
    return getattr(ctx._raw_saved_tensors[-1], "unpack_hook", None) is not None


def may_overwrite(x: Tensor, operands: Sequence[Tensor]) -> bool:
    """Whether a call on `operands` may write into x, which no other code was given."""
    if torch.compiler.is_compiling() or not can_skip_dispatcher(operands):
        return False
    is_recorded = any(y.requires_grad for y in operands)
    return not is_recorded and bool(_WHEN_ALONE) and _holders(x) == _WHEN_ALONE


def can_read_back(x: Tensor) -> bool:
    """Whether code may branch on the values of `x`: it is eager, and no graph is being captured."""
    return are_plain((x,)) and not (x.is_cuda and torch.cuda.is_current_stream_capturing())


_CAN_ASK_FOR_EXPORT = hasattr(torch.compiler, "is_exporting")  # from torch 2.7


def is_exporting() -> bool:
    if _CAN_ASK_FOR_EXPORT:
        return torch.compiler.is_exporting()
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()


def without_dead_wrappers(x: Any) -> Any:
    """What a transform that has ended saved. Torch fails if a new one wraps that once more."""
    while isinstance(x, Tensor) and _is_dead_wrapper(x):
        x = _unwrapped(x)
    return x
