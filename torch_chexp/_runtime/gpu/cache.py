"""Keeps binaries and verdicts on disk. A fault of the cache costs time, and never a result.

An entry is code that will run, so only a folder that no other user can write to is read. Each
entry begins with a digest of its key and contents, and is put in place whole by renaming.
"""

import contextlib
import fcntl
import hashlib
import logging
import os
import stat
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

# After this long, the holder of a lock is taken to be stopped.
_PATIENCE_SECONDS = 120.0
_MAX_ENTRY_BYTES = 256 << 20
_has_complained = False


def digest(*parts: str | bytes) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return total.hexdigest()


def location() -> Path:
    """Each user has a folder of their own, so that several may name one TORCH_CHEXP_CACHE."""
    usual = os.environ.get("XDG_CACHE_HOME", "")
    usual = os.path.join(usual if os.path.isabs(usual) else "~/.cache", "torch_chexp")
    root = os.path.expanduser(os.environ.get("TORCH_CHEXP_CACHE") or usual)
    return Path(root, f"user-{os.geteuid()}")


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _folder() -> Path:
    """Makes it if need be. Raises OSError if it cannot be trusted."""
    folder = location()
    if str(folder).startswith("~"):
        raise OSError("there is no home folder")
    if not folder.exists():
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(folder.stat()) or folder.lstat().st_uid != os.geteuid():
        raise OSError("another user owns it or may write to it")
    return folder


def read(key: str) -> bytes | None:
    """None if the entry is absent, cut, altered or not the user's own."""
    with contextlib.suppress(OSError):
        with open(os.open(_folder() / key, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            status = os.fstat(file.fileno())
            if not _is_private(status) or not stat.S_ISREG(status.st_mode):
                return None
            seal, _, contents = file.read(min(status.st_size, _MAX_ENTRY_BYTES)).partition(b"\n")
        if seal == digest(key, contents).encode():
            return contents
    return None


def write(key: str, contents: bytes) -> bool:
    """Says whether the entry was stored, and once in a process why not."""
    global _has_complained
    try:
        folder = _folder()
        descriptor, name = tempfile.mkstemp(prefix=".", suffix=".part", dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(digest(key, contents).encode() + b"\n" + contents)
            os.replace(name, folder / key)
        finally:
            Path(name).unlink(missing_ok=True)
    except OSError as error:
        if not _has_complained:
            _has_complained = True
            logging.getLogger("torch_chexp").warning(
                f"torch_chexp: cannot keep GPU kernels in {location()} ({error.strerror or error}),"
                " so each run compiles them again. Set TORCH_CHEXP_CACHE to a folder of your own"
            )
        return False
    return True


def is_writable() -> bool:
    return write("probe", b"")


@contextlib.contextmanager
def turn_to_make(key: str) -> Iterator[None]:
    """Lets one of several ranks compile while the others wait. Without locks, all compile."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path = _folder() / f".{key}.lock"
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
            stack.callback(os.close, descriptor)
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while not _try_lock(descriptor) and time.monotonic() < deadline:
                time.sleep(0.05)
            stack.callback(_release, descriptor, path)
        yield


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _release(descriptor: int, path: Path) -> None:
    with contextlib.suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing would not, if a child has been forked
        path.unlink()
