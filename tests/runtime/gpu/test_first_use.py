"""A kernel is tried before its first result is used, and what fails takes the portable path."""

import threading

import device
import pytest
import references
import samples
import torch
from catalogue import FUNCTIONS, close, real_view
from first_use import altering, needs_executor, needs_nvrtc
from references import error
from torch._subclasses import FakeTensorMode

import torch_chexp as ch
from torch_chexp._runtime import native
from torch_chexp._runtime.gpu import compiling, kernels

# Values of CUresult.
OUT_OF_MEMORY, NO_DEVICE, NO_CODE, NEW_PTX, ILLEGAL_ADDRESS = 2, 100, 209, 222, 700
CPU = torch.device("cpu")


def check_exponential(n=3):
    A, G = 4 * samples.gaussian(2, 3, n, n)
    value = ch.expm(A.requires_grad_())
    expected = references.exp_frechet(A.detach().mH, G)
    assert error(value, expected[0].mH) < 1e-13
    assert error(torch.autograd.grad(value, A, G)[0], expected[1]) < 1e-13


def check_falls_back(message, n=3):
    with pytest.warns(UserWarning, match=message + ".*portable path") as caught:
        check_exponential(n)
        check_exponential(n)
    assert len(caught) == 1


@pytest.fixture
def tried(monkeypatch):
    """The kernels whose trials have run."""
    found = []
    monkeypatch.setattr(
        kernels, "TRIALS", [lambda k: found.append(k.variant.kernel), *kernels.TRIALS]
    )
    return found


@needs_nvrtc
@pytest.mark.skipif(torch.cuda.is_available() or bool(device.executor), reason="needs no driver")
def test_without_a_driver(new_user):
    with device.sending_cpu_tensors_to_cuda():
        check_falls_back("the CUDA driver cannot be used .*nvidia-smi")


@needs_executor
def test_without_a_compiler(new_user, monkeypatch):
    monkeypatch.setenv("TORCH_CHEXP_NVRTC", "/no/such/file")
    check_falls_back("TORCH_CHEXP_NVRTC.*All work")


@needs_executor
@pytest.mark.parametrize(
    "function, status, remedy",
    [
        ("cuInit", NO_DEVICE, "nvidia-smi runs"),
        ("cuModuleLoadData", NO_CODE, "cannot load the kernel expm for.*Update the driver"),
        ("cuModuleGetFunction", NEW_PTX, "cannot load the kernel expm for.*Update the driver"),
        ("cuModuleLoadData", 300, "cannot load the kernel expm for.*CUDA error 300"),
        ("cuLaunchKernel", 701, "expm for complex128 and N = 3 is wrong.*CUDA error 701"),
    ],
)
def test_a_driver_that_refuses(function, status, remedy, new_user):
    with device.executor.failing(function, status):
        check_falls_back(remedy)


@needs_executor
@pytest.mark.parametrize("function", ["cuModuleLoadData", "cuLaunchKernel"])
def test_too_little_memory_condemns_no_kernel(function, new_user):
    with (
        device.executor.failing(function, OUT_OF_MEMORY),
        pytest.raises(torch.OutOfMemoryError, match="empty_cache"),
    ):
        check_exponential()
    assert device.executor.count(check_exponential)[0]["threads"] > 0 and not kernels.refused()


@needs_executor
def test_the_capture_of_another_thread_condemns_no_kernel(new_user):
    with device.executor.failing("cuLaunchKernel", 906), pytest.raises(RuntimeError, match="906"):
        check_exponential()
    assert device.executor.count(check_exponential)[0]["threads"] > 0 and not kernels.refused()


@needs_executor
def test_an_earlier_fault_condemns_no_kernel(new_user):
    for function in "cuStreamSynchronize", "cuLaunchKernel":
        with (
            device.executor.failing(function, ILLEGAL_ADDRESS),
            pytest.raises(RuntimeError, match="earlier kernel"),
        ):
            check_exponential()
        assert device.executor.count(check_exponential)[0]["threads"] > 0 and not kernels.refused()


@needs_executor
def test_a_kernel_that_spoils_the_context_is_avoided_by_the_next_process(new_user, monkeypatch):
    def crash(_):
        device.executor.driver.executor_fail(b"cuStreamSynchronize", ILLEGAL_ADDRESS)
        raise RuntimeError("CUDA error: an illegal memory access was encountered\nas torch says")

    with monkeypatch.context() as context, device.executor.failing("cuStreamSynchronize", 0):
        context.setattr(kernels, "TRIALS", [crash])
        with pytest.raises(RuntimeError, match=r"crashed in its first-use check.*Start it again"):
            check_exponential()
    new_user()
    check_falls_back("illegal memory access")
    with pytest.raises(RuntimeError, match="has crashed"):  # so a report gets past it
        kernels.proven(*kernels.refused(), CPU, again=True)


@needs_executor
def test_a_first_use_while_python_shuts_down(new_user, monkeypatch, tried):
    def refuse(_):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    check_exponential()
    assert tried == ["expm", "expm_derivative"] and not kernels.refused()


def with_wrong_half(ptx):
    """Each squaring halves the derivative."""
    return ptx.replace("0d3FE0000000000000", "0d3FE0000010000000")


