"""Runs a case on the CPU or on a GPU, from the same numbers."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._runtime import native
from .._runtime.gpu.kernels import LoadedKernel
from .._runtime.gpu.variants import Variant
from .case import Case
from .samples import Array

# Is given a function that launches, and the memory of its inputs.
Launching = Callable[[Callable[[], None], list[Tensor]], None]
_CPU = torch.device("cpu")


def at_once(launch: Callable[[], None], _inputs: list[Tensor]) -> None:
    launch()


class _Operands:
    def __init__(self, variant: Variant, case: Case, device: torch.device, as_views: bool) -> None:
        self._dtype, self._device = variant.dtype, device
        self.memory: list[Tensor] = []
        self.inputs = tuple(None if x is None else self._input(x, as_views) for x in case.inputs)
        self.outputs = tuple(None if x is None else self._copy(x) for x in case.outputs)

    def _copy(self, x: Array) -> Tensor:
        real, complex_ = self._dtype.to_real(), self._dtype.to_complex()
        dtype = {"c": complex_, "f": real, "i": torch.int64}[x.dtype.kind]
        return torch.from_numpy(np.array(x, order="C")).to(dtype).to(self._device)

    def _input(self, x: Array, as_view: bool) -> Tensor:
        """A view has the same values, with its axes in reverse and lazily conjugated."""
        if 0 in x.strides:
            self.memory.append(
                self._copy(x[tuple(slice(None if step else 1) for step in x.strides)])
            )
            return self.memory[-1].expand(x.shape)
        self.memory.append(self._copy(x.T.conj() if as_view else x))
        if not as_view:
            return self.memory[-1]
        return self.memory[-1].permute(*reversed(range(x.ndim))).conj()

    def results(self) -> list[Array | None]:
        return [None if x is None else x.cpu().numpy() for x in self.outputs]


def on_cpu(variant: Variant, case: Case, as_views: bool = False) -> list[Array | None]:
    given = _Operands(variant, case, _CPU, as_views)
    options = case.options, case.own_axes, case.lattice
    native.run_on_cpu(variant.kernel, given.inputs, given.outputs, *options)
    return given.results()


def on_gpu(
    kernel: LoadedKernel, case: Case, as_views: bool, launching: Launching
) -> list[Array | None]:
    given = _Operands(kernel.variant, case, kernel.device, as_views)
    options = case.options, case.own_axes, case.lattice, case.slots
    launching(lambda: kernel.run(given.inputs, given.outputs, *options), given.memory)
    return given.results()
