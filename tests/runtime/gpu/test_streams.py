"""Streams, devices and graphs on a real GPU. test_launches.py has the same for the executor."""

import pytest
import samples
import torch
from conftest import CUDA
from references import error

import torch_chexp as ch
from torch_chexp._runtime.gpu import kernels

needs_gpu = pytest.mark.skipif(not CUDA, reason="needs a GPU")


def round_trip(A):
    A = A.detach().requires_grad_()
    result = ch.logm_su(ch.expm_su(A) @ ch.expm(A), check=False)
    return result.detach() + torch.autograd.grad(result, A, A.detach())[0]


def sample(device):
    return samples.of_norm(samples.algebra(100_000, n=3), 1).to(device)


@needs_gpu
def test_side_stream():
    A, stream = sample("cuda"), torch.cuda.Stream()
    late = torch.zeros_like(round_trip(A))  # a first call would wait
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
def test_a_capture_needs_a_warm_up(monkeypatch):
    monkeypatch.setattr(kernels, "_decided", {})
    A = sample("cuda")
    with pytest.raises(RuntimeError, match="Warm up"), torch.cuda.graph(torch.cuda.CUDAGraph()):
        ch.expm_su(A + 0)


@needs_gpu
def test_parameters_from_the_host_are_captured():
    U, graph = samples.group(2, 2, 2, 2, 4, n=3).cuda(), torch.cuda.CUDAGraph()
    weight = torch.randn(9, 4, 4, dtype=U.dtype)  # too many numbers for an eager launch's arguments

    def step():
        return ch.lattice.bilinear(ch.lattice.hex_smear(U), U, weight)

    expected = step()
    with torch.cuda.graph(graph):
        result = step()
    graph.replay()
    assert torch.equal(result, expected)
