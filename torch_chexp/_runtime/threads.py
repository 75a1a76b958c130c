"""Finds torch's threads for the CPU kernels (see csrc/cpu/threads.h), and sees them through a fork.

A fork copies GNU OpenMP's record of its workers, but not the workers, so the child's first parallel
operation of torch would wait for ever. The forking thread therefore ends its workers beforehand,
and both processes start new ones when they need them. Where that was not done, the child has a
stale pool, and torch is set to one thread.
"""

import ctypes
import os
import threading
import warnings
from pathlib import Path

import torch

from .. import _C

_FORKED_WITHOUT_EXEC = 0x40  # in the flags of a Linux process
_OMP_PAUSE_HARD = 2


def _address(symbol: str) -> int:
    # Looking a symbol up in torch's extension module also searches the libraries it links.
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__)[symbol], ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


def _has_gnu_openmp() -> bool:
    """The runtimes of LLVM and Intel start anew in a child by themselves."""
    return torch.backends.openmp.is_available() and not _address("__kmpc_fork_call")


def _was_forked() -> bool:
    try:
        status = Path("/proc/self/stat").read_bytes()
    except OSError:
        return False
    _state, _parent, _group, _session, _tty, _tty_group, flags, *_ = status.split(b")")[-1].split()
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)


def _parent_lacks_openmp() -> bool:
    """As a fork server does. False if that cannot be told."""
    try:
        own, parents = (Path(f"/proc/{x}/maps").read_bytes() for x in ("self", os.getppid()))
    except OSError:
        return False
    # An orphan's new parent has another program, or has it at another address.
    is_origin = own.partition(b"\n")[0] == parents.partition(b"\n")[0]
    return is_origin and b"libgomp.so" not in parents and b"libtorch" not in parents


# The process in which the pool's workers exist. A fork before this import may have lost them.
_pool_owner = None if _was_forked() and not _parent_lacks_openmp() else os.getpid()
_forking = threading.local()


def borrow() -> None:
    count, has_pool = _address("_ZN2at15get_num_threadsEv"), _pool_owner == os.getpid()
    if not count:
        warnings.warn(
            "torch_chexp: this torch does not export at::get_num_threads, so the CPU kernels run "
            "on one thread; install a torch from PyPI",
            stacklevel=2,
        )
    if not has_pool and _has_gnu_openmp():
        torch.set_num_threads(1)
    has_openmp = has_pool and torch.backends.openmp.is_available()
    _C.use_threads(
        count=count,
        parallel_for=_address("torch_parallel_for") if has_pool else 0,
        openmp_team=_address("GOMP_parallel") if has_openmp else 0,
    )


def _before_fork() -> None:
    # Ending the workers of a stale pool would wait for them too.
    can_pause = _pool_owner == os.getpid() and _has_gnu_openmp()
    pause = _address("omp_pause_resource_all") if can_pause else 0
    function = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)
    _forking.has_ended_workers = bool(pause) and function(pause)(_OMP_PAUSE_HARD) == 0


def _in_child() -> None:
    global _pool_owner
    _pool_owner = os.getpid() if getattr(_forking, "has_ended_workers", False) else None
    borrow()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
