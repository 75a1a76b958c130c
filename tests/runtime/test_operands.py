"""The native module's two ways to read a tensor."""

import pytest
import torch
from catalogue import close, matrices

import torch_chexp as ch
from torch_chexp import _C
from torch_chexp._runtime import native

EXCHANGE = getattr(torch.Tensor, "__dlpack_c_exchange_api__", None)


@pytest.fixture(params=["methods", "dlpack"])
def reader(request):
    if request.param == "dlpack" and EXCHANGE is None:
        pytest.skip("this torch has no DLPack exchange API")
    assert _C.use_dlpack(EXCHANGE if request.param == "dlpack" else None) == (
        request.param == "dlpack"
    )
    yield
    _C.use_dlpack(EXCHANGE)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("n", [3, 7])
def test_views_are_read_as_torch_means_them(reader, dtype, n, kernels):
    A = matrices(12, n).to(dtype).requires_grad_()
    views = A[5], A[3:], A[1::2].mH, A[2:3].expand(4, n, n), A.conj().imag, A[:, 1:, 1:], A[:0]
    for view in views:
        result, expected = ch.expm(view), torch.linalg.matrix_exp(view)
        close(result, expected, 100 * torch.finfo(dtype).eps)
        close(*(torch.autograd.grad(y, view, view)[0] for y in (result, expected)), 1e-5)


def test_operands_that_do_not_fit_are_refused(reader):
    A = matrices(4)
    with pytest.raises(ValueError, match="batch shape"):
        native.run("expm", (A,), (matrices(3), None))
    with pytest.raises(ValueError, match="number of operands"):
        native.run("expm", (A,), (None,) * 20)


def test_a_tensor_whose_memory_was_freed_is_refused(reader, kernels):
    """As FSDP leaves a parameter between its uses."""
    A = matrices(4)
    A.untyped_storage().resize_(0)
    with pytest.raises((RuntimeError, ValueError), match=r"no memory|not allocated"):
        ch.expm(A)


def test_operands_and_options_go_by_the_names_of_the_kernel():
    found = native.in_order("multiply", {"out_product": 3, "b": 2, "adjoint_b": True})
    assert found == ((None, 2), (3,), 0b10)
    with pytest.raises(TypeError, match=r"multiply takes .* not .*product"):
        native.in_order("multiply", {"a": 1, "product": 3})


@pytest.mark.parametrize("call", [ch.expm, ch.lattice.staples, ch.lattice.field_strength])
def test_a_saved_input_whose_data_was_replaced_is_refused(call):
    """As Module.to does to a parameter, between two calls that fit."""
    U = ch.su.random_group(2, 2, 2, n=2).requires_grad_()
    call(U).sum().abs().backward()
    loss = call(U).sum().abs()
    U.data = U.data.to(torch.complex128)
    with pytest.raises(RuntimeError, match="do not fit"):
        loss.backward()
