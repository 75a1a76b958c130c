"""The checks of `torch-chexp report`: each kernel's trial, also on a side stream and in a graph."""

import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._runtime.gpu import compiling, kernels, variants
from .._runtime.gpu.errors import UnusableKernel
from .._runtime.gpu.variants import Variant
from .._runtime.torch_internals import busy_wait
from .._trials.comparison import fault_of


def _emptied(inputs: list[Tensor]) -> Callable[[], None]:
    """Sets them to zero. The function that it returns brings them back."""
    kept = [x.clone() for x in inputs]
    for x in inputs:
        x.zero_()

    def restore() -> None:
        for x, values in zip(inputs, kept):
            x.copy_(values)

    return restore


def _on_side_stream(device: torch.device, launch: Callable[[], None], inputs: list[Tensor]) -> None:
    """The inputs arrive late there, so a launch on any other stream would read zeros."""
    restore, stream = _emptied(inputs), torch.cuda.Stream(device)
    torch.cuda.synchronize(device)
    with torch.cuda.stream(stream):
        if busy_wait:
            busy_wait(2_000_000)  # about a millisecond
        else:
            torch.ones(1 << 22, device=device).sort()
        restore()
        launch()
    stream.synchronize()


def _in_graph(device: torch.device, launch: Callable[[], None], inputs: list[Tensor]) -> None:
    """The inputs arrive after the capture, so a launch that escaped it has read zeros."""
    restore, graph, stream = _emptied(inputs), torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    torch.cuda.synchronize(device)
    # Not torch.cuda.graph, which would collect garbage for each of a thousand captures.
    with torch.cuda.stream(stream):
        graph.capture_begin()
        try:
            launch()
        finally:
            graph.capture_end()
    restore()
    graph.replay()
    torch.cuda.synchronize(device)


def compiled(variant: Variant, target: str) -> dict[str, Any]:
    """The start of a kernel's row. Several threads may call this."""
    row: dict[str, Any] = {
        "kernel": variant.kernel,
        "dtype": variants.dtype_name(variant.dtype),
        "n": variant.n,
    }
    start = time.perf_counter()
    try:
        log = compiling.binary_for(variant, target, quiet=True).log
    except UnusableKernel as error:
        return row | {"fault": str(error), "log": str(error.__cause__ or "")[:4000]}
    row["seconds_to_compile_or_read"] = round(time.perf_counter() - start, 3)
    return row | compiling.resources(log)._asdict()


def fault(variant: Variant, device: torch.device) -> str | None:
    try:
        kernel = kernels.proven(variant, device, again=True)
        for where, launching in ("on a side stream", _on_side_stream), ("in a graph", _in_graph):
            if found := fault_of(kernel, partial(launching, device)):
                return f"{where}, {found}"
    except RuntimeError as error:
        return re.sub(r"\s+", " ", str(error))
    return None
