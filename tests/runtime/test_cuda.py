"""What is particular to the CUDA back end."""

import subprocess
import sys
import threading
import warnings

import device
import pytest
import references
import samples
import torch
from conftest import CUDA
from references import error
from torch._subclasses import FakeTensorMode

import torch_chexp as ch
from torch_chexp._runtime import cuda, native

needs_gpu = pytest.mark.skipif(not CUDA, reason="needs a GPU and the CUDA kernels")
needs_executor = pytest.mark.skipif(not device.executor, reason="runs under make check-device")

# Values of cudaError_t.
OUT_OF_MEMORY, OLD_DRIVER, NO_CODE, NEW_PTX, ILLEGAL_ADDRESS = 2, 35, 209, 222, 700


@pytest.fixture
def unprobed(monkeypatch):
    monkeypatch.setattr(cuda, "_verdicts", {})


def check_exponential():
    A, G = 2 * samples.gaussian(2, 3, 5, 5)
    value = ch.expm(A.requires_grad_())
    expected = references.exp_frechet(A.detach().mH, G)
    assert error(value, expected[0].mH) < 1e-14
    assert error(torch.autograd.grad(value, A, G)[0], expected[1]) < 1e-14


def check_falls_back(message):
    with pytest.warns(UserWarning, match=message + ".*portable path") as caught:
        check_exponential()
        check_exponential()
    assert len(caught) == 1


@pytest.mark.skipif(
    torch.cuda.is_available() or not ch.build_info()["cuda_architectures"],
    reason="needs the CUDA kernels, and no driver",
)
@pytest.mark.skipif(bool(device.executor), reason="needs the real CUDA runtime")
def test_the_real_runtime_without_a_driver(unprobed):
    with device.sending_cpu_tensors_to_cuda():
        check_falls_back("the driver is older than CUDA .*nvidia-smi")


@needs_executor
@pytest.mark.parametrize(
    "status, remedy",
    [
        (OLD_DRIVER, "driver is older .*CUDA_HOME"),
        (NO_CODE, "no code that this GPU can load.*TORCH_CUDA_ARCH_LIST"),
        (NEW_PTX, "driver is too old .*TORCH_CUDA_ARCH_LIST"),
    ],
)
def test_a_device_that_cannot_run_the_kernels(status, remedy, unprobed):
    with device.executor.failing(status):
        check_falls_back(remedy)


@needs_executor
@pytest.mark.parametrize(
    "status, kind, message",
    [
        (OUT_OF_MEMORY, torch.OutOfMemoryError, "out of memory.*empty_cache"),
        (ILLEGAL_ADDRESS, RuntimeError, "earlier kernel"),
    ],
)
def test_other_errors_are_raised_and_condemn_no_device(status, kind, message, unprobed):
    for _ in ("in the probe", "after it"):
        with device.executor.failing(status), pytest.raises(kind, match=message):
            ch.expm(torch.eye(3))
        assert device.executor.count(check_exponential)["threads"] > 0


@needs_executor
@pytest.mark.parametrize("kernel", ["ExpmDerivative", "ExpmSUDerivative"])
@pytest.mark.parametrize("half", ["0d3FE0000000000000", "0f3F000000"])
def test_the_probe_finds_a_gradient_that_is_wrong_after_squarings(kernel, half, unprobed):
    (ptx,) = [text for text in device.executor.ptx if f"{len(kernel)}{kernel}" in text]
    wrong = [
        part.replace(half, half[:-4] + "FFFF" if half[1] == "f" else half.replace("E00", "E01"))
        if "in_teams" in part[:99] and kernel in part[:99]
        else part
        for part in ptx.split(".entry")
    ]
    with device.executor.replacing(".entry".join(wrong)):
        check_falls_back("wrong results here: the gradient of expm")


