"""The GPU's layout with sites fastest, the kernels that are written for formulas, and their sums.

The lattices have whole warps and a part of one.
"""

import counting
import device
import plain_lattice
import plain_paths
import pytest
import samples
import torch
from catalogue import close, real_view
from conftest import KERNELS
from first_use import altering, needs_executor
from references import eps

from torch_chexp import lattice, su
from torch_chexp._runtime import native
from torch_chexp._runtime.gpu import compiling, variants
from torch_chexp.lattice._stencil import parity
from torch_chexp.lattice._stencil.gpu import cutting, running

DEVICES = [name for name in KERNELS if name in ("cuda", "executor")]
if not DEVICES:
    pytest.skip("needs a GPU, or make check-device", allow_module_level=True)

pytestmark = pytest.mark.parametrize("kernels", DEVICES, indirect=True)

PATHS = [[], [(0, 1)], [(1, -2), (0, -1)]]
LOOPS = [plain_paths.rectangle(0, 1, 1, 1), plain_paths.rectangle(1, -2, 0, 1)]
SIZES = [(2, torch.complex128), (3, torch.complex64)]


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    """Lists the formulas that run. What is cut with other limits is forgotten."""
    monkeypatch.setattr(device, "compiles_formulas", True)
    launched, run = [], native.run_on_lattice

    def noting(kernel, *args):
        launched.extend([kernel] * (kernel == "path_sums" or not isinstance(kernel, str)))
        run(kernel, *args)

    monkeypatch.setattr(native, "run_on_lattice", noting)
    running._steps.cache_clear(), parity._on_gpu.cache_clear()
    yield launched
    running._steps.cache_clear(), parity._on_gpu.cache_clear()


def field(*shape, n):
    return samples.group(*shape, n=n) + samples.gaussian(*shape, n, n) / (8 * n)


def with_gradients(function, *inputs):
    inputs = [x.detach().requires_grad_() for x in inputs]
    value = real_view(function(*inputs))
    weights = torch.arange(value.numel()).double().square().cos().reshape(value.shape).to(value)
    return value.detach(), *torch.autograd.grad(value, inputs, weights)


def compare(function, reference, *inputs, dtype=torch.complex128):
    given = [samples.in_precision(x, dtype) for x in inputs]
    for result, wanted in zip(with_gradients(function, *given), with_gradients(reference, *inputs)):
        close(result.to(wanted.dtype), wanted, 50 * eps(dtype))


def compare_paths(call, *inputs, **options):
    compare(lambda *x: call(lattice, *x), lambda *x: call(plain_paths, *x), *inputs, **options)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("name", ["stout_smear", "wilson_flow"])
def test_steps_keep_their_layout(name, n, dtype, kernels):
    U, size = samples.group(2, 3, 7, 2, n=n), torch.tensor(0.1, dtype=torch.float64)
    function, reference = getattr(lattice, name), getattr(plain_lattice, name)
    compare(lambda *x: function(*x, 2), lambda *x: reference(*x, 2), U, size, dtype=dtype)
    for steps in 1, 2, 3:
        moved = function(U.to(dtype).movedim(-3, 1).contiguous(), 0.1, steps, link_dim=1)
        close(moved.movedim(1, -3).to(U.dtype), reference(U, 0.1, steps), 50 * eps(dtype))


@needs_executor
def test_the_layout_changes_once_for_all_steps(kernels):
    U = samples.group(4, 16, 2, n=2)
    for call in (
        lambda: lattice.stout_smear(U, 0.1, 3),
        lambda: lattice.wilson_flow(U, 0.1, 2),
        lambda: lattice.heatbath(U, 2.0, overrelaxation=1, check=False),
    ):
        call()  # the first use of a kernel tries it
        counts = counting.count(call)
        assert sum("copy_field" in name for name, _ in counts.kernel_launches) <= 2
        assert counts.sector_ratio <= 1.25


@needs_executor
@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_coordinates_take_one_launch(dtype, kernels):
    v = su.to_vector(A := samples.algebra(64, n=3).to(dtype))
    su.to_matrix(v)
    for call in lambda: su.to_vector(A), lambda: su.to_matrix(v):
        counts = counting.count(call)
        assert (counts.launches, counts.waits, counts.sector_ratio) == (1, 0, 1)
    assert variants.Variant("stout_adjoint", dtype, 3).is_in_registers


