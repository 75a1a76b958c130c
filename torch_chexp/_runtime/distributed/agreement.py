"""Makes an error on one rank an error on all, which would otherwise wait for it.

Every vote is the same collective, so a rank that fails meets the others at their next vote.
"""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Number
from typing import Any

import torch
from torch import Tensor

from .. import torch_internals as internals
from ..checks import DomainError
from ..operators.operator import Operator
from . import blocks
from .collectives import groups_of, lines_of, reduced

_TOPICS, _MESSAGE_BYTES = 12, 1024
_MOST_COMPARED = 1 << 20  # numbers of a plain tensor
# The others raise the first of these that the error is.
_ERRORS = DomainError, TypeError, FileNotFoundError, PermissionError, OSError, RuntimeError


def _vote(mesh: Any, topics: Sequence[str], error: Exception | None) -> int | None:
    """Raises if any rank has an error. Otherwise returns the first topic on which they differ."""
    groups, rank = groups_of(lines_of(mesh)), torch.distributed.get_rank()

    def largest(numbers: Sequence[int]) -> list[int]:
        with internals.outside_transforms():
            return reduced(torch.tensor(numbers, device=mesh.device_type), groups, "max").tolist()

    hashes = [zlib.crc32(topic.encode()) for topic in topics] + [0] * (_TOPICS - len(topics))
    failed, *found = largest([-1 if error is None else rank, *hashes, *(-x for x in hashes)])
    if failed < 0:
        return next((k for k in range(_TOPICS) if found[k] != -found[k + _TOPICS]), None)
    report = b""
    if failed == rank:
        kind = next((k for k, x in enumerate(_ERRORS) if isinstance(error, x)), len(_ERRORS) - 1)
        report = bytes([kind]) + str(error).encode(errors="replace")
    kind, *text = largest(list(report[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0")))
    message = bytes(text).rstrip(b"\0").decode(errors="replace")
    raise _known_to_all(error or _ERRORS[kind](f"{message} (raised on rank {failed})"))


def _known_to_all(error: Exception) -> Exception:
    error.is_on_all_ranks = True  # type: ignore[attr-defined]
    return error


@contextmanager
def together(function: str, mesh: Any) -> Iterator[None]:
    """For a check of data. An error inside is raised on all ranks of `mesh`, if there is one."""
    try:
        yield
    except Exception as error:
        if mesh is not None and not hasattr(error, "is_on_all_ranks"):
            _vote(mesh, (), error)
        raise
    if mesh is not None and _vote(mesh, (function, "ends"), None) is not None:
        raise _different_calls(function)


def _different_calls(function: str) -> Exception:
    return _known_to_all(
        DomainError(f"{function}: another rank is in another call; make the same calls on all")
    )


def _summary(x: Any) -> str:
    """Text that is the same on all ranks if `x` is."""
    if isinstance(x, Tensor):
        traits = tuple(x.shape), x.dtype, x.requires_grad and torch.is_grad_enabled()
        if (whole := blocks.as_dtensor(x)) is not None:
            return f"{traits} {whole.placements}"
        is_plain = type(x) in (Tensor, torch.nn.Parameter) and x.layout == torch.strided
        if not is_plain or x.is_meta or x.numel() > _MOST_COMPARED or internals.is_transformed():
            return f"{traits}"
        numbers = torch.empty(x.numel(), dtype=x.dtype, device="cpu").copy_(x.detach().flatten())
        return f"{traits} {zlib.crc32(numbers.view(torch.uint8).numpy().data)}"
    if isinstance(x, (list, tuple, range)):
        return f"[{','.join(map(_summary, x))}]"
    if x is None or isinstance(x, (Number, str, torch.dtype)):
        return repr(x)
    return _summary(x.tolist()) if hasattr(x, "tolist") else type(x).__name__


def _check_block(function: str, name: str, x: Any) -> None:
    axes, lines = blocks.axes_of(x.placements, x.ndim), lines_of(x.device_mesh)
    if any(axis is None and hasattr(p, "dim") for axis, p in zip(axes, x.placements)):
        return  # a strided shard, which torch gathers
    expected = tuple(length for _, length in blocks.own_block(x.shape, lines, axes))
    with torch.no_grad(), internals.outside_transforms():
        found = tuple(x.to_local().shape)
    if lines and found != expected:
        raise DomainError(
            f"{function}: this rank's block of {name} has shape {found}, but its placements say "
            f"{expected}; cut the blocks as torch.chunk does"
        )


def agree_on_call(function: str, mesh: Any, arguments: dict[str, Any]) -> None:
    """That all ranks make this call. Then a bad argument is refused by all."""
    topics, failure = [function], None
    try:
        if any(x.place != mesh.get_local_rank(k) for k, x in enumerate(lines_of(mesh))):
            raise DomainError(
                f"{function}: torch does not keep the order of the blocks on this mesh; list its "
                "ranks in ascending order along each dimension"
            )
        for name, value in arguments.items():
            topics.append(_summary(value))
            if (whole := blocks.as_dtensor(value)) is not None:
                _check_block(function, name, whole)
    except Exception as error:
        failure = error
    differing = _vote(mesh, topics, failure)
    if differing is None:
        return
    if not 0 < differing <= len(arguments):
        raise _different_calls(function)
    name, value = list(arguments.items())[differing - 1]
    here = f"a tensor of shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
    raise _known_to_all(
        DomainError(
            f"{function}: {name} differs between the ranks, and here it is {here[:200]}; pass the "
            "same on all, and give modules the same parameters, as by one seed"
        )
    )


def _same_graph(x: Tensor, function: str, extents: str, groups: str) -> Tensor:
    own = zlib.crc32(f"{function} {extents}".encode())
    most, least = reduced(torch.tensor([own, -own], device=x.device), groups, "max").tolist()
    if most != -least:
        raise _known_to_all(
            DomainError(
                f"{function}: the ranks run graphs that were compiled for different calls or "
                "lattices; call torch.compiler.reset() on all before you change the extents"
            )
        )
    return x.clone()


# Torch 2.13 runs a graph for any DTensor whose block fits, whatever the size of the whole.
same_graph = Operator(
    "same_graph(Tensor x, str function, str extents, str groups) -> Tensor x",
    _same_graph,
    collective=True,
    allocate=lambda x, *_: torch.empty_like(x),
)
