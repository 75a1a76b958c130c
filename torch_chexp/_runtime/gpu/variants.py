"""The GPU's kernels. Each is compiled for one dtype and one N, and is then called a variant."""

from typing import NamedTuple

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


class Variant(NamedTuple):
    kernel: str
    dtype: torch.dtype
    n: int

    def __str__(self) -> str:
        return f"{self.kernel} for {dtype_name(self.dtype)} and N = {self.n}"

    @property
    def symbol(self) -> str:
        """Its name in the binary, which profilers show."""
        return f"chexp_{self.kernel}_{dtype_name(self.dtype)}_{self.n}"

    @property
    def version(self) -> Version:
        return VERSIONS[self.kernel, self.dtype]

    @property
    def is_in_registers(self) -> bool:
        return 2 <= self.n <= self.version.max_size_in_registers


def serving(kernel: str, dtype: torch.dtype, n: int) -> Variant | None:
    """The callers of a kernel that lacks single precision widen their operands."""
    if dtype == torch.complex64 and (kernel, dtype) not in VERSIONS:
        dtype = torch.complex128
    version = VERSIONS.get((kernel, dtype))
    return Variant(kernel, dtype, n) if version and 0 < n <= version.max_size else None


def of_size(n: int) -> list[Variant]:
    return [Variant(*key, n) for key, version in VERSIONS.items() if n <= version.max_size]
