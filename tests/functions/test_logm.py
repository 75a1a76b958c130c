import itertools
import math

import pytest
import references
import samples
import torch
from references import eps, error
from torch.autograd import gradcheck, gradgradcheck

import torch_chexp as ch


def least_norm(U):
    """The norm of the least logarithm, from the eigenvalues."""
    angles = torch.linalg.eigvals(U.to(torch.complex128)).angle().sort().values
    turns = (angles.sum(-1, keepdim=True) / (2 * math.pi)).round()
    rank = torch.arange(U.shape[-1])
    wraps = (rank < -turns).double() - (rank >= len(rank) - turns).double()
    return (angles + 2 * math.pi * wraps).norm(dim=-1)


def check_logarithm(U, dtype):
    U = U.to(dtype)
    A, n = ch.logm_su(U), U.shape[-1]
    tolerance = 50 * n * eps(dtype)
    assert torch.equal(A, -A.mH)
    assert A.diagonal(0, -2, -1).sum(-1).abs().max() < tolerance
    angles, V = torch.linalg.eigh(-1j * A.to(torch.complex128))
    assert (
        torch.linalg.matrix_norm((V * torch.exp(1j * angles)[..., None, :]) @ V.mH - U).max()
        < tolerance
    )
    assert (angles[..., -1] - angles[..., 0]).max() < 2 * math.pi + tolerance
    return A


def with_angles(angles):
    """The last angle completes the determinant."""
    return samples.with_spectrum(
        torch.exp(1j * torch.cat([angles, -angles.sum(-1, keepdim=True)], -1))
    )


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 6, 8, 13, 20, 32, 33])
def test_haar(n, dtype, backend):
    U = samples.group(max(4, 1200 // n**2), n=n)
    A = check_logarithm(U, dtype)
    assert (torch.linalg.matrix_norm(A) - least_norm(U)).abs().max() < 50 * n * eps(dtype)


@pytest.mark.slow
@pytest.mark.parametrize("n", range(2, 9))
def test_a_hundred_thousand_haar_samples(n):
    U = samples.group(100_000, n=n)
    for dtype in samples.COMPLEX:
        check_logarithm(U, dtype)


def hard_matrices(n):
    identity = torch.eye(n, dtype=torch.complex128)
    centre = torch.exp(2j * math.pi / n * torch.arange(n).double())[:, None, None] * identity
    yield centre
    for distance in (1e-15, 1e-12, 1e-8, 1e-5, 1e-2):
        noise = distance * torch.randn(3, 8, n - 1).double()
        yield centre[torch.randint(n, (8,))] @ with_angles(noise[0])
        yield with_angles(math.pi * torch.randint(2, (8, n - 1)).double() + noise[1])
        yield with_angles(torch.randn(8, 2).double()[:, torch.arange(n - 1) % 2] * 2 + noise[2])
    signs = 1 - 2 * torch.randint(2, (8, n - 1)).double()
    yield torch.diag_embed(torch.cat([signs, signs.prod(-1, keepdim=True)], -1)) + 0j
    orders = [torch.arange(n).roll(1), *(torch.randperm(n) for _ in range(12))]
    for real in (
        identity.real[torch.stack(orders)],
        torch.linalg.qr(torch.randn(12, n, n).double())[0],
    ):
        real[..., 0] *= real.det().sign()[:, None]
        yield real + 0j
    # Pairs of eigenvalues that the first stage of the Jacobi method cannot tell apart.
    mirrored = (torch.randn(8, n).double().repeat_interleave(2, -1) * (-1) ** torch.arange(2 * n))[
        :, : n - 1
    ]
    yield with_angles(mirrored * 2 - math.atan2(0.5646, 0.8253))


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 4, 6, 7, 12, 20])
def test_where_the_iteration_fails(n, dtype, backend):
    check_logarithm(torch.cat(list(hard_matrices(n))), dtype)


def test_ties_go_by_position(kernels):
    for diagonal, angles in [
        ([-1, -1], [1, -1]),
        ([-1, -1, 1], [1, -1, 0]),
        ([complex(-0.5, math.sqrt(0.75))] * 3, [2 / 3, 2 / 3, -4 / 3]),
    ]:
        A = ch.logm_su(torch.diag(torch.tensor(diagonal, dtype=torch.complex128)))
        assert (
            error(A, 1j * math.pi * torch.diag(torch.tensor(angles, dtype=torch.float64))) < 1e-15
        )


