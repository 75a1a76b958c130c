"""Finds torch's threads for the CPU kernels; see csrc/cpu/threads.h."""

import ctypes
import warnings
from pathlib import Path

import torch

from .. import _C

_FORKED_WITHOUT_EXEC = 0x40  # in the flags of a Linux process


def _address(symbol: str) -> int:
    # Looking a symbol up in torch's extension module also searches the libraries it links.
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__)[symbol], ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


def _was_forked() -> bool:
    """Then torch's pool may have stayed behind in the parent, before we could notice the fork."""
    try:
        status = Path("/proc/self/stat").read_bytes()
    except OSError:
        return False
    _state, _parent, _group, _session, _tty, _tty_group, flags, *_ = status.split(b")")[-1].split()
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


def borrow() -> None:
    count, has_pool = _address("_ZN2at15get_num_threadsEv"), not _was_forked()
    if not count:
        warnings.warn(
            "torch_chexp: this torch does not export at::get_num_threads, so the CPU kernels run "
            "on one thread; install a torch from PyPI",
            stacklevel=2,
        )
    has_openmp = has_pool and torch.backends.openmp.is_available()
    _C.use_threads(
        count=count,
        parallel_for=_address("torch_parallel_for") if has_pool else 0,
        openmp_team=_address("GOMP_parallel") if has_openmp else 0,
    )
