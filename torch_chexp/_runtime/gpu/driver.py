"""The CUDA driver's library, through which kernels are loaded into torch's context."""

import contextlib
import ctypes
import enum
import functools
from collections.abc import Iterator
from ctypes import byref, c_char_p, c_int, c_void_p
from typing import Any

import torch

from ... import _C
from .errors import UnusableDevice, UnusableKernel
from .libraries import loaded_libraries
from .nvrtc import Output
from .variants import DTYPES, Variant

# In the order of Driver in csrc/cuda/launcher.h.
_FOR_LAUNCHES = "cuCtxGetCurrent", "cuCtxPushCurrent_v2", "cuCtxPopCurrent_v2", "cuLaunchKernel"


class Constant(enum.IntEnum):
    """As in cuda.h."""

    CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR = 75
    CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR = 76
    CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES = 8
    CUDA_ERROR_INVALID_VALUE = 1
    CUDA_ERROR_OUT_OF_MEMORY = 2
    CUDA_ERROR_ILLEGAL_ADDRESS = 700
    CUDA_ERROR_LAUNCH_FAILED = 719
    CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED = 900


class DriverError(RuntimeError):
    status: int
    reason: str  # in the driver's words

    @property
    def is_of_the_kernel(self) -> bool:
        """It asks too much of the card, or it has failed while it ran."""
        first, last = Constant.CUDA_ERROR_ILLEGAL_ADDRESS, Constant.CUDA_ERROR_LAUNCH_FAILED
        return self.status == Constant.CUDA_ERROR_INVALID_VALUE or first <= self.status <= last


@functools.cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")


def error_for(status: int, action: str) -> RuntimeError:
    if status == Constant.CUDA_ERROR_OUT_OF_MEMORY:
        return torch.OutOfMemoryError(
            f"torch_chexp: {action} failed: the GPU is out of memory for the kernel's code and "
            "stack. Free some with torch.cuda.empty_cache(), or use a smaller batch"
        )
    text = c_char_p()
    _library().cuGetErrorString(status, byref(text))
    reason = f"{(text.value or b'unknown').decode()} (CUDA error {status})"
    error = DriverError(
        f"torch_chexp: {action} failed: {reason}; an earlier kernel may be the cause, which "
        "CUDA_LAUNCH_BLOCKING=1 shows"
    )
    error.status, error.reason = status, reason
    return error


def _call(function: str, *arguments: Any) -> None:
    if status := getattr(_library(), function)(*arguments):
        raise error_for(status, function)


def _number(function: str, *arguments: Any) -> int:
    result = c_int()
    _call(function, byref(result), *arguments)
    return result.value


def _handle(function: str, *arguments: Any) -> c_void_p:
    result = c_void_p()
    _call(function, byref(result), *arguments)
    return result


class Card:
    """The GPU that torch calls cuda:`index`. The driver counts them in the same order."""

    def __init__(self, index: int) -> None:
        try:
            _call("cuInit", 0)
            device = _number("cuDeviceGet", index)
        except (OSError, DriverError) as error:
            reason = str(error).removeprefix("torch_chexp: ").partition(";")[0]
            raise UnusableDevice(
                f"the CUDA driver cannot be used ({reason}). Check that nvidia-smi runs, and that "
                "the loader finds libcuda.so.1"
            ) from None
        self.capability = sum(
            weight * _number("cuDeviceGetAttribute", attribute, device)
            for weight, attribute in (
                (10, Constant.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR),
                (1, Constant.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR),
            )
        )
        name, uuid = ctypes.create_string_buffer(256), ctypes.create_string_buffer(16)
        _call("cuDeviceGetName", name, len(name), device)
        _call("cuDeviceGetUuid_v2", uuid, device)
        self.name, self.uuid = name.value.decode(errors="replace"), uuid.raw.hex()
        # The driver tells only the CUDA that it supports. Its own release ends the file's name.
        version = _number("cuDriverGetVersion")
        files = [path.name for path in loaded_libraries() if path.name.startswith("libcuda.so")]
        self.driver = ", ".join([f"CUDA {version // 1000}.{version % 1000 // 10}", *files])
        self._context = _handle("cuDevicePrimaryCtxRetain", device)  # the one that torch uses

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        _call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            _library().cuCtxPopCurrent_v2(byref(c_void_p()))

    def synchronize(self, stream: int) -> None:
        """Raises any error of earlier work."""
        with self._current():
            _call("cuStreamSynchronize", c_void_p(stream))

    def has_crashed(self) -> bool:
        """After that, every call in the context fails."""
        try:
            self.synchronize(0)
        except DriverError as error:
            return error.is_of_the_kernel
        return False

    def load(self, variant: Variant, binary: Output) -> _C.Launcher:
        """The module stays loaded for good, since a CUDA graph may hold its kernel."""
        try:
            with self._current():
                return self._load(variant, binary)
        except DriverError as error:
            if error.status == Constant.CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED or self.has_crashed():
                raise
            raise UnusableKernel(
                f"the driver ({self.driver}) cannot load the kernel {variant}: {error.reason}. "
                "Update the driver, or install a build of torch for this GPU whose CUDA is no "
                "newer than the one that nvidia-smi shows"
            ) from None

    def _load(self, variant: Variant, binary: Output) -> _C.Launcher:
        module = _handle("cuModuleLoadData", binary.machine_code or binary.ptx.encode())
        function = _handle("cuModuleGetFunction", module, variant.symbol.encode())
        addresses = [
            ctypes.cast(getattr(_library(), name), c_void_p).value or 0 for name in _FOR_LAUNCHES
        ]
        handles = self._context.value or 0, function.value or 0
        launcher = _C.Launcher(
            variant.kernel, DTYPES.index(variant.dtype), variant.n, addresses, *handles
        )
        if launcher.shared_bytes:
            attribute = Constant.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
            _call("cuFuncSetAttribute", function, attribute, launcher.shared_bytes)
        return launcher