@pytest.mark.parametrize(("n", "dtype"), SIZES)
def test_formulas(n, dtype, kernels, compiled):
    U, W = field(2, 3, 7, 2, n=n), field(2, 3, 7, 2, n=n)
    for call, *inputs in [
        (lambda m, U: m.loop_traces(U, LOOPS), U),
        (lambda m, U, W, w: m.transport(U, W, PATHS, w), U, W, samples.gaussian(3, 3, 2)),
        (lambda m, U, psi: m.transport_vectors(U, psi, PATHS), U, W[..., 0]),
    ]:
        compare_paths(call, *inputs, dtype=dtype)
    assert compiled and "path_sums" not in compiled


@pytest.mark.parametrize(("n", "dtype"), SIZES)
def test_many_weights_are_a_reproducible_product(n, dtype, kernels):
    A, B = field(2, 3, 7, 5, n=n), field(2, 3, 7, 2, n=n)
    weight, given = samples.gaussian(6, 5, 2), (A.to(dtype), B.to(dtype))
    compare(
        lambda w: lattice.bilinear(*given, w),
        lambda w: plain_paths.bilinear(*(x.to(A.dtype) for x in given), w),
        weight,
        dtype=dtype,
    )
    twice = [with_gradients(lambda w: lattice.bilinear(*given, w), weight.to(dtype)) for _ in "ab"]
    assert all(map(torch.equal, *twice))


@needs_executor
def test_many_weights_fill_the_card(kernels):
    def gradient(*extents):
        A, weight = torch.zeros(*extents, 32, 3, 3).cfloat(), torch.ones(32, 32, 32).cfloat()
        result = lattice.bilinear(A, A, weight.requires_grad_())
        return lambda: torch.autograd.grad(result, weight, result.detach())

    gradient(1, 1)()
    with device.executor.capturing():  # which runs nothing
        counts = counting.count(gradient(64, 64))
    assert counts.launches <= 4 * 32 + 4
    assert min(threads for _, threads in counts.kernel_launches) >= 64 * 64


def test_a_coupling_at_one_parity(kernels, compiled):
    U, weight = samples.group(6, 12, 2, n=2), torch.tensor(0.1, dtype=torch.float64)

    def coupled(U, weight):
        V, log_det = lattice.stout_coupling(U, weight, 0, 1)
        return V * log_det

    def portable(*inputs):
        with native.forced("portable"):
            return with_gradients(coupled, *inputs)

    for result, wanted in zip(with_gradients(coupled, U, weight), portable(U, weight)):
        close(result, wanted)
    assert any(kernel.takes_parity for kernel in compiled)


def test_a_large_formula_is_cut(kernels, compiled, monkeypatch):
    monkeypatch.setattr(cutting, "MOST_IN_KERNEL", 6)
    compare_paths(lambda m, U: m.loop_traces(U, LOOPS), field(5, 7, 2, n=2))
    assert any(share.accumulates for kernel in compiled for share in kernel.shares)


def test_a_huge_formula_is_interpreted(kernels, compiled, monkeypatch):
    U, paths = samples.group(2, 2, 2, n=2), [[(0, 1), (1, 1)] * 60]
    monkeypatch.setattr(cutting, "MOST_IN_FORMULA", 40)
    close(lattice.path_products(U, paths), plain_paths.path_products(U, paths))
    assert set(compiled) == {"path_sums"}


def test_another_lattice_or_batch_compiles_nothing(kernels, monkeypatch):
    def transport(*sites):
        U, W, weight = field(*sites, 2, n=2), field(*sites, 2, n=2), samples.gaussian(3, 3, 2)
        compare_paths(lambda m, U, W, w: m.transport(U, W, PATHS, w), U, W, weight)
        compare_paths(lambda m, U: m.polyakov_loop(U), U)

    transport(4, 4)
    monkeypatch.setattr(compiling, "binary_for", lambda *_: pytest.fail("compiled"))
    for sites in (1, 2), (5, 9), (3, 2, 6), (2, 2, 3, 3):
        transport(*sites)


@needs_executor
def test_a_wrong_formula_is_interpreted(kernels, compiled, new_user):
    U = field(5, 7, 2, n=2)
    with (
        altering(lambda ptx: ptx.replace("mul.rn.f64", "add.rn.f64"), "formula"),
        pytest.warns(UserWarning, match="formula_.* is wrong.*slower kernels"),
    ):
        close(lattice.loop_traces(U, LOOPS), plain_paths.loop_traces(U, LOOPS))
    assert set(compiled) == {"path_sums"}
