"""Differentiates a user's function inside a call, and reads the graph that it has recorded."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from . import torch_internals as internals
from .operators.autograd import recording

Edge = tuple[Any, int]  # a node, and which of its results


def needs_transforms() -> bool:
    """Whether a derivative must be taken by torch.func, since plain autograd is not followed."""
    return torch.compiler.is_compiling() or internals.transforms_are_active()


def refuse_tracing(function: str) -> None:
    """They cannot hold torch.func, and record plain autograd with wrong derivatives."""
    if internals.is_exporting() or (not torch.compiler.is_compiling() and torch.jit.is_tracing()):
        raise NotImplementedError(
            f"{function}: torch.export and torch.jit.trace cannot record a call that "
            "differentiates a function; use torch.compile, and store the model's state_dict"
        )


def as_variable(x: Tensor, *, connected: bool) -> Tensor:
    """x as an argument to differentiate in, apart from any other use of x. Unless `connected`, the
    reverse mode does not lead back from it. Call it where autograd records."""
    if connected and x.requires_grad:
        return x.view_as(x)
    if x.is_inference() or internals.carries_tangent(x):
        with torch.no_grad():
            return x.clone().requires_grad_()
    return x.detach().requires_grad_()


def edges_of(values: Iterable[Any]) -> list[Edge]:
    """Of those that are tensors with a gradient."""
    with recording():  # a leaf's node is found by a view of it
        found = [get_gradient_edge(x) for x in values if isinstance(x, Tensor) and x.requires_grad]
    return [(x.node, x.output_nr) for x in found]


def upstream(values: Iterable[Any], ends: Collection[Edge] = ()) -> Iterator[Any]:
    """The nodes that a gradient in `values` reaches before the `ends`. Leaves have `variable`."""
    left, seen = edges_of(values), set()
    while left:
        node, _ = edge = left.pop()
        if not (node is None or node in seen or edge in ends):
            seen.add(node)
            left += node.next_functions
            yield node
