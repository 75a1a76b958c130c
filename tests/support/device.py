"""Runs the package's CUDA path on CPU tensors, in a module that is linked with tools/executor."""

import contextlib
import ctypes
import json
import os
import threading
from pathlib import Path
from unittest import mock

import numpy as np

COUNTS = "arithmetic memory integer_or_control folded global_bytes shared_bytes local_bytes"
COUNTS += " threads"


class Executor:
    """Controls the stand-in for the CUDA runtime in the file of `module`."""

    def __init__(self, module, ptx_files):
        self.runtime = ctypes.CDLL(module.__file__)
        self.runtime.executor_counts.restype = ctypes.POINTER(ctypes.c_uint64 * len(COUNTS.split()))
        self.runtime.executor_coverage.restype = ctypes.c_char_p
        self.runtime.executor_launch.restype = ctypes.c_char_p
        self.runtime.executor_allow_memory.argtypes = [ctypes.c_uint64] * 2 + [ctypes.c_bool]
        self.ptx = [Path(file).read_text() for file in ptx_files]
        for text in self.ptx:
            self.runtime.executor_push_module(text.encode(), True)

    def allow(self, inputs, outputs, begun=()):
        """Only these (address, bytes) may be touched. Outputs that are not written will show,
        unless an earlier launch has `begun` them, or the caller sees to that."""
        self.runtime.executor_forget_memory()
        for address, size in inputs:
            self.runtime.executor_allow_memory(address, size, False)
        for address, size in outputs:
            self.runtime.executor_allow_memory(address, size, True)
            if (address, size) not in (*inputs, *begun):
                ctypes.memset(address, 0xFF, size)

    @contextlib.contextmanager
    def replacing(self, ptx):
        """The kernels in `ptx` take the place of those with their names."""
        self.runtime.executor_push_module(ptx.encode(), False)
        try:
            yield
        finally:
            self.runtime.executor_pop_module()

    @contextlib.contextmanager
    def failing(self, cuda_error):
        self.runtime.executor_fail_with(cuda_error)
        try:
            yield
        finally:
            self.runtime.executor_fail_with(0)

    def count(self, call):
        counts = self.runtime.executor_counts().contents
        counts[:] = [0] * len(counts)
        call()
        return dict(zip(COUNTS.split(), counts))

    def write_coverage(self, folder):
        lines = self.runtime.executor_coverage().decode().splitlines()
        Path(folder, f"{os.getpid()}.json").write_text(
            json.dumps(dict(x.split(":") for x in lines))
        )


def extent(x):
    """The address and the bytes that an operand of _C.run spans."""
    if x is None:
        return 0, 0
    last = sum((size - 1) * stride for size, stride in zip(x.shape, x.stride()))
    return x.data_ptr(), x.element_size() * (last + 1) if x.numel() else 0


def spoil(x):
    """Leaves what lies between the entries of a view as it is."""
    memory = np.ctypeslib.as_array((ctypes.c_uint8 * extent(x)[1]).from_address(x.data_ptr()))
    strides = [x.element_size() * stride for stride in x.stride()]
    np.lib.stride_tricks.as_strided(memory, (*x.shape, x.element_size()), (*strides, 1))[...] = 0xFF


@contextlib.contextmanager
def sending_cpu_tensors_to_cuda():
    """Replaces the few questions that the package asks torch about a GPU."""
    from torch_chexp._runtime import cuda, native

    with (
        mock.patch.object(native, "is_for_cpu", lambda x: False),
        mock.patch.object(cuda, "_is_nvidia", lambda device: device.type == "cpu"),
        mock.patch.object(cuda, "_can_wait_for", lambda device: True),
        mock.patch.object(cuda, "current_stream", lambda device: contextlib.nullcontext((1, 0))),
    ):
        yield


executor = None
_for_good = contextlib.ExitStack()


def install():
    """From here on, all that the package would run on a kernel goes to the executor."""
    global executor
    from torch_chexp import _C
    from torch_chexp._runtime.native import Sites

    executor = Executor(_C, os.environ["TORCH_CHEXP_TEST_PTX"].split(os.pathsep))
    run, one_at_a_time = _C.run, threading.Lock()

    # The outputs of the last launch at one parity, by the parity that may complete them.
    halves, other = {}, {Sites.EVEN: Sites.ODD, Sites.ODD: Sites.EVEN}

    def checked_run(*call):
        _target, _kernel, _dtype, inputs, outputs, *_, lattice, (_, _stream, *workspace) = call
        written, sites = [*map(extent, outputs)], lattice[1] if lattice else None
        with one_at_a_time:
            read, begun = [*map(extent, inputs)], halves.pop(sites, ())
            executor.allow(read, [*written, tuple(workspace)], begun=written)
            for x, span in zip(outputs, written):
                if span[1] and span not in (*read, *begun):
                    spoil(x)
            if sites in other:
                halves[other[sites]] = written
            run(*call)

    _C.run = checked_run
    _for_good.enter_context(sending_cpu_tensors_to_cuda())
