"""For tests of a GPU kernel's first use."""

import contextlib
import functools
import shutil
from unittest import mock

import device
import pytest

from torch_chexp._runtime.gpu import cache, compiling, kernels, nvrtc
from torch_chexp._runtime.gpu.errors import UnusableDevice

needs_executor = pytest.mark.skipif(not device.executor, reason="runs under make check-device")


def has_nvrtc():
    with contextlib.suppress(UnusableDevice):
        return bool(nvrtc.find())


needs_nvrtc = pytest.mark.skipif(not has_nvrtc(), reason="needs NVRTC")


def forget(monkeypatch):
    """All that a new process would not know."""
    monkeypatch.setattr(kernels, "_decided", {})
    monkeypatch.setattr(kernels, "_unusable_devices", set())
    monkeypatch.setattr(kernels, "card_of", functools.cache(kernels.card_of.__wrapped__))
    monkeypatch.setattr(nvrtc, "find", functools.cache(nvrtc.find.__wrapped__))
    monkeypatch.setattr(cache, "_has_complained", False)


@pytest.fixture
def new_user(monkeypatch, tmp_path):
    """A new process with a cache of its own, which has no verdicts. It gets the binaries that
    exist already, to save time. Gives a function that starts another process."""
    shared, binary_for = cache.location(), compiling.binary_for
    monkeypatch.setenv("TORCH_CHEXP_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("TORCH_CHEXP_CUDA", raising=False)
    forget(monkeypatch)
    assert cache.is_writable()

    def borrowing(variant, target, **options):
        with contextlib.suppress(FileNotFoundError):
            shutil.copy(shared / compiling.key_of(variant, target), cache.location())
        return binary_for(variant, target, **options)

    monkeypatch.setattr(compiling, "binary_for", borrowing)
    return lambda: forget(monkeypatch)


@contextlib.contextmanager
def altering(change, kernel=None):
    """As if the compiler had made change(PTX) of one kernel, or of all."""
    binary_for = compiling.binary_for

    def altered(variant, target, **options):
        output = binary_for(variant, target, **options)
        if kernel not in (None, variant.kernel):
            return output
        ptx = change(output.ptx)
        assert ptx != output.ptx
        return output._replace(ptx=ptx, machine_code=b"")

    with mock.patch.object(compiling, "binary_for", altered):
        yield
