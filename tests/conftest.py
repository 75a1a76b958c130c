import os
from pathlib import Path

import instrumented
import numpy as np
import pytest
import torch

instrumented.install()

import torch_chexp as ch  # noqa: E402
from torch_chexp import _native  # noqa: E402

CUDA = torch.cuda.is_available() and bool(ch.build_info()["cuda_architectures"])
KERNELS = instrumented.backends() or [*ch.build_info()["cpu_targets"], *["cuda"] * CUDA]
FASTEST = [name for name in KERNELS if name in (KERNELS[-1], ch.build_info()["cpu_target"])]
PORTABLE = [] if instrumented.backends() else ["portable"]

# Test processes share the machine's cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def running_on(name):
    if name == "cuda":
        with torch.device("cuda"):
            yield name
    else:
        with instrumented.emulated_cuda() if name == "shim" else _native.forced(name):
            yield name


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
