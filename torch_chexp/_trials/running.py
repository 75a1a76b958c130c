"""Runs a case on the CPU or on a GPU, from the same numbers."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._runtime import native
from .._runtime.gpu.kernels import LoadedKernel
from .._runtime.gpu.variants import Variant
from .._runtime.native import Sites
from .case import Case
from .samples import Array

# Is given a function that launches, and the memory of its inputs.
Launching = Callable[[Callable[[], None], list[Tensor]], None]
_CPU = torch.device("cpu")


def at_once(launch: Callable[[], None], _inputs: list[Tensor]) -> None:
    launch()


class _Operands:
    def __init__(self, variant: Variant, case: Case, device: torch.device, as_views: bool) -> None:
        self._dtype, self._device, self._as_views = variant.dtype, device, as_views
        self.memory: list[Tensor] = []
        self.lattice = case.lattice
        self.inputs = tuple(self._input(x) if isinstance(x, np.ndarray) else x for x in case.inputs)
        self.outputs = tuple(None if x is None else self._output(x) for x in case.outputs)

    def _copy(self, x: Array) -> Tensor:
        real, complex_ = self._dtype.to_real(), self._dtype.to_complex()
        dtype = {"c": complex_, "f": real, "i": torch.int64}[x.dtype.kind]
        return torch.from_numpy(np.array(x, order="C")).to(dtype).to(self._device)

    def _output(self, x: Array) -> Tensor:
        return self._copy(_without_repeats(x)).expand(x.shape)

    def _input(self, x: Array) -> Tensor:
        """A view has the same values, with its axes in reverse and lazily conjugated."""
        is_view = self._as_views and 0 not in x.strides
        self.memory.append(self._copy(x.T.conj() if is_view else _without_repeats(x)))
        if not is_view:
            return self.memory[-1].expand(x.shape)
        return self.memory[-1].permute(*reversed(range(x.ndim))).conj()

    def results(self) -> list[Array | None]:
        return [None if x is None else x.cpu().numpy() for x in self.outputs]


class _SitesFastest(_Operands):
    """The views of a lattice kernel: its fields lie as csrc/cuda/site.cuh says."""

    def __init__(self, variant: Variant, case: Case, device: torch.device) -> None:
        (self._d, sites, _, *others), first = case.lattice, np.asarray(case.inputs[0])
        row = np.arange(first.shape[-4])
        self._row = (
            row if sites is Sites.ALL or others[0] else np.concatenate([row[::2], row[1::2]])
        )
        super().__init__(variant, case, device, as_views=False)
        is_reordered = bool((self._row != row).any())
        fields = [k for k, x in enumerate(case.inputs + case.outputs) if self._is_field(x)]
        self.lattice = self._d, sites, sum(is_reordered << k for k in fields), *others

    def _is_field(self, x: object) -> bool:
        return isinstance(x, np.ndarray) and x.ndim == self._d + 3 and 0 not in x.strides[:-3]

    def _output(self, x: Array) -> Tensor:
        if not self._is_field(x):
            return super()._output(x)
        memory = self._copy(np.moveaxis(x[..., self._row, :, :, :], (-3, -2, -1), (0, 1, 2)))
        return memory.movedim((0, 1, 2), (-3, -2, -1))

    def _input(self, x: Array) -> Tensor:
        if not self._is_field(x):
            return super()._input(x)
        self.memory.append(self._output(x))
        return self.memory[-1]

    def results(self) -> list[Array | None]:
        found, back = super().results(), np.argsort(self._row)
        return [x[..., back, :, :, :] if x is not None and self._is_field(x) else x for x in found]


def _without_repeats(x: Array) -> Array:
    return x[tuple(slice(None if step else 1) for step in x.strides)]


def on_cpu(variant: Variant, case: Case, as_views: bool = False) -> list[Array | None]:
    given = _Operands(variant, case, _CPU, as_views and not case.lattice)
    options = case.options, case.own_axes, case.lattice
    native.run_on_cpu(variant.kernel, given.inputs, given.outputs, *options)
    return given.results()


def on_gpu(
    kernel: LoadedKernel, case: Case, as_views: bool, launching: Launching
) -> list[Array | None]:
    if as_views and case.lattice:
        given: _Operands = _SitesFastest(kernel.variant, case, kernel.device)
    else:
        given = _Operands(kernel.variant, case, kernel.device, as_views)
    options = case.options, case.own_axes, given.lattice, case.slots
    launching(lambda: kernel.run(given.inputs, given.outputs, *options), given.memory)
    return given.results()
