"""Takes the GPU's kernels through their branches, and through each way of running and loading."""

import math

import device
import plain_lattice
import pytest
import references
import samples
import torch
from catalogue import FUNCTIONS, close, links, real_view
from conftest import KERNELS
from references import eps, error

import torch_chexp as ch
from torch_chexp._runtime import Operator, native

DEVICES = [name for name in KERNELS if name in ("cuda", "executor")]
if not DEVICES:
    pytest.skip("needs a GPU, or make check-device", allow_module_level=True)

pytestmark = pytest.mark.parametrize("kernels", DEVICES, indirect=True)
needs_executor = pytest.mark.skipif(not device.executor, reason="runs under make check-device")


def value_and_gradient(function, x, G):
    x = x.detach().requires_grad_()
    value = function(x)
    return value.detach(), torch.autograd.grad(value, x, G)[0]


def test_eager_calls_pass_the_dispatcher_by(kernels, monkeypatch):
    monkeypatch.setattr(Operator, "_overload_for", lambda *_: pytest.fail("dispatched"))
    A = samples.gaussian(3, 3)
    close(value_and_gradient(ch.expm, 0 * A, A)[1], A)


@pytest.mark.parametrize("dtype", samples.REAL + samples.COMPLEX)
@pytest.mark.parametrize("n", [*range(1, 18), 20, 31, 32])
def test_exponentials_at_every_size(n, dtype, kernels):
    norms = torch.tensor([0.01, 1.9, 3.9, 7, 20, 40], dtype=torch.float64)[:, None, None]
    A = samples.of_norm(samples.gaussian(6, n, n, dtype=dtype), norms).to(dtype)
    G = torch.randn_like(A)
    assert native.supports(A, "expm", "expm_derivative")
    cases = [(ch.expm, lambda M: M)] + [
        (ch.expm_su, samples.traceless_antihermitian)
    ] * A.is_complex()
    for function, project in cases:
        value, gradient = references.exp_frechet(project(A.to(torch.complex128)).mH, G)
        for result, expected in zip(
            value_and_gradient(function, A, G), (value.mH, project(gradient))
        ):
            allowed = 4 * eps(dtype) * norms.clamp(min=2).flatten().cpu()
            assert (references.errors(result, expected) <= allowed).all()


def unusual(n, dtype):
    """Matrices for the rare branches of the plan, each well conditioned as it stands."""
    B, identity = samples.gaussian(n, n, dtype=dtype) / n, torch.eye(n, dtype=dtype)
    scales = 2.0 ** torch.linspace(-15, 15, n).round()
    yield B.triu() - 40 * torch.diag(torch.arange(n)).to(dtype)
    yield B * scales[:, None] / scales
    yield 4 * math.sqrt(torch.finfo(dtype).max) * identity[0, :, None] * identity[-1]
    yield B + 30 * identity
    if dtype.is_complex:
        far = 2j * (2**20 if dtype == torch.complex128 else 2**12)  # for the library's sine
        yield B + far * identity
        yield B.triu() * 40j + far * identity * (dtype == torch.complex128)


@pytest.mark.parametrize("dtype", samples.REAL + samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 4, 5, 6, 7])
def test_unusual_exponents(n, dtype, kernels):
    A = torch.stack([*unusual(n, dtype), torch.full((n, n), math.nan, dtype=dtype)])
    E = torch.eye(n, dtype=dtype).expand_as(A)  # commutes with A, so each derivative is the value
    expected = references.exp(A[:-1])
    for result in (
        *ch.expm_frechet(A, E),
        torch.ops.torch_chexp.expm_second_derivative(A, E, E, False),
    ):
        assert error(result[:-1], expected) < 200 * eps(dtype)
        assert result[-1].isnan().all()


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 4, 5, 6, 7])
def test_stout_links_at_every_norm(n, dtype, kernels):
    norms = torch.tensor(
        [0.5, 3.9, 30, 4 * math.sqrt(torch.finfo(dtype).max), math.nan], dtype=torch.float64
    )
    Q, U = samples.of_norm(samples.algebra(5, n=n), norms[:, None, None]), samples.group(5, n=n)
    G = samples.gaussian(5, n, n)
    F, slope = references.exp_frechet(Q[:3].mH, G[:3] @ U[:3].mH)
    force = samples.traceless_antihermitian(slope)
    for function, x, expected in [
        (
            lambda C: torch.ops.torch_chexp.stout_link(C, U.to(dtype)),
            Q @ U,
            (F.mH @ U[:3], force @ U[:3]),
        ),
        (lambda Q: ch.expm_su(Q) @ U.to(dtype), Q, (F.mH @ U[:3], force)),
    ]:
        for result, wanted in zip(value_and_gradient(function, x.to(dtype), G.to(dtype)), expected):
            assert (result[:3] - wanted).abs().max() < 100 * eps(dtype)
            assert result[-1].isnan().all()


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 4, 7])
def test_smearing_and_flow_at_every_norm(n, dtype, kernels):
    U = samples.group(2, 1, 2, 3, n=n)
    for size, rho in (1, torch.rand(3, 3, dtype=torch.float64)), (3, 3), (30, 30):
        result = ch.lattice.stout_smear(U.to(dtype), rho).to(U.dtype)
        close(result, plain_lattice.stout_smear(U, rho), 20 * eps(dtype) * size)
    result = ch.lattice.wilson_flow(U.to(dtype), 0.1, 1).to(U.dtype)
    close(result, plain_lattice.wilson_flow(U, 0.1, 1), 10 * eps(dtype))


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3])
def test_second_derivatives_in_a_whole_warp(n, dtype, kernels):
    U, S, G, dU, dS = samples.gaussian(5, 35, n, n, dtype=dtype)
    W = samples.group(35, n=n).to(dtype)

    def results(view):
        return (
            torch.ops.torch_chexp.expm_su_second_derivative(*map(view, (S, G, dS)), True),
            torch.ops.torch_chexp.near_polar_hessian(*map(view, (W, W, dU, G))),
            *torch.ops.torch_chexp.link_hessian(*map(view, (U, S, G, dU, dS)), True),
        )

    with native.forced("portable"):
        expected = results(torch.clone)
    for view in torch.clone, lambda x: x.mH.resolve_conj().contiguous().mH:
        for result, wanted in zip(results(view), expected):
            assert error(result, wanted) < 200 * eps(dtype)


