"""Checks of sizes that a trace or an exported program repeats whenever it runs.

Python's own checks run only while such a program is recorded, though it serves other sizes too.
Stored programs hold the names and arguments of the checks: add new ones, never change one.
"""

import json
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import torch_internals as internals
from .operator import Operator

# Each takes a tuple of sizes, the name of the public function and further ints. It raises or warns.
CHECKS: dict[str, Callable[..., None]] = {}


def _check_sizes(sizes: Tensor, name: str, function: str, arguments: str) -> Tensor:
    CHECKS[name](tuple(sizes.shape[1:]), function, *json.loads(arguments))
    return sizes.new_zeros(())


# `sizes` is an empty tensor of the shape (0, *sizes). The result is zero.
_operator = Operator(
    "check_sizes(Tensor sizes, str name, str function, str arguments) -> Tensor zero",
    _check_sizes,
    own_axes=lambda sizes, *_: sizes.ndim,
    allocate=lambda sizes, *_: sizes.new_empty(()),
)


def repeated(x: Tensor, name: str, sizes: Sequence[Any], function: str, *arguments: int) -> Tensor:
    """Records a check. The caller must use the returned `x`, or the check counts as dead code."""
    is_export = torch.compiler.is_compiling()
    if not (internals.is_exporting() if is_export else torch.jit.is_tracing()):
        return x  # the graphs of torch.compile have guards
    empty = torch.empty((0, *sizes), dtype=torch.int64, device=x.device if is_export else "cpu")
    zero = _operator(empty, name, function, "[" + ",".join([f"{k}" for k in arguments]) + "]")
    # A trace can take an axis from a tensor, which spares it a copy.
    return x.masked_fill(zero != 0, 0) if is_export else x.transpose(zero, 0)