@needs_executor
@pytest.mark.parametrize("n", [3, 5])
@pytest.mark.parametrize("kernel", ["expm", "expm_derivative"])
def test_only_the_wrong_kernel_is_replaced(kernel, n, new_user, tried):
    def wrong(ptx):
        return (
            with_wrong_half(ptx)
            if "derivative" in kernel
            else ptx.replace("add.rn.f64", "sub.rn.f64")
        )

    with altering(wrong, kernel):
        for _ in "tried", "remembered":
            check_falls_back(f"the kernel {kernel} for complex128 and N = {n} is wrong.*report", n)
            assert [variant.kernel for variant in kernels.refused()] == [kernel]
            assert tried.count(kernel) == 1
            assert native.supports(samples.gaussian(n, n), "multiply")
            new_user()
    check_exponential(n)  # another binary has another verdict
    assert not kernels.refused()


@needs_executor
def test_a_verdict_holds_for_one_card_and_driver(new_user, tried, monkeypatch):
    def use():
        new_user()
        ch.expm(torch.eye(3))
        return len(tried)

    assert [use(), use()] == [1, 1]
    monkeypatch.setattr(kernels.devices, "index_of", lambda _: 0)
    assert [use(), use()] == [2, 2]
    try:
        device.executor.pretend(device.executor.capability, driver_version=13010)
        assert [use(), use()] == [3, 3]
    finally:
        device.executor.pretend(device.executor.capability)


@needs_executor
@pytest.mark.parametrize(
    "capability, target", [(86, "sm_86"), (120, "sm_120"), (150, "compute_121")]
)
def test_other_cards(capability, target, new_user):
    try:
        device.executor.pretend(capability)
        A = samples.gaussian(40, 3, 3)
        assert kernels.target_of(CPU) == target and native.supports(A, "expm")
        assert error(ch.expm(A), references.exp(A)) < 1e-14
    finally:
        device.executor.pretend(device.executor.capability)


@needs_executor
def test_the_wish_of_the_environment(new_user, monkeypatch, recwarn):
    monkeypatch.setenv("TORCH_CHEXP_CUDA", "0")
    assert device.executor.count(check_exponential)[0]["threads"] == 0 and not recwarn
    for value, kind, message in (
        ("1", RuntimeError, "is wrong.*makes this an error"),
        ("yes", ValueError, "set it to 0 or 1"),
    ):
        new_user()
        monkeypatch.setenv("TORCH_CHEXP_CUDA", value)
        for _ in range(2):
            with altering(with_wrong_half, "expm_derivative"), pytest.raises(kind, match=message):
                check_exponential()


@needs_executor
def test_a_trial_runs_once_and_leaves_no_trace(new_user, tried, recwarn):
    state, results = torch.get_rng_state(), []
    threads = [
        threading.Thread(target=lambda: results.append(ch.expm(torch.zeros(3, 3))))
        for _ in range(3)
    ]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert tried == ["expm"] and not recwarn and torch.equal(torch.get_rng_state(), state)
    assert torch.equal(torch.stack(results), torch.eye(3).expand(3, 3, 3))


def in_inference_and_autocast(A):
    with torch.inference_mode(), torch.autocast("cpu"):
        return ch.expm(A)


def on_fake_tensors(A):
    with FakeTensorMode() as mode:
        return ch.expm(mode.from_tensor(A))


def compiled(A, **options):
    torch.compiler.reset()
    return torch.compile(ch.expm, backend="aot_eager", fullgraph=True, **options)(A)


@needs_executor
@pytest.mark.filterwarnings("error:torch_chexp")
@pytest.mark.parametrize(
    "call",
    [
        in_inference_and_autocast,
        on_fake_tensors,
        lambda A: torch.func.jacfwd(torch.func.vmap(ch.expm))(A),
        compiled,
        lambda A: compiled(A, dynamic=True),
    ],
)
def test_the_first_call_may_be_of_any_kind(call, new_user, tried):
    call(torch.zeros(2, 3, 3))
    assert "expm" in tried and not kernels.refused()


def test_fake_tensors_on_an_absent_gpu_compile_nothing(new_user, monkeypatch):
    monkeypatch.setattr(compiling, "binary_for", None)
    monkeypatch.setattr(kernels.devices, "is_nvidia", lambda device: device.type == "cuda")
    monkeypatch.setattr(kernels.devices, "is_present", lambda device: False)
    assert kernels.are_usable(torch.device("cuda", 7), ("expm", "one_link"), torch.complex64, 10)
    assert not kernels.are_usable(torch.device("cuda", 7), ("one_link",), torch.complex64, 11)


def to_second_order(f, x):
    x = x.detach().requires_grad_()
    y = real_view(f.call(x))
    (first,) = torch.autograd.grad(y.sin().sum(), x, retain_graph=True)
    if f.composite:
        return y, first
    (again,) = torch.autograd.grad(y.sin().sum(), x, create_graph=True)
    return y, first, *torch.autograd.grad(real_view(again).square().sum(), x)


@needs_executor
@pytest.mark.filterwarnings("ignore:torch_chexp")
@pytest.mark.parametrize("f", FUNCTIONS, ids=lambda f: f.name)
def test_any_one_kernel_may_fail(f, monkeypatch):
    """A derivative's kernel must not read a cache that the portable path has left empty."""
    x, used, find = f.sample(1), {}, kernels.find
    with native.forced("portable"):
        expected = to_second_order(f, x)
    with monkeypatch.context() as context:
        context.setattr(kernels, "find", lambda *key: used.setdefault(key, find(*key)))
        to_second_order(f, x)
    for key in used:
        with monkeypatch.context() as context:
            context.setitem(kernels._decided, key, None)
            for result, wanted in zip(to_second_order(f, x), expected):
                close(result, wanted, 1e-8)
