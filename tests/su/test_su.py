import math

import pytest
import references
import samples
import torch
from references import eps, error
from samples import assert_special_unitary
from torch.autograd import gradcheck, gradgradcheck

import torch_chexp as ch
from torch_chexp import su


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 4, 5, 6, 7, 10, 20])
@pytest.mark.parametrize("norm", [1e-6, 0.5, 1.4, 4 * math.pi, 300])
def test_expm_su_against_arb(n, norm, dtype, backend):
    X = samples.of_norm(samples.algebra(2 if n > 7 else 6, n=n), norm)
    M = (X + min(norm, 1) / n * (1j * samples.algebra(len(X), n=n) + 1j * torch.eye(n))).to(dtype)
    M.requires_grad_()
    G = torch.randn_like(M)
    value, gradient = references.exp_frechet(
        samples.traceless_antihermitian(M.detach().to(X.dtype)).mH, G
    )
    U, units = ch.expm_su(M), 4 * max(1, norm / 2)
    assert error(U, value.mH) < units * eps(dtype)
    assert_special_unitary(U.detach(), 1.5 * units)
    gradient_error = torch.autograd.grad(U, M, G)[0] - samples.traceless_antihermitian(gradient).to(
        M.device
    )
    assert gradient_error.norm() < units * eps(dtype) * G.norm()


@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_expm_su_of_a_hermitian_matrix_is_the_identity(n, backend):
    M = samples.gaussian(n, n)
    assert torch.equal(ch.expm_su(M + M.mH), torch.eye(n, dtype=M.dtype))


@pytest.mark.parametrize(
    "function", [ch.expm_su, su.project_group, su.project_algebra, su.to_vector]
)
@pytest.mark.parametrize("n", [2, 3, 7])
def test_derivatives_against_finite_differences(function, n, path):
    M = torch.stack(
        [2 * samples.gaussian(n, n), samples.group(n=n), torch.eye(n) + 0j]
    ).requires_grad_()
    assert gradcheck(function, M, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, M, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("dtype", [None, "complex128", torch.float64])
def test_generators_need_a_complex_dtype(dtype):
    with pytest.raises(RuntimeError, match=r"su\.generators: .*pass torch\.complex128"):
        su.generators(3, dtype=dtype)


def test_generators_are_pauli_and_gell_mann():
    pauli = torch.tensor(
        [[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]], dtype=torch.complex128
    )
    assert error(su.generators(2), 0.5j * pauli) < 1e-15
    gell_mann = torch.zeros(8, 3, 3, dtype=torch.complex128)
    gell_mann[:3, :2, :2], gell_mann[3:5, ::2, ::2], gell_mann[5:7, 1:, 1:] = (
        pauli,
        pauli[:2],
        pauli[:2],
    )
    gell_mann[7] = torch.diag(torch.tensor([1, 1, -2]).double()) / math.sqrt(3)
    assert error(su.generators(3), 0.5j * gell_mann) < 1e-15


@pytest.mark.parametrize("n", [1, 2, 3, 4, 9])
def test_components_in_the_basis(n, backend):
    T, v, M = su.generators(n), torch.randn(2, 5, n * n - 1).double(), samples.gaussian(5, n, n)
    torch.testing.assert_close(torch.einsum("aij,bji->ab", T, T), -torch.eye(n * n - 1).to(T) / 2)
    torch.testing.assert_close(su.to_matrix(v), torch.einsum("...a,aij->...ij", v + 0j, T))
    torch.testing.assert_close(su.to_vector(M), -2 * torch.einsum("aij,...ji->...a", T, M).real)
    torch.testing.assert_close(su.project_algebra(M), samples.traceless_antihermitian(M))


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 6, 20])
@pytest.mark.parametrize("condition", [1, 1e4])
def test_project_group_is_the_polar_factor(n, condition, dtype, backend):
    U = samples.group(20, n=n)
    H = samples.with_spectrum(torch.logspace(0, math.log10(condition), n).double().expand(20, n))
    for size in (1e-30, 1, 1e30):
        result = su.project_group(
            (U @ H * size * complex(math.cos(3 / n), math.sin(3 / n))).to(dtype)
        )
        assert error(result, U) < 10 * condition * eps(dtype)
        assert_special_unitary(result, 5)


def test_project_group_refuses_singular_input(backend):
    for M in (torch.zeros(3, 3), torch.ones(3, 3)):
        with pytest.raises(ValueError, match=r"project_group: .*singular"):
            su.project_group(M + 0j)
        assert su.project_group(M + 0j, check=False).isnan().all()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: su.generators(0), "generators: n is 0"),
        (lambda: su.generators(2.5), "generators: n is 2.5"),
        (lambda: su.to_matrix(torch.ones(7)), "to_matrix: .*N\\^2 - 1"),
        (lambda: su.to_vector(torch.ones(3, 3)), "to_vector: .*complex"),
        (lambda: su.random_group(n=2, dtype=torch.float32), "random_group: .*complex"),
        (lambda: su.random_algebra(2.5, n=2), "random_algebra: the batch is"),
        (lambda: ch.expm_su(torch.ones(3, 3)), "expm_su: .*complex"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        call()
