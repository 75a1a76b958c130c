"""Decides, once for each GPU, whether its kernels can be used."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import torch

from .. import _C
from .torch_internals import constant_when_compiled

# Each runs kernels on a device, and describes a wrong result or returns None.
SELF_TESTS: list[Callable[[torch.device], str | None]] = []

_verdicts: dict[torch.device, bool] = {}
_probing = threading.Lock()


@contextlib.contextmanager
def current_stream(device: torch.device) -> Iterator[tuple[int, int]]:
    """Makes `device` the current one, and gives its index and the handle of torch's stream."""
    with torch.cuda.device(device):
        yield device.index, torch.cuda.current_stream(device).cuda_stream


def _is_nvidia(device: torch.device) -> bool:
    return device.type == "cuda" and not torch.version.hip


def _can_wait_for(device: torch.device) -> bool:
    """Not while a graph is captured, nor for a device that only fake tensors are on."""
    if not torch.cuda.is_available() or (device.index or 0) >= torch.cuda.device_count():
        return False
    with torch.cuda.device(device):
        return not torch.cuda.is_current_stream_capturing()


def _probe(device: torch.device) -> str | None:
    """Why the kernels cannot be used, if so. Errors that may not last are raised instead."""
    try:
        for test in SELF_TESTS:
            if mismatch := test(device):
                return (
                    f"torch_chexp: the CUDA kernels give wrong results here: {mismatch}. Do not "
                    "replay CUDA graphs that hold them. Reinstall with CUDA_HOME at another "
                    "toolkit, and please report this with the output of `python -m torch_chexp`"
                )
    except _C.UnusableDevice as error:
        return str(error)
    return None


def _decide(device: torch.device) -> bool:
    if not _C.cuda_architectures:
        obstacle: str | None = (
            "torch_chexp was built without its CUDA kernels. To build them, put nvcc on PATH and "
            "reinstall with `TORCH_CHEXP_CUDA=1 pip install --force-reinstall --no-deps .`"
        )
    elif not _can_wait_for(device):
        return True  # for now; a launch that fails still names its remedy
    else:
        # A new thread is free of the caller's modes: fake tensors, transforms, autocast, tracing.
        with ThreadPoolExecutor(1) as pool:
            obstacle = pool.submit(_probe, device).result()
    _verdicts[device] = obstacle is None
    if obstacle:
        warnings.warn(
            f"{obstacle}. Tensors on {device} take the portable path, of slower torch operations.",
            stacklevel=2,
        )
    return obstacle is None


@constant_when_compiled
def has_kernels(device: torch.device) -> bool:
    if device in _verdicts:
        return _verdicts[device]
    if not _is_nvidia(device):
        return False
    with _probing:
        return _verdicts[device] if device in _verdicts else _decide(device)
