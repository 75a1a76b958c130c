"""Decides, once for each device and variant, whether a kernel can be used, and launches it."""

import functools
import os
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import torch
from torch import Tensor

from ... import _C
from ..._version import __version__
from ..torch_internals import constant_when_compiled
from . import architectures, cache, compiling, devices, driver, nvrtc, variants
from .errors import UnusableDevice, UnusableKernel
from .variants import Formula, Variant

# A batch that would need more takes several launches.
_MAX_WORKSPACE_BYTES = 256 << 20
_CRASHED = "it has crashed"  # the start of such a verdict


class LoadedKernel:
    def __init__(self, variant: Variant, device: torch.device, launcher: _C.Launcher) -> None:
        self.variant, self.device, self._launcher = variant, device, launcher
        self.workspace_bytes = launcher.workspace_bytes

    def run(
        self,
        inputs: tuple[Tensor | float | None, ...],
        outputs: tuple[Tensor | None, ...],
        options: int,
        own_axes: int,
        lattice: tuple[Any, ...],
        slots: int,
    ) -> None:
        """As `native.run`, on torch's current stream."""
        address = size = 0
        if each := slots * self.workspace_bytes:
            first: Any = inputs[0]
            size = each * first.shape[: first.ndim - own_axes].numel()
            size = min(size, max(_MAX_WORKSPACE_BYTES, each))
            # The allocator reuses this only for later work on the same stream.
            workspace = first.new_empty(size, dtype=torch.uint8)
            address = workspace.data_ptr()
        stream = devices.current_stream(self.device)
        try:
            self._launcher.run(inputs, outputs, options, own_axes, lattice, stream, address, size)
        except _C.DriverFailure as failure:
            raise driver.error_for(int(str(failure)), f"launching {self.variant}") from None


# Each runs a kernel on hard inputs, and says how its results differ from the CPU's, if they do.
# The package `_trials` adds its own, since that needs the layers above this one.
TRIALS: list[Callable[[LoadedKernel], str | None]] = []

# By device, kernel, dtype and N. None stands for the portable path.
_decided: dict[tuple[torch.device, str | Formula, torch.dtype, int], LoadedKernel | None] = {}
_unusable_devices: set[torch.device] = set()
_deciding = threading.RLock()


def wish() -> str:
    """0 for the portable path alone, 1 for errors in its place, or else empty."""
    value = os.environ.get("TORCH_CHEXP_CUDA", "")
    if value not in ("", "0", "1"):
        raise ValueError(
            f"torch_chexp: TORCH_CHEXP_CUDA is '{value}'; set it to 0 or 1, or unset it"
        )
    return value


def possible_targets() -> list[str]:
    try:
        return [] if wish() == "0" or torch.version.hip else architectures.targets_of(nvrtc.find())
    except UnusableDevice:
        return []


def refused() -> set[Variant]:
    """Those that this process has asked for in vain."""
    wanted = (
        key[1:] for key, kernel in _decided.items() if not kernel and devices.is_nvidia(key[0])
    )
    return {variant for key in wanted if (variant := variants.serving(*key))}


@functools.cache
def card_of(device: torch.device) -> driver.Card:
    return driver.Card(devices.index_of(device))


def target_of(device: torch.device) -> str:
    return architectures.target_for(card_of(device).capability, nvrtc.find())


def _in_new_thread(function: Callable[[], str]) -> str:
    """That is free of the caller's modes: fake tensors, transforms, autocast, tracing."""
    outcome: Future[str] = Future()

    def run() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=run).start()
    except RuntimeError:  # Python is shutting down
        run()
    return outcome.result()


def _tried(kernel: LoadedKernel) -> str:
    assert TRIALS
    return next(filter(None, (trial(kernel) for trial in TRIALS)), "")


