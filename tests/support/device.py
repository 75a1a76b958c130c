"""Runs the package's GPU path on CPU tensors, with tools/executor as the CUDA driver.

The package compiles, caches, loads, tries and launches its kernels as it does for a GPU. Only its
few questions to torch get other answers.
"""

import contextlib
import ctypes
import json
import os
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

COUNTS = "arithmetic memory integer_or_control folded global_bytes shared_bytes local_bytes"
COUNTS += " threads requests sectors ideal_sectors bytes_moved"
LIBRARY = os.environ.get("TORCH_CHEXP_TEST_DRIVER")
# The symbols of the variants that may be compiled, or else all may.
SAMPLE = os.environ.get("TORCH_CHEXP_TEST_SAMPLE", "").split()


class Executor:
    """Controls the stand-in, and plays the part of torch's streams and graphs."""

    def __init__(self, library):
        self.driver = ctypes.CDLL(library)  # from here on, the loader knows it as libcuda.so.1
        self.driver.executor_counts.restype = ctypes.POINTER(ctypes.c_uint64 * len(COUNTS.split()))
        self.driver.executor_coverage.restype = ctypes.c_char_p
        self.driver.executor_count_traffic.restype = ctypes.c_char_p
        self.driver.executor_launch.restype = ctypes.c_char_p
        self.driver.executor_allow_memory.argtypes = [ctypes.c_uint64] * 2 + [ctypes.c_bool]
        self.driver.executor_announce.argtypes = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_char_p]
        self.driver.executor_expect_stream.argtypes = [ctypes.c_void_p]
        self.capability = int(os.environ.get("TORCH_CHEXP_TEST_CAPABILITY", "75"))
        self.pretend(self.capability)
        self.stream, self.is_capturing = 0, False

    def pretend(self, capability, driver_version=13000):
        self.driver.executor_pretend(capability, driver_version)

    def allow(self, inputs, outputs, begun=()):
        """Only these (address, bytes) may be touched. Outputs that are not written will show,
        unless an earlier launch has `begun` them, or the caller sees to that."""
        self.driver.executor_forget_memory()
        for address, size in inputs:
            self.driver.executor_allow_memory(address, size, False)
        for address, size in outputs:
            self.driver.executor_allow_memory(address, size, True)
            if (address, size) not in (*inputs, *begun):
                ctypes.memset(address, 0xFF, size)

    @contextlib.contextmanager
    def failing(self, function, status):
        self.driver.executor_fail(function.encode(), status)
        try:
            yield
        finally:
            self.driver.executor_fail(function.encode(), 0)

    @contextlib.contextmanager
    def on_stream(self, handle):
        """A launch on any other is then a fault."""
        before, self.stream = self.stream, handle
        self.driver.executor_expect_stream(handle)
        try:
            yield
        finally:
            self.stream = before
            self.driver.executor_expect_stream(before)

    @contextlib.contextmanager
    def capturing(self):
        """Launches are only noted, for `replay`. Their memory is kept, as in a graph's pool."""
        self.is_capturing, self.pool = True, []
        self.driver.executor_capture(True)
        empty = torch.Tensor.new_empty

        def kept(*args, **options):
            self.pool.append(empty(*args, **options))
            return self.pool[-1]

        try:
            with self.on_stream(0xCA9), mock.patch.object(torch.Tensor, "new_empty", kept):
                yield
        finally:
            self.is_capturing = False
            self.driver.executor_capture(False)

    def replay(self):
        assert self.driver.executor_replay() == 0

    def count(self, call):
        """The COUNTS of all its launches, and the (kernel, threads) of each."""
        counts = self.driver.executor_counts().contents
        counts[:] = [0] * len(counts)
        self.driver.executor_count_traffic(True)
        try:
            call()
        finally:
            lines = self.driver.executor_count_traffic(False).decode().splitlines()
        launches = [(name, int(threads)) for name, threads in map(str.split, lines)]
        return dict(zip(COUNTS.split(), counts)), launches

    def write_coverage(self, folder):
        lines = self.driver.executor_coverage().decode().splitlines()
        Path(folder, f"{os.getpid()}.json").write_text(json.dumps([x.split(":") for x in lines]))


