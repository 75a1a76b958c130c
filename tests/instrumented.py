"""Runs the suite on another build of the native module, named by TORCH_CHEXP_TEST_MODULE."""

import contextlib
import importlib.util
import os
import sys
from unittest import mock


def install():
    if location := os.environ.get("TORCH_CHEXP_TEST_MODULE"):
        spec = importlib.util.spec_from_file_location("torch_chexp._C", location)
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[spec.name])


def backends():
    return os.environ.get("TORCH_CHEXP_TEST_BACKENDS", "").split()


@contextlib.contextmanager
def emulated_cuda():
    """Sends CPU tensors to the CUDA launcher, which the module has compiled for the host."""
    from torch_chexp import _native

    with (
        mock.patch.object(_native, "_placement", lambda x: ("cuda", 1, 0)),
        mock.patch.object(_native, "_max_size", lambda x: _native._C.max_cuda_size),
    ):
        yield
