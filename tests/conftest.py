import contextlib
import gc
import os
from pathlib import Path
from unittest import mock

import branches
import device
import instrumented
import numpy as np
import pytest
import torch

instrumented.install()

from first_use import new_user  # noqa: E402, F401

import torch_chexp as ch  # noqa: E402
from torch_chexp._runtime import native, torch_internals  # noqa: E402

CUDA = torch.cuda.is_available() and bool(ch.build_info()["cuda_architectures"])
KERNELS = instrumented.backends() or [*ch.build_info()["cpu_targets"], *["cuda"] * CUDA]
FASTEST = [name for name in KERNELS if name in (KERNELS[-1], ch.build_info()["cpu_target"])]
PORTABLE = [] if instrumented.backends() else ["portable"]

# Test processes share the machine's cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def modes_besides_the_default_device():
    modes = torch.overrides._get_current_function_mode_stack()
    return any(not isinstance(mode, torch.utils._device.DeviceContext) for mode in modes)


def running_on(name):
    if name not in ("cuda", "executor"):
        with native.forced(name):
            yield name
        return
    # A default device is a mode, and would send each call through the dispatcher. Users' eager
    # calls go past it.
    with (
        torch.device("cuda" if name == "cuda" else "cpu"),
        mock.patch.object(torch_internals, "_function_modes", modes_besides_the_default_device),
    ):
        yield name


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        f, is_third = parameters.get("f"), parameters.get("order") == 3
        repeats = getattr(f, "composite", False) and ("n" in parameters or is_third)
        if repeats or (getattr(f, "costly", False) and (parameters.get("n") == 8 or is_third)):
            item.add_marker(pytest.mark.large)


def pytest_collection_finish():
    """Python would go through all of torch's objects and the tests' again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


def pytest_sessionfinish():
    if folder := os.environ.get("TORCH_CHEXP_TEST_COVERAGE"):
        device.executor.write_coverage(folder)
    if branches.FOLDER:
        branches.write()


@pytest.fixture(params=KERNELS + PORTABLE)
def backend(request):
    """Every CPU target, CUDA if it is there, and the portable path."""
    yield from running_on(request.param)


@pytest.fixture(params=KERNELS)
def kernels(request):
    """Every back end but the portable path."""
    yield from running_on(request.param)


@pytest.fixture(params=FASTEST + PORTABLE)
def path(request):
    """One back end of each kind, for tests that are slow or mostly about Python."""
    yield from running_on(request.param)


@pytest.fixture
def backends():
    """A context for each back end, by name, for a test that shares work between them."""
    return {name: contextlib.contextmanager(running_on)(name) for name in KERNELS + PORTABLE}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(2404)


@pytest.fixture
def milc():
    """Loads a gauge field of the MILC collaboration, if the shared data is there."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("../shared/data is absent")
    return lambda name: torch.tensor(np.load(folder / f"milc_{name}.npy"), dtype=torch.complex128)