def extent(x):
    """The address and the bytes that an operand of a launch spans."""
    if not torch.is_tensor(x):
        return 0, 0
    last = sum((size - 1) * stride for size, stride in zip(x.shape, x.stride()))
    return x.data_ptr(), x.element_size() * (last + 1) if x.numel() else 0


def spoil(x):
    """Leaves what lies between the entries of a view as it is."""
    if not x.numel():
        return
    memory = np.ctypeslib.as_array((ctypes.c_uint8 * extent(x)[1]).from_address(x.data_ptr()))
    strides = [x.element_size() * stride for stride in x.stride()]
    shape = [size if stride else 1 for size, stride in zip(x.shape, strides)]
    np.lib.stride_tricks.as_strided(memory, (*shape, x.element_size()), (*strides, 1))[...] = 0xFF


def in_box(x, first, lattice):
    """Without the margins of a launch."""
    d, margins = (lattice[0], lattice[4]) if lattice else (0, ())
    for axis, before, after in zip(range(first.ndim - 3 - d, x.ndim), margins[::2], margins[1::2]):
        x = x[(*[slice(None)] * axis, slice(before, max(x.shape[axis] - after, 0)))]
    return x


@contextlib.contextmanager
def sending_cpu_tensors_to_cuda():
    """Replaces the few questions that the package asks torch about a GPU."""
    from torch_chexp._runtime import native
    from torch_chexp._runtime.gpu import devices

    answers = {
        "is_nvidia": lambda device: device.type == "cpu",
        "is_present": lambda device: True,
        "index_of": lambda device: 1,
        "current_stream": lambda device: executor.stream if executor else 0,
        "is_capturing": lambda device: bool(executor) and executor.is_capturing,
    }
    with (
        mock.patch.object(native, "is_for_cpu", lambda x: False),
        mock.patch.multiple(devices, **answers),
    ):
        yield


# With a sample the interpreter runs the formulas, except in tests that set this. Each takes seconds
# to compile.
compiles_formulas = not SAMPLE
executor = None
_for_good = contextlib.ExitStack()


def install():
    """From here on, all that the package would run on a kernel goes to the executor."""
    global executor
    from torch_chexp import _C
    from torch_chexp._runtime import native
    from torch_chexp._runtime.gpu import kernels
    from torch_chexp._runtime.gpu.driver import Card
    from torch_chexp._runtime.native import Sites

    executor = Executor(LIBRARY)
    run, load, one_at_a_time = _C.Launcher.run, Card.load, threading.Lock()

    def proven_if_sampled(variant, *args, proven=kernels.proven, **options):
        if SAMPLE and not variant.formula and variant.symbol not in SAMPLE:
            pytest.skip("needs a kernel outside the sample")
        return proven(variant, *args, **options)

    def supports_formulas(*args, supports=native.supports_formulas):
        return compiles_formulas and supports(*args)

    # Each may add to what another has written, so the caller sees to their outputs.
    of_formulas = set()

    def announced_load(card, variant, binary):
        if code := binary.machine_code:
            executor.driver.executor_announce(code, len(code), binary.ptx.encode())
        launcher = load(card, variant, binary)
        if variant.formula:
            of_formulas.add(launcher)
        return launcher

    # The outputs of the last launch at one parity, by the parity that may complete them.
    halves, other = {}, {Sites.EVEN: Sites.ODD, Sites.ODD: Sites.EVEN}

    def checked_run(*call):
        launcher, inputs, outputs, _option, _axes, lattice, _stream, *workspace = call
        written, sites = [*map(extent, outputs)], lattice[1] if lattice else None
        with one_at_a_time:
            read, begun = [*map(extent, inputs)], halves.pop(sites, ())
            executor.allow(read, [*written, tuple(workspace)], begun=written)
            for x, span in zip(outputs, written):
                if span[1] and span not in (*read, *begun) and launcher not in of_formulas:
                    spoil(in_box(x, inputs[0], lattice))
            if sites in other:
                halves[other[sites]] = written
            run(*call)

    _C.Launcher.run, Card.load, kernels.proven = checked_run, announced_load, proven_if_sampled
    native.supports_formulas = supports_formulas
    _for_good.enter_context(sending_cpu_tensors_to_cuda())
