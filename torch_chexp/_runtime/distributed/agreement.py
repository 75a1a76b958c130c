"""Makes an error on one rank an error on all, which would otherwise wait for it."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .. import torch_internals as internals
from ..checks import DomainError
from ..operators.operator import Operator
from . import blocks
from .collectives import lines_of, reduced
from .deferral import deferring, give_up
from .fingerprints import Fingerprint
from .votes import different_calls, is_known_to_all, known_to_all, vote


@contextmanager
def together(function: str, mesh: Any) -> Iterator[None]:
    """For a check of data. An error inside is raised on all ranks of `mesh`, if there is one."""
    if mesh is None:
        yield
        return
    give_up(mesh)
    try:
        yield
    except Exception as error:
        if not is_known_to_all(error):
            vote(mesh, (), error)
        raise
    if vote(mesh, [Fingerprint(function, "ends")]) is not None:
        raise different_calls(function)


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


def _check_layout(function: str, mesh: Any, arguments: dict[str, Any]) -> None:
    if any(x.place != mesh.get_local_rank(k) for k, x in enumerate(lines_of(mesh))):
        raise DomainError(
            f"{function}: torch does not keep the order of the blocks on this mesh; list its "
            "ranks in ascending order along each dimension"
        )
    for name, value in arguments.items():
        if (whole := blocks.as_dtensor(value)) is not None:
            _check_block(function, name, whole)


def _differs(function: str, name: str, detail: str = "") -> str:
    return (
        f"{function}: {name} differs between the ranks{detail}; pass the same on all, and give "
        "modules the same parameters, as by one seed"
    )


def agree_on_call(function: str, mesh: Any, arguments: dict[str, Any]) -> None:
    """That all ranks make this call. Then a bad argument is refused by all."""
    lines = lines_of(mesh)
    if (deferral := deferring([x.group for x in lines])) and deferral.lines == lines:
        _check_layout(function, mesh, arguments)
        for name, value in arguments.items():
            deferral.compare_later(value, _differs(function, name))
        return
    give_up(mesh)
    topics, failure = [Fingerprint(function)], None
    try:
        _check_layout(function, mesh, arguments)
        topics += map(Fingerprint, arguments.values())
    except Exception as error:
        failure = error
    differing = vote(mesh, topics, failure)
    if differing is None:
        return
    if not 0 < differing <= len(arguments):
        raise different_calls(function)
    name, value = list(arguments.items())[differing - 1]
    here = f"a tensor of shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
    raise known_to_all(DomainError(_differs(function, name, f", and here it is {here[:200]}")))


def _same_graph(x: Tensor, function: str, extents: str, groups: str) -> Tensor:
    complaint = (
        f"{function}: the ranks run graphs that were compiled for different calls or lattices; "
        "call torch.compiler.reset() on all before you change the extents"
    )
    if deferral := deferring(groups.split()):
        deferral.compare_later(extents, complaint)
        return x.clone()
    own = zlib.crc32(f"{function} {extents}".encode())
    most, least = reduced(torch.tensor([own, -own], device=x.device), groups, "max").tolist()
    if most != -least:
        raise known_to_all(DomainError(complaint))
    return x.clone()


# Torch 2.13 runs a graph for any DTensor whose block fits, whatever the size of the whole.
same_graph = Operator(
    "same_graph(Tensor x, str function, str extents, str groups) -> Tensor x",
    _same_graph,
    collective=True,
    allocate=lambda x, *_: torch.empty_like(x),
)
