import os
import subprocess
import sys

import pytest
import references
import samples
import torch
from recording import allocations
from references import eps, error
from torch.autograd import gradcheck, gradgradcheck

import torch_chexp as ch


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.complex32])
@pytest.mark.filterwarnings("ignore:ComplexHalf")
def test_half_precision_is_rounded_once(dtype, path):
    A = samples.gaussian(9, 3, 3, dtype=torch.complex64 if dtype.is_complex else torch.float32).to(
        dtype
    )
    A.requires_grad_()
    value, derivative = ch.expm_frechet(A, A)
    (gradient,) = torch.autograd.grad(ch.expm(A), A, A)
    assert value.dtype == derivative.dtype == gradient.dtype == dtype
    assert error(value, references.exp(A.detach().to(torch.complex128))) < eps(dtype) / 1.9


@pytest.mark.parametrize("shape", [(0, 3, 3), (2, 0, 4, 4), (0, 0), (5, 0, 0), (1, 1), (0, 40, 40)])
def test_degenerate_shapes(shape, path):
    A = torch.zeros(shape, requires_grad=True)
    (gradient,) = torch.autograd.grad(ch.expm(A).square().sum(), A, create_graph=True)
    (second,) = torch.autograd.grad(gradient.sum(), A)
    assert ch.expm(A).shape == gradient.shape == second.shape == shape


def test_frechet_broadcasts_and_promotes(path):
    A, E = samples.gaussian(2, 1, 3, 3, dtype=torch.float32), samples.gaussian(4, 3, 3)
    value, derivative = ch.expm_frechet(A, E)
    expected = references.exp_frechet(*torch.broadcast_tensors(A.to(E.dtype), E))
    assert error(value, expected[0][:, :1]) < 1e-14
    assert error(derivative, expected[1]) < 1e-14


@pytest.mark.parametrize(
    "bad",
    [
        torch.ones(2, 3),
        torch.ones(3),
        torch.ones(()),
        torch.ones(2, 2, dtype=torch.int64),
        torch.ones(2, 2, dtype=torch.bool),
        torch.eye(2).to_sparse(),
        [[1.0]],
    ],
)
def test_bad_input_raises_what_torch_raises(bad):
    with pytest.raises(Exception) as theirs:
        torch.linalg.matrix_exp(bad)
    with pytest.raises(theirs.type, match=r"^expm: .*; "):
        ch.expm(bad)


def test_frechet_refuses_shapes_that_do_not_fit():
    for shape in [(2, 2), (1, 1), (4, 3, 3)]:
        with pytest.raises(RuntimeError, match="expm_frechet: A has shape"):
            ch.expm_frechet(torch.ones(5, 3, 3), torch.ones(shape))


def test_operators_guard_their_memory():
    A = torch.ones(4, 3, 3)
    with pytest.raises(RuntimeError, match="do not fit"):
        torch.ops.torch_chexp.expm_derivative(A, torch.ones(4, 5), A, False)


@pytest.mark.parametrize("n", [2, 5, 12, 40])
@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_huge_entries_return_and_spare_their_neighbours(n, dtype, path):
    A = samples.gaussian(3, n, n, dtype=dtype)
    expected = ch.expm(A)
    A[1] = A[1].sgn() * torch.finfo(dtype).max
    assert error(ch.expm(A)[::2], expected[::2]) < 50 * eps(dtype)


def test_offsets_beyond_32_bits(kernels):
    if kernels == "cuda":
        pytest.skip("would commit 8 GiB of device memory")
    A = torch.empty(2**31 + 4).as_strided((2, 2, 2), (2**31, 2, 1))  # only two pages are touched
    A.copy_(torch.randn(2, 2, 2))
    assert error(ch.expm(A), references.exp(A)) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("n, norm", [(1, 1), (2, 0), (3, 1), (3, 20), (7, 3)])
def test_derivatives_against_finite_differences(n, norm, dtype, path):
    A, E = samples.of_norm(samples.gaussian(2, 2, n, n, dtype=dtype), 1)
    A = (A * norm - norm / 2 * torch.eye(n)).requires_grad_()
    options = {"fast_mode": True}
    assert gradcheck(ch.expm, A, check_forward_ad=True, check_batched_grad=True, **options)
    assert gradgradcheck(ch.expm, A, check_fwd_over_rev=True, **options)
    assert gradgradcheck(
        ch.expm_frechet, (A, E.requires_grad_()), check_fwd_over_rev=True, **options
    )


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
def test_second_derivative_at_zero(size, path):
    A, (E, F) = torch.zeros(3, 3).double(), torch.randn(2, 3, 3).double()
    second = torch.func.jvp(lambda A: ch.expm_frechet(A, size * E)[1], (A,), (F,))[1]
    assert error(second, size * (E @ F + F @ E) / 2) < 4 * eps(A.dtype)


@pytest.mark.parametrize("n", [2, 3, 8])
def test_memory(n):
    A, G = 20 * samples.algebra(2, 100, n=n)
    assert allocations(lambda: ch.expm(A.mT)).clamp(min=0).sum() == A.nbytes
    A.requires_grad_()
    peak = allocations(lambda: torch.autograd.grad(ch.expm(A), A, G)).cumsum(0).max()
    assert 2 * A.nbytes <= peak < 3 * A.nbytes


def test_backward_uses_the_stored_coefficients():
    A, E = samples.of_norm(samples.algebra(2, n=3), 1)
    cache = torch.ops.torch_chexp.expm_forward(A)[1]
    r = torch.zeros(3, 3, dtype=A.dtype)
    i, j = torch.tril_indices(3, 3)
    r[i, j] = r[j, i] = cache
    powers = torch.stack([torch.linalg.matrix_power(A, k) for k in range(3)])
    expected = references.exp_frechet(A, E)[1]
    assert error(torch.einsum("ij,iab,bc,jcd->ad", r, powers, E, powers), expected) < 1e-15
    assert (
        error(torch.ops.torch_chexp.expm_derivative(A, 2 * cache, E, False), 2 * expected) < 1e-15
    )


def test_target_can_be_forced():
    def run(target):
        program = "import torch_chexp; print(torch_chexp.build_info()['cpu_target'])"
        environment = {**os.environ, "TORCH_CHEXP_CPU_TARGET": target}
        return subprocess.run(
            [sys.executable, "-c", program], env=environment, capture_output=True, text=True
        )

    assert set(ch.build_info()) == {"version", "cpu_targets", "cpu_target", "cuda_architectures"}
    assert run("baseline").stdout == "baseline\n"
    assert "choose from baseline" in run("abacus").stderr