@needs_executor
def test_the_probe_runs_once_and_leaves_no_trace(unprobed, monkeypatch):
    probed = []
    monkeypatch.setattr(cuda, "SELF_TESTS", [*cuda.SELF_TESTS, probed.append])
    state, results = torch.get_rng_state(), []
    threads = [
        threading.Thread(target=lambda: results.append(ch.expm(torch.zeros(3, 3))))
        for _ in range(3)
    ]
    with warnings.catch_warnings(record=True) as caught:
        [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert len(probed) == 1 and not caught and torch.equal(torch.get_rng_state(), state)
    assert torch.equal(torch.stack(results), torch.eye(3).expand(3, 3, 3))


def in_inference_and_autocast(A):
    with torch.inference_mode(), torch.autocast("cpu"):
        return ch.expm(A)


def on_fake_tensors(A):
    with FakeTensorMode() as mode:
        return ch.expm(mode.from_tensor(A))


@needs_executor
@pytest.mark.filterwarnings("error:torch_chexp")
@pytest.mark.parametrize(
    "call",
    [
        in_inference_and_autocast,
        on_fake_tensors,
        lambda A: torch.func.jacfwd(torch.func.vmap(ch.expm))(A),
        lambda A: torch.compile(ch.expm, backend="aot_eager", fullgraph=True)(A),
    ],
)
def test_the_first_call_may_be_of_any_kind(call, unprobed):
    call(torch.zeros(2, 3, 3))
    assert list(cuda._verdicts.values()) == [True]


@needs_executor
def test_the_probe_waits_until_a_capture_has_ended(unprobed, monkeypatch):
    A = torch.zeros(64, 3, 3)
    with monkeypatch.context() as capture:
        capture.setattr(cuda, "_can_wait_for", lambda _: False)
        assert device.executor.count(lambda: ch.expm(A))["threads"] == len(A)
    assert device.executor.count(lambda: ch.expm(A))["threads"] > len(A)
    assert device.executor.count(lambda: ch.expm(A))["threads"] == len(A)


def test_a_build_without_cuda_warns_once(unprobed, monkeypatch):
    monkeypatch.setattr(native._C, "cuda_architectures", "")
    with device.sending_cpu_tensors_to_cuda():
        check_falls_back("TORCH_CHEXP_CUDA=1")


def round_trip(A):
    A = A.detach().requires_grad_()
    result = ch.logm_su(ch.expm_su(A) @ ch.expm(A), check=False)
    return result.detach() + torch.autograd.grad(result, A, A.detach())[0]


def sample(device):
    return samples.of_norm(samples.algebra(100_000, n=3), 1).to(device)


@needs_gpu
def test_side_stream():
    A, stream = sample("cuda"), torch.cuda.Stream()
    late = torch.zeros_like(A)
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        torch.cuda._sleep(100_000_000)  # a launch on any other stream would see zeros
        result = round_trip(late.copy_(A))
    stream.synchronize()
    assert error(result, 4 * A) < 1e-13


@needs_gpu
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_second_device():
    A = sample("cuda:1")
    assert error(round_trip(A), 4 * A) < 1e-13
    assert torch.cuda.current_device() == 0


@needs_gpu
def test_graph_capture():
    A, graph = sample("cuda"), torch.cuda.CUDAGraph()
    round_trip(A)
    with torch.cuda.graph(graph):
        result = round_trip(A)
    A.copy_(sample("cuda"))
    graph.replay()
    assert error(result, 4 * A) < 1e-13


@needs_gpu
def test_the_first_call_may_be_captured(unprobed):
    A, graph = sample("cuda"), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = ch.expm_su(A)
    graph.replay()
    assert error(result[:9], references.exp(A[:9])) < 1e-15


@pytest.mark.slow
def test_self_check_passes_and_can_fail():
    def run(prelude):
        program = f"import torch_chexp.__main__; {prelude}; exit(torch_chexp.__main__.main())"
        return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)

    assert run("pass").returncode == 0
    broken = run("torch_chexp._functions.portable_scaling._MAX_SCALED_NORM = 1e3")
    assert broken.returncode == 1 and "MISMATCH" in broken.stdout
