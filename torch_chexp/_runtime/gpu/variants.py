"""The GPU's kernels. Each is compiled for one dtype and one N, and is then called a variant."""

import zlib
from typing import NamedTuple, Protocol

import torch

from ... import _C

# In the order of Dtype in csrc/registry.h.
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Version(NamedTuple):
    """A kernel for one dtype."""

    header: str
    max_size: int
    max_size_in_registers: int


VERSIONS = {
    (name, DTYPES[dtype]): Version(header, *sizes)
    for name, header, dtype, *sizes in _C.gpu_kernels()
}


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


class Formula(Protocol):
    """A kernel that was written for a formula; see lattice/_stencil/gpu."""

    @property
    def source(self) -> str: ...


FORMULA_HEADER = "formula.h"  # the name that its source gets


class Variant(NamedTuple):
    kernel: str
    dtype: torch.dtype
    n: int
    formula: Formula | None = None

    @property
    def key(self) -> tuple[str | Formula, torch.dtype, int]:
        return self.formula or self.kernel, self.dtype, self.n

    @property
    def name(self) -> str:
        if not self.formula:
            return self.kernel
        return f"{self.kernel}_{zlib.crc32(self.formula.source.encode()):08x}"

    def __str__(self) -> str:
        return f"{self.name} for {dtype_name(self.dtype)} and N = {self.n}"

    @property
    def symbol(self) -> str:
        """Its name in the binary, which profilers show."""
        return f"chexp_{self.name}_{dtype_name(self.dtype)}_{self.n}"

    @property
    def version(self) -> Version:
        if self.formula:
            return Version(FORMULA_HEADER, self.n, self.n)
        return VERSIONS[self.kernel, self.dtype]

    @property
    def is_in_registers(self) -> bool:
        return 2 <= self.n <= self.version.max_size_in_registers


def serving(kernel: str | Formula, dtype: torch.dtype, n: int) -> Variant | None:
    """The callers of a kernel that lacks single precision widen their operands. One that has no
    matrices has a single variant, of size one."""
    if not isinstance(kernel, str):
        return Variant("formula", dtype, n, kernel)
    if dtype == torch.complex64 and (kernel, dtype) not in VERSIONS:
        dtype = torch.complex128
    version = VERSIONS.get((kernel, dtype))
    n = min(n, 1) if version and version.max_size == 1 else n
    return Variant(kernel, dtype, n) if version and 0 < n <= version.max_size else None


def of_size(n: int) -> list[Variant]:
    """Those that serve matrices of this size."""
    return [variant for key in VERSIONS if (variant := serving(*key, n))]
