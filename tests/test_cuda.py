"""What is particular to the CUDA back end."""

import subprocess
import sys

import pytest
import samples
import torch
from conftest import CUDA
from references import error

import torch_chexp as ch
from torch_chexp import _native

needs_gpu = pytest.mark.skipif(not CUDA, reason="needs a GPU and the CUDA kernels")


def test_launch_errors_become_exceptions(kernels, monkeypatch):
    if kernels != "shim" and not ch.build_info()["cuda_architectures"]:
        pytest.skip("built without CUDA")
    with monkeypatch.context() as patch:
        patch.setattr(_native, "_placement", lambda x: ("cuda", 99, 0))
        with pytest.raises(RuntimeError, match="launching expm failed"):
            ch.expm(torch.zeros(3, 3, device="cpu"))
    assert torch.equal(ch.expm(torch.zeros(3, 3)), torch.eye(3))


def test_a_build_without_cuda_warns_once(monkeypatch):
    monkeypatch.setattr(_native._C, "cuda_architectures", "")
    _native._has_cuda_kernels.cache_clear()
    with pytest.warns(UserWarning, match="TORCH_CHEXP_CUDA=1") as warnings:
        assert not _native._has_cuda_kernels() and not _native._has_cuda_kernels()
    _native._has_cuda_kernels.cache_clear()
    assert len(warnings) == 1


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


@pytest.mark.slow
def test_self_check_passes_and_can_fail():
    def run(prelude):
        program = f"import torch_chexp.__main__; {prelude}; exit(torch_chexp.__main__.main())"
        return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)

    assert run("pass").returncode == 0
    broken = run("torch_chexp._portable_expm._MAX_SCALED_NORM = 1e3")
    assert broken.returncode == 1 and "MISMATCH" in broken.stdout