@pytest.mark.parametrize("n", [2, 3, 8])
@pytest.mark.parametrize("norm", [1e-100, 1e-12, 1e-6, 2e-4, 1e-3, 1e-2])
def test_relative_accuracy_near_the_identity(n, norm, backend):
    A = samples.of_norm(samples.algebra(5, n=n), norm)
    assert error(ch.logm_su(references.exp(A)), A) < 4 * eps(A.dtype)


@pytest.mark.parametrize("n", [2, 3, 6, 20])
@pytest.mark.parametrize("defect", [2e-7, 1e-5])
def test_links_with_a_defect(n, defect, backend):
    U = torch.cat([samples.group(20, n=n), next(hard_matrices(n))])
    A = ch.logm_su(U + defect * torch.randn_like(U))
    assert (ch.expm(A) - U).abs().max() < 5 * defect


def test_a_real_gauge_field(milc, backend):
    U = milc("l4448")
    assert error(ch.expm(ch.logm_su(U)), U) < 4e-7


@pytest.mark.parametrize(
    "factor, advice",
    [
        *[(factor, "su.project_group") for factor in (1.01, 1e200)],
        *[
            (phase, "boundary condition")
            for phase in (1j, -1, complex(math.cos(0.02), math.sin(0.02)))
        ],
        (0, "open boundary"),
    ],
)
def test_input_far_from_the_group(factor, advice, backend):
    U = samples.group(2, 5, n=3)
    expected = ch.logm_su(U)
    U[1, 2:4] *= factor
    with pytest.raises(ValueError, match=rf"logm_su: .*index \(1, 2\).*defect.*{advice}") as found:
        ch.logm_su(U)
    assert ("project_group" in str(found.value)) == ("project_group" in advice)
    A = ch.logm_su(U, check=False)
    assert A[1, 2:4].isnan().all()
    assert error(A[:, :2], expected[:, :2]) < 1e-14


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("defect", [0, 1e-8, 1e-4])
def test_derivatives_off_the_group_are_those_of_the_value(n, defect, backend):
    U = ch.expm_su(samples.gaussian(2, n, n) / 2) + defect * samples.gaussian(2, n, n)
    U.requires_grad_()
    strict = {"fast_mode": True, "atol": 1e-8, "rtol": 1e-7}
    assert torch.autograd.gradcheck(ch.logm_su, U, check_forward_ad=True, **strict)
    assert torch.autograd.gradgradcheck(ch.logm_su, U, **strict)


def test_the_check_works_under_transforms():
    U = samples.group(4, n=2)
    for function in (
        torch.vmap(ch.logm_su),
        torch.compile(ch.logm_su, backend="aot_eager", fullgraph=True),
    ):
        assert torch.equal(function(U), ch.logm_su(U))
        with pytest.raises(ValueError, match="project_group"):
            function(2 * U)


def test_real_input_is_refused():
    with pytest.raises(RuntimeError, match=r"logm_su: .*complex dtype"):
        ch.logm_su(torch.eye(3))


@pytest.mark.parametrize("n", [2, 3, 5, 9])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_derivative_inverts_that_of_the_exponential(n, dtype, backend):
    repeated = samples.with_spectrum(
        1j * torch.tensor([0.4] * (n - 1) + [-0.4 * (n - 1)], dtype=torch.float64)
    )
    A = torch.stack([0 * repeated, repeated, *samples.of_norm(samples.algebra(2, n=n), 3)])
    E = samples.algebra(4, n=n)
    U, dU = (x.to(A.device) for x in references.exp_frechet(A, E))
    normal = U @ (1j * samples.algebra(4, n=n) + (1 + 2j) * torch.eye(n))
    _, derivative = torch.func.jvp(ch.logm_su, (U.to(dtype),), ((dU + normal).to(dtype),))
    assert error(derivative, E) < 100 * eps(dtype)


@pytest.mark.parametrize("n, distance", list(itertools.product([2, 3, 4], [0, 2.5])))
def test_derivatives_against_finite_differences(n, distance, path):
    U = ch.expm(samples.of_norm(samples.algebra(2, n=n), distance)).requires_grad_()
    assert gradcheck(ch.logm_su, U, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(ch.logm_su, U, check_fwd_over_rev=True, fast_mode=True)