def unaligned(x):
    """The same numbers at an address that is a multiple of only half an entry."""
    memory = x.new_empty(2 * x.numel() + 1, dtype=x.dtype.to_real()).untyped_storage()
    moved = x.new_empty(0).set_(memory[x.element_size() // 2 :], 0, x.shape)
    real_view(moved).copy_(real_view(x))
    return moved


def well_conditioned(f, count, n):
    """The powers of A are a good basis only if its eigenvalues surround zero."""
    return links(count, n) if f.name == "CayleyHamilton" else f.sample(count, n)


def layouts(x):
    yield x.repeat_interleave(2, 0)[::2]
    yield x.mT.contiguous().mT if x.ndim > 2 else x
    yield torch._neg_view(-x)
    yield x.conj().resolve_conj().conj()
    yield torch.stack([x, x], 1).unflatten(0, (1, -1))[0, :, 1]


@pytest.mark.parametrize("f", [f for f in FUNCTIONS if not f.composite], ids=lambda f: f.name)
@pytest.mark.parametrize("dtype", samples.REAL)
@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_every_way_of_loading(f, n, dtype, kernels):
    """A whole warp and a part of one, of dense matrices, of matrices apart, and of views."""
    staged = f.sample(1).ndim == 3 and n < 5 and "one_link" not in f.name
    x = well_conditioned(f, 35 if staged else 3, n)
    x = samples.in_precision(x, dtype)
    with native.forced("portable"):
        G = torch.randn_like(f.call(x))
        expected = value_and_gradient(f.call, x, G)
    dense = value_and_gradient(f.call, x, G)
    for result, wanted in zip(dense, expected):
        close(result, wanted, 2e-4 if dtype == torch.float32 else 1e-9)
    for view, gradient in zip(layouts(x), layouts(G)):
        for result, wanted in zip(value_and_gradient(f.call, view, gradient), dense):
            close(result, wanted, 0 if f.bitwise else 100 * eps(dtype))


@needs_executor
@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [3, 5])
def test_entries_need_not_be_aligned(n, dtype, kernels):
    A = samples.gaussian(33, n, n, dtype=dtype)
    assert unaligned(A).data_ptr() % A.element_size()
    assert torch.equal(ch.expm(unaligned(A)), ch.expm(A))


@pytest.mark.parametrize(
    "f", [f for f in FUNCTIONS if f.orders == math.inf and not f.composite], ids=lambda f: f.name
)
@pytest.mark.parametrize("n", [11, 16, 20])
def test_the_largest_teams(f, n, kernels):
    x = well_conditioned(f, 1, n)
    with native.forced("portable"):
        G = torch.randn_like(f.call(x))
        expected = value_and_gradient(f.call, x, G)
    for result, wanted in zip(value_and_gradient(f.call, x, G), expected):
        close(result, wanted, 1e-11)


def test_a_batch_that_outgrows_the_workspace(kernels, monkeypatch):
    S = samples.gaussian(150, 3, 3)
    expected = ch.one_link_mean(S)
    each = native.gpu.find(S.device, "one_link", S.dtype, 3).workspace_bytes
    monkeypatch.setattr(native.gpu, "_MAX_WORKSPACE_BYTES", 70 * each + 8)
    assert torch.equal(ch.one_link_mean(S), expected)


def counts_for_each(function, n, count):
    """Forward and backward, at the norm one."""
    A = samples.of_norm(samples.algebra(count, n=n), 1).requires_grad_()
    U = function(A)
    calls = (
        lambda: function(A.detach()),
        lambda: torch.autograd.grad(U, A, U.detach(), retain_graph=True),
    )
    calls[1]()  # the first use of a kernel tries it
    return [{key: x / count for key, x in device.executor.count(call)[0].items()} for call in calls]


@needs_executor
def test_su3_spends_little_on_addresses(kernels):
    for counts, instructions, size in zip(
        counts_for_each(ch.expm_su, 3, 64), (350, 550), (288, 528)
    ):
        assert counts["integer_or_control"] <= instructions
        assert counts["global_bytes"] == size and counts["local_bytes"] == 0


@needs_executor
@pytest.mark.parametrize("function", [ch.expm, ch.expm_su])
@pytest.mark.parametrize("n, most", [(6, 1), (16, 0.5)])
def test_teams_spend_little_on_addresses(function, n, most, kernels):
    for counts in counts_for_each(function, n, 3):
        assert counts["integer_or_control"] <= most * counts["arithmetic"]