def _verdict(kernel: LoadedKernel, key: str) -> str:
    """What is wrong with the kernel, or nothing. It is stored under `key`."""
    card = card_of(kernel.device)
    card.synchronize(devices.current_stream(kernel.device))  # so that no earlier fault counts
    try:
        fault = _in_new_thread(lambda: _tried(kernel))
    except RuntimeError as error:
        fault = str(error).removeprefix("torch_chexp: ").partition(";")[0].partition("\n")[0]
        if card.has_crashed():
            verdict = f"{_CRASHED} ({fault}), and is tried again only once the cache is deleted"
            remedy = "; the kernel will then take the portable path"
            if not cache.write(key, verdict.encode()):
                remedy = " with TORCH_CHEXP_CUDA=0, or with a cache that can be written"
            raise RuntimeError(
                f"torch_chexp: the kernel {kernel.variant} crashed in its first-use check "
                f"({fault}), which has spoilt CUDA for this process. Start it again{remedy}"
            ) from error
        if not (isinstance(error, driver.DriverError) and error.is_of_the_kernel):
            raise  # such as a lack of memory, or another thread's capture
    cache.write(key, fault.encode())
    return fault


def proven(variant: Variant, device: torch.device, *, again: bool = False) -> LoadedKernel:
    """Raises UnusableKernel, or an error that may not last. `again` ignores a stored verdict,
    but for that of a crash."""
    card, binary = card_of(device), compiling.binary_for(variant, target_of(device))
    kernel = LoadedKernel(variant, device, card.load(variant, binary))
    circumstances = binary.ptx, binary.machine_code, card.name, card.uuid, card.driver, __version__
    key = f"{variant.symbol}.verdict.{cache.digest(*circumstances)[:32]}"
    stored = cache.read(key)
    is_due = stored is None or (again and not stored.startswith(_CRASHED.encode()))
    if fault := _verdict(kernel, key) if is_due else (stored or b"").decode():
        raise UnusableKernel(
            f"the kernel {variant} is wrong on this {card.name}: {fault}. Try another driver or "
            "release of NVRTC (TORCH_CHEXP_NVRTC). `torch-chexp report` checks it again, and "
            "writes a file with which to report this"
        )
    return kernel


def _decide(variant: Variant, device: torch.device) -> LoadedKernel | None:
    if device in _unusable_devices or wish() == "0":
        return None
    if devices.is_capturing(device):
        raise RuntimeError(
            f"torch_chexp: the kernel {variant} is used for the first time while a CUDA graph is "
            "captured, where it cannot be loaded and checked. Warm up: run the same calls once "
            "before the capture, the backward pass too"
        )
    try:
        return proven(variant, device)
    except UnusableKernel as error:
        if wish() == "1":
            raise RuntimeError(
                f"torch_chexp: {error}. TORCH_CHEXP_CUDA=1 makes this an error"
            ) from error
        _decided[(device, *variant.key)], what = None, "This kernel's work"
        if isinstance(error, UnusableDevice):
            _unusable_devices.add(device)
            what = "All work"
        way = "the portable path, of slower torch operations"
        if (variant.formula or variant.kernel == "copy_field") and device not in _unusable_devices:
            way = "slower kernels"
        warnings.warn(f"torch_chexp: {error}. {what} on {device} takes {way}.", stacklevel=2)
    return None


def find(
    device: torch.device, kernel: str | Formula, dtype: torch.dtype, n: int
) -> LoadedKernel | None:
    try:
        return _decided[device, kernel, dtype, n]
    except KeyError:
        variant = variants.serving(kernel, dtype, n) if devices.is_nvidia(device) else None
    with _deciding:
        if variant and (device, *variant.key) not in _decided:
            _decided[(device, *variant.key)] = _decide(variant, device)
        found = _decided[device, kernel, dtype, n] = variant and _decided[(device, *variant.key)]
    return found


def find_all(device: torch.device, formulas: Sequence[Formula], dtype: torch.dtype, n: int) -> bool:
    """Whether all are usable, on a device that has kernels. New ones compile side by side."""
    new = {
        Variant("formula", dtype, n, x) for x in formulas if (device, x, dtype, n) not in _decided
    }
    if len(new) > 1 and not devices.is_capturing(device):
        compiling.fill_cache(list(new), target_of(device))
    return all(find(device, x, dtype, n) for x in formulas)


@constant_when_compiled
def are_usable(device: torch.device, kernels: tuple[str, ...], dtype: torch.dtype, n: int) -> bool:
    """Compiles, loads and tries those that are new."""
    for kernel in kernels:
        if _decided.get((device, kernel, dtype, n)):
            continue
        if devices.is_nvidia(device) and not devices.is_present(device):
            found: object = variants.serving(kernel, dtype, n)  # nothing will run there
        else:
            found = find(device, kernel, dtype, n)
        if not found:
            return False
    return True
