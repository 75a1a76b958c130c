from typing import Any

from torch import Tensor

max_axes: int
sites: dict[str, int]
max_cpu_size: int
max_cuda_size: int
max_cayley_hamilton_size: int

class DriverFailure(RuntimeError): ...

class Launcher:
    workspace_bytes: int
    shared_bytes: int
    def __init__(
        self, name: str, dtype: int, n: int, driver: list[int], context: int, function: int, /
    ) -> None: ...
    def run(
        self,
        inputs: tuple[Tensor | float | None, ...],
        outputs: tuple[Tensor | None, ...],
        options: int,
        own_axes: int,
        lattice: tuple[object, ...],
        stream: int,
        workspace: int,
        workspace_bytes: int,
        /,
    ) -> None: ...

def in_order(
    parameters: dict[str, Any], kernel: str, named: dict[str, Any]
) -> tuple[tuple[Any, ...], tuple[Any, ...], int]: ...
def kernel_parameters() -> dict[str, tuple[str, str]]: ...
def gpu_kernels() -> list[tuple[str, str, int, int, int]]: ...
def cpu_targets() -> list[str]: ...
def prepare_pages(address: int, bytes: int, /) -> None: ...
def sites_in_lanes(
    target: str,
    real_bytes: int,
    lattices: int,
    extents: tuple[int, ...],
    sites: int,
    for_program: bool,
    /,
) -> int: ...
def assume_caches(second_level: int, third_level: int, /) -> tuple[int, int]: ...
def use_dlpack(capsule: object, /) -> bool: ...
def use_threads(*, count: int, parallel_for: int, openmp_team: int) -> None: ...
def run(
    target: str,
    name: str,
    dtype: int,
    inputs: tuple[Tensor | float | None, ...],
    outputs: tuple[Tensor | None, ...],
    options: int,
    own_axes: int,
    lattice: tuple[object, ...],
    /,
) -> None: ...
