"""Launches follow torch's stream and context, and graphs capture them. On the executor."""

import ctypes

import device
import pytest
import references
import samples
import torch
from first_use import needs_executor
from references import error

import torch_chexp as ch
from torch_chexp._runtime.gpu import kernels

pytestmark = needs_executor


def test_a_launch_is_on_the_current_stream(monkeypatch):
    A = samples.gaussian(5, 3, 3)
    ch.expm(A)
    with device.executor.on_stream(0x7FFF_0000_1234):
        assert error(ch.expm(A), references.exp(A)) < 1e-14
        monkeypatch.setattr(kernels.devices, "current_stream", lambda _: 0)
        with pytest.raises(RuntimeError, match="another stream"):
            ch.expm(A)


def test_the_thread_keeps_its_context(new_user):
    driver, other, current = device.executor.driver, ctypes.c_void_p(), ctypes.c_void_p()
    assert not driver.cuInit(0) and not driver.cuDevicePrimaryCtxRetain(ctypes.byref(other), 0)
    assert not driver.cuCtxPushCurrent_v2(other)
    try:
        assert torch.equal(ch.expm(torch.zeros(3, 3)), torch.eye(3)) and not kernels.refused()
    finally:
        driver.cuCtxPopCurrent_v2(ctypes.byref(current))
    assert current.value == other.value
    assert not driver.cuCtxGetCurrent(ctypes.byref(current)) and current.value is None


@pytest.mark.parametrize(
    "function", [ch.expm, lambda A: torch.ops.torch_chexp.one_link(A, False)[1]]
)
def test_a_graph_replays_on_new_values(function):
    A, later = samples.gaussian(2, 5, 3, 3)
    expected = function(later)
    with device.executor.capturing():
        result = function(A)
    A.copy_(later)
    assert result.isnan().all()
    device.executor.replay()
    assert torch.equal(result, expected)


def test_a_capture_needs_a_warm_up(new_user):
    A = samples.gaussian(5, 3, 3).requires_grad_()
    for kernel, call in (
        ("expm", lambda: ch.expm(A)),
        ("expm_derivative", lambda: ch.expm(A).backward(A)),
    ):
        for _ in "with an empty cache", "with a full one":
            new_user()
            if kernel != "expm":
                ch.expm(A)
            with (
                device.executor.capturing(),
                pytest.raises(RuntimeError, match=f"kernel {kernel} for .*Warm up"),
            ):
                call()
            call()
            with device.executor.capturing():
                ch.expm(A)
