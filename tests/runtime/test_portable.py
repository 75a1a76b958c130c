"""The portable path on what other devices have: products in TF32, and no decompositions."""

import re
from pathlib import Path

import pytest
import samples
import torch
import torchgen
from catalogue import FUNCTIONS, close, every_function
from recording import Recorder

from torch_chexp._runtime import native, torch_internals
from torch_chexp.linalg import _portable


def run_under(mode, f, x, monkeypatch):
    """The value and a gradient, with `mode` seeing inside the package's operators."""
    monkeypatch.setattr(torch_internals, "can_skip_dispatcher", lambda *_, **__: True)
    x = x.detach().requires_grad_()
    with native.forced("portable"), mode, torch_internals.honouring_view_bits():
        value = f.call(x)
        return value.detach(), torch.autograd.grad(value, x, value.detach() + 1)[0]


SWITCHES = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
}
BY_BACKEND = hasattr(torch.backends, "fp32_precision")
if BY_BACKEND:
    SWITCHES["fp32_precision"] = lambda: setattr(torch.backends, "fp32_precision", "tf32")


@pytest.fixture
def full_precision_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    if BY_BACKEND:
        for owner in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            owner.fp32_precision = "none"


def single_precision_products(recorder):
    return [
        operator
        for operator, args in recorder.calls
        if re.search("mm|mv|dot|linalg_(?!vector_norm|check)", operator.name())
        and args[0].dtype in (torch.float32, torch.complex64)
    ]


@every_function
@pytest.mark.parametrize("switch", SWITCHES)
def test_no_product_can_be_rounded_to_tf32(f, switch, monkeypatch, full_precision_afterwards):
    x = samples.in_precision(f.sample(2), torch.float32)
    expected = run_under(Recorder(), f, x, monkeypatch)
    SWITCHES[switch]()
    recorder = Recorder()
    for result, wanted in zip(run_under(recorder, f, x, monkeypatch), expected):
        close(result, wanted, 1e-4)
    assert recorder.calls and not single_precision_products(recorder)
    matmul = torch.backends.cuda.matmul
    assert matmul.fp32_precision == "tf32" if BY_BACKEND else matmul.allow_tf32


def test_single_precision_stays_so_by_default():
    with Recorder() as recorder:
        _portable.matmul(torch.eye(2), torch.eye(2))
    assert single_precision_products(recorder)


@pytest.fixture(scope="module")
def on_mps():
    """Whether MPS has an operator, by the table from which torch was built."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    text = re.sub("#.*", "", table.read_text())
    entries = dict(re.findall(r"(?ms)^- func: ([\w.]+)\((.*?)(?=^- func|\Z)", text))

    def has(name):
        entry = entries[name]
        delegate = re.search(r"structured_delegate: (\S+)", entry)
        if re.search(r"\bMPS\b|Composite", entry):
            return True
        if delegate:
            return has(delegate[1])
        return "dispatch:" not in entry

    assert not has("linalg_eig") and not has("frexp.Tensor_out") and has("bmm")
    return has


# The portable logm does all its work on the CPU.
@pytest.mark.parametrize("f", [f for f in FUNCTIONS if f.name != "logm"], ids=lambda f: f.name)
def test_only_decompositions_leave_mps(f, on_mps, monkeypatch):
    recorder, moved = Recorder(), set()
    to_cpu = torch.Tensor.cpu

    def copy_to_cpu(x):
        copy = to_cpu(x).clone()
        moved.add(copy.data_ptr())
        return copy

    monkeypatch.setattr(_portable, "_DEVICES_THAT_DECOMPOSE", ())
    monkeypatch.setattr(torch.Tensor, "cpu", copy_to_cpu)
    run_under(recorder, f, samples.in_precision(f.sample(2), torch.float32), monkeypatch)
    for operator, args in recorder.calls:
        name = operator.name().removeprefix("aten::")
        if re.search("linalg_(?!vector_norm|check)", name):
            assert args[0].data_ptr() in moved, name
        else:
            assert on_mps(name) and "frexp" not in name, name
