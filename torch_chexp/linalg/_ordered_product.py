"""Products along an axis, as a tree. Each lane of the kernel multiplies one chunk of factors, and
the chunks' products are the factors of the next level. The tree follows from the length alone."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._runtime import Call, Kind, Launches, Operator, Rules, checks, launch, traceable
from ._products import adjoint, adjoint_times, identity_like, times

_KERNEL, _AXIS = "running_product", -3
_CHUNK = 32  # factors, roughly
_ONE_FOR_EACH_CHUNK = "start", "out_last"


@functools.lru_cache(256)
def _chunks(length: int) -> tuple[int, int, int]:
    """Their size, how many are whole, and what is left. Leaving nothing saves a launch."""
    if length <= 2 * _CHUNK:
        return length, 1, 0
    sizes = sorted(range(_CHUNK // 2, 2 * _CHUNK), key=lambda size: abs(size - _CHUNK))
    size = next((size for size in sizes if length % size == 0), _CHUNK)
    return size, *divmod(length, size)


def _is_long(A: Tensor) -> bool:
    return A.shape[_AXIS] > 2 * _CHUNK


def _for_each_chunk(A: Tensor) -> Tensor:
    _, whole, rest = _chunks(A.shape[_AXIS])
    return A.new_empty(*A.shape[:_AXIS], whole + (rest > 0), *A.shape[-2:])


def _run(A: Tensor, **named: Any) -> None:
    """The kernel on each chunk."""
    if not _is_long(A):
        return launch(_KERNEL, 3, factors=A, **named)
    size, whole, rest = _chunks(A.shape[_AXIS])
    chunks, last = {"factors": A, **named}, {"factors": A, **named}
    for name, x in chunks.items():
        if isinstance(x, Tensor):
            is_single = name in _ONE_FOR_EACH_CHUNK
            if rest:
                x, last[name] = x.split([whole, 1] if is_single else [whole * size, rest], _AXIS)
            chunks[name] = x if is_single else x.view(*x.shape[:_AXIS], whole, size, *x.shape[-2:])
    launch(_KERNEL, 3, **chunks)
    if rest:
        launch(_KERNEL, 3, **last)


def _products_of_chunks(A: Tensor, **named: Any) -> Tensor:
    _run(A, out_last=(result := _for_each_chunk(A)), **named)
    return result


def _fill_running(A: Tensor, result: Tensor, exclusive: bool) -> Tensor:
    start = None
    if _is_long(A):
        start = _fill_running(_products_of_chunks(A), _for_each_chunk(A), exclusive=True)
    _run(A, start=start, out_running=result, exclusive=exclusive)
    return result


def _fill(A: Tensor, cumulative: bool, result: Tensor) -> None:
    if cumulative:
        _fill_running(A, result, exclusive=False)
        return
    while _is_long(A):
        A = _products_of_chunks(A)
    _run(A, out_last=result)


def _fill_gradient_of_total(A: Tensor, G: Tensor, result: Tensor) -> Tensor:
    if _is_long(A):
        products = _products_of_chunks(A, out_running=result, exclusive=True)
        G = _fill_gradient_of_total(products, G, _for_each_chunk(A))
    else:
        _run(A, out_running=result, exclusive=True)
    _run(A, start=G, earlier=result, out_running=result, backwards=True)
    return result


def _fill_backwards(A: Tensor, G: Tensor, result: Tensor, earlier: Tensor | None) -> Tensor:
    """X_k = G_k + X_(k+1) A_(k+1)^H, perhaps times earlier_k^H from the left."""
    start = _for_each_chunk(A).zero_()
    if _is_long(A):
        passed_on = _products_of_chunks(A, start=start, addends=G, backwards=True)
        received = torch.cat([passed_on[..., 1:, :, :], start[..., :1, :, :]], _AXIS)
        _fill_backwards(_products_of_chunks(A), received, start, None)
    options = {"exclusive": True, "backwards": True}
    _run(A, start=start, addends=G, earlier=earlier, out_running=result, **options)
    return result


def _fill_gradient(A: Tensor, G: Tensor, cumulative: bool, result: Tensor) -> None:
    if cumulative:
        _fill_backwards(A, G, result, _fill_running(A, result, exclusive=True))
    else:
        _fill_gradient_of_total(A, G, result)


# The same by binary trees of other operators, for the portable path and for further derivatives.
_Steps = tuple[Tensor, ...]


def _part(A: Tensor, start: int, count: int) -> Tensor:
    return A.narrow(A.ndim + _AXIS, start, count)


def _joined(*parts: Tensor) -> Tensor:
    return torch.cat([x for x in parts if x.shape[_AXIS]], parts[0].ndim + _AXIS)


def _pairs(A: Tensor) -> tuple[Tensor, Tensor]:
    axis, count = A.ndim + _AXIS, A.shape[_AXIS] // 2
    both = _part(A, 0, 2 * count).reshape(*A.shape[:axis], count, 2, *A.shape[-2:])
    return both.select(axis + 1, 0), both.select(axis + 1, 1)


def _scan(combine: Callable[[_Steps, _Steps], _Steps], steps: _Steps) -> _Steps:
    """Each step combined with all before it."""
    axis, length = steps[0].ndim + _AXIS, steps[0].shape[_AXIS]
    if length == 1:
        return steps
    firsts = tuple(_part(x, 0, 1) for x in steps)
    # Those at the odd places, and from them those at the even ones.
    odd, count = _scan(combine, combine(*zip(*map(_pairs, steps)))), (length - 1) // 2
    if not count:
        return tuple(map(_joined, firsts, odd))
    earlier = tuple(_part(x, 0, count) for x in odd)
    even = combine(earlier, tuple(_pairs(_part(x, 1, 2 * count))[1] for x in steps))
    return tuple(
        _joined(
            first,
            torch.stack([a, b], axis + 1).flatten(axis, axis + 1),
            _part(rest, count, length // 2 - count),
        )
        for first, a, b, rest in zip(firsts, earlier, even, odd)
    )


def _by_tree(A: Tensor, cumulative: bool) -> Tensor:
    if cumulative:
        return _scan(lambda a, b: (times(a[0], b[0]),), (A,))[0].clone()
    while (length := A.shape[_AXIS]) > 1:
        A = _joined(times(*_pairs(A)), _part(A, length - length % 2, length % 2))
    return A.select(A.ndim + _AXIS, 0).clone()


def _gradient_by_tree(A: Tensor, G: Tensor, cumulative: bool) -> Tensor:
    axis, length = A.ndim + _AXIS, A.shape[_AXIS]
    if length == 1:
        return G.reshape(A.shape).clone()
    one, later = torch.ones_like(_part(A, 0, 1)) * identity_like(A), _part(A, 1, length - 1)
    if not cumulative:
        G = _joined(torch.zeros_like(later), G.unsqueeze(axis))
    # A step X -> X M + B is the pair (M, B).
    steps = _joined(adjoint(later), one).flip(axis), G.flip(axis)
    _, X = _scan(lambda a, b: (times(a[0], b[0]), times(a[1], b[0]) + b[1]), steps)
    return adjoint_times(_joined(one, _by_tree(_part(A, 0, length - 1), True)), X.flip(axis))


def _with_whole_nans(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda *args: checks.nan_unless(checks.finite(result := function(*args)), result)


def _vjp(call: Call, G: Tensor) -> tuple[Tensor]:
    return (_gradient(call.A, G, call.cumulative),)


_KINDS = {"Products": Kind(lambda A, *x: A.shape if x[-1] else (*A.shape[:_AXIS], *A.shape[-2:]))}
_gradient = Operator(
    "ordered_product_adjoint(Matrix A, Products G, bool cumulative) -> Matrix gradient",
    Launches(_fill_gradient, _KERNEL),
    portable=_with_whole_nans(_gradient_by_tree),
    derivative=Rules(composite=_gradient_by_tree),
    kinds=_KINDS,
    own_axes=3,
)
_operator = Operator(
    "ordered_product(Matrix A, bool cumulative) -> Products product",
    Launches(_fill, _KERNEL),
    portable=_with_whole_nans(_by_tree),
    derivative=Rules(_vjp, composite=_by_tree),
    kinds=_KINDS,
    own_axes=3,
)


@traceable
def ordered_product(A: Tensor, dim: int = -3, *, cumulative: bool = False) -> Tensor:
    """A_0 A_1 A_2 ... along a batch axis, in logarithmic depth.

    A propagator has its later steps on the left, so pass those as `A.flip(dim)`.

    Args:
        A: Real or complex matrices, of shape (..., N, N).
        dim: The batch axis that counts the factors.
        cumulative: Whether to return all of A_0, A_0 A_1, ... along that axis.

    Returns:
        The product, without that axis unless it is `cumulative`. That of no factors is the
        identity. It is NaN throughout if a factor holds NaN or inf, or if it overflows.
    """
    name = "linalg.ordered_product"
    wide, dim = checks.matrices(name, A), checks.whole_number(name, "dim", dim)
    axis, last = dim + A.ndim if dim < 0 else dim, A.ndim + _AXIS
    if not 0 <= axis <= last:
        raise checks.DomainError(
            f"{name}: dim is {dim}, which is no batch axis of the shape {tuple(A.shape)}; stack "
            "the factors along an axis before the last two, and name that"
        )
    if A.shape[axis] == 0:
        return A.clone() if cumulative else A.sum(axis) + identity_like(A)
    if axis == last:
        return checks.narrowed(_operator(wide, bool(cumulative)), A.dtype)
    result = _operator(wide.movedim(axis, last), bool(cumulative))
    return checks.narrowed(
        result.movedim(last, axis).contiguous() if cumulative else result, A.dtype
    )
