"""su.eig, su.spectral_map and su.haar_log_density."""

import math

import pytest
import references
import samples
import torch
from catalogue import close, real_view
from references import eps
from torch.utils.checkpoint import checkpoint

import torch_chexp as ch


def clustered(n):
    """Links with two or all eigenvalues at every distance, also across the cut of the angles."""
    gaps = torch.tensor([0, *(10.0**-k for k in range(1, 16))], dtype=torch.float64)[:, None]
    steps = torch.arange(n, dtype=torch.float64)
    angles = torch.cat([gaps * steps, steps // 2 * 0.7 + gaps * steps])
    U = samples.with_spectrum(torch.exp(1j * (angles - angles.mean(-1, keepdim=True))))
    U[0] = torch.eye(n)
    return torch.cat([U, U[:16] * complex(math.cos(2 * math.pi / n), math.sin(2 * math.pi / n))])


@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_the_vectors_of_large_matrices_are_unitary(dtype, backend):
    V = ch.su.eig(samples.group(100, n=20).to(dtype))[1].to(torch.complex128)
    assert (V.mH @ V - torch.eye(20)).abs().max() < 10 * eps(dtype)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 7])
def test_eig_in_clusters(n, dtype, backend):
    cycle = torch.eye(n, dtype=dtype).roll(1, 0)[None]
    cycle[:, 0] *= (-1) ** (n - 1)
    U = torch.cat([clustered(n), samples.group(8, n=n), cycle]).to(dtype).requires_grad_()
    angles, V = ch.su.eig(U)
    assert torch.autograd.grad(angles, U, torch.randn_like(angles))[0].isfinite().all()
    assert angles.dtype == dtype.to_real() and (angles.diff() >= 0).all()
    angles, V, units = angles.double(), V.to(torch.complex128), 12 * n * eps(dtype)
    assert (V.mH @ V - torch.eye(n)).abs().max() < 10 * eps(dtype)
    assert (V * torch.exp(1j * angles)[:, None] @ V.mH - U).abs().max() < units
    assert angles.sum(-1).abs().max() < units
    assert (angles[:, -1] - angles[:, 0]).max() < 2 * math.pi + units
    condition = 1 / (1 - (angles[:, -1] - angles[:, 0]) / (2 * math.pi)).clamp(min=1e-4)
    difference = V * 1j * angles[:, None] @ V.mH - ch.logm_su(U)
    assert (difference.abs().amax((-2, -1)) < units * condition).all()


@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_angles_all_around_the_circle(dtype, kernels):
    first = torch.linspace(-math.pi, 0, 97, dtype=torch.float64)
    expected = torch.stack([first, -first], -1)
    angles = ch.su.eig(torch.diag_embed(torch.exp(1j * expected)).to(dtype))[0]
    assert (angles - expected).abs().max() <= 4 * eps(dtype)


def test_a_symmetric_function_of_repeated_angles(backend):
    U = clustered(3).requires_grad_()
    (gradient,) = torch.autograd.grad(ch.su.eig(U)[0].cos().sum(), U)
    expected = samples.traceless_antihermitian(U.mH) @ U
    assert (gradient - expected).abs().max() < 1e-13


def angle_map(angles, s=0.3):
    return angles + s * angles.sin() * angles.cos().mean(-1, keepdim=True)


def as_matrices(U, s=0.3):
    """The same map, without eigenvectors."""
    mean = U.diagonal(0, -2, -1).real.mean(-1)[..., None, None]
    return ch.expm(s * mean * (U - U.mH) / 2) @ U


def along_the_group(function, U, G):
    U = U.detach().requires_grad_()
    value = function(U)
    return value, samples.traceless_antihermitian(torch.autograd.grad(value, U, G)[0] @ U.mH)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_gradient_of_a_map_at_every_gap(n, dtype, path):
    U, G = clustered(n), samples.gaussian(48, n, n)
    value, expected = along_the_group(as_matrices, U, G)
    U, G, allowed = U.to(dtype), G.to(dtype), 10 * eps(dtype) ** (2 / 3)

    def function(U):
        return ch.su.spectral_map(U, angle_map)

    def plainly(U):
        return checkpoint(function, U, use_reentrant=False)

    by_transform = samples.traceless_antihermitian(torch.func.vjp(function, U)[1](G)[0] @ U.mH)
    result, gradient = along_the_group(function, U, G)
    assert references.error(result, value) < 10 * n * eps(dtype)
    assert references.error(gradient[0], expected[0]) < 4 * eps(dtype)
    for found in gradient, by_transform, along_the_group(plainly, U, G)[1]:
        assert references.error(found, expected) < allowed
    dU = samples.algebra(48, n=n).to(dtype) @ U
    tangents = (torch.func.jvp(f, (U,), (dU,))[1] for f in (function, as_matrices))
    assert references.error(*tangents) < allowed


def test_a_force_at_a_cold_start_has_a_gradient_in_the_parameters():
    U, G = torch.eye(3, dtype=torch.complex128).requires_grad_(), samples.algebra(n=3)
    s = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    results = []
    for value in ch.su.spectral_map(U, lambda a: angle_map(a, s)), as_matrices(U, s):
        (force,) = torch.autograd.grad(value, U, G, create_graph=True)
        results += torch.autograd.grad(force, s, G)
    close(*results)


@pytest.mark.slow
def test_compiled_and_exported_maps_at_a_cold_start():
    class Layer(torch.nn.Module):
        def forward(self, U):
            return ch.su.spectral_map(U, angle_map)

    U, G = clustered(3)[:3], samples.gaussian(3, 3, 3)
    expected = along_the_group(as_matrices, U, G)[1]
    compiled = torch.compile(Layer(), fullgraph=True, backend="aot_eager")
    for function in compiled, torch.export.export(Layer(), (U,), strict=False).module():
        close(along_the_group(function, U, G)[1], expected, 1e-10)


def test_maps_of_every_kind():
    U, weights = samples.group(3, n=3).requires_grad_(), torch.tensor([1.0, 0.5, 0.2]).double()
    calls = []

    def by_rank(angles):
        calls.append(angles)
        return angles.mul_(weights)

    ch.su.spectral_map(U, by_rank).real.sum().backward()
    assert len(calls) == 1
    assert torch.autograd.gradcheck(lambda U: ch.su.spectral_map(U, by_rank), U, fast_mode=True)
    close(ch.su.spectral_map(U, torch.zeros_like), torch.eye(3, dtype=U.dtype).expand(3, 3, 3))
    cold, G = clustered(3), samples.gaussian(48, 3, 3)
    coarse = along_the_group(
        lambda U: ch.su.spectral_map(U, lambda a: angle_map(a.float())), cold, G
    )
    assert references.error(coarse[1], along_the_group(as_matrices, cold, G)[1]) < 2e-4


def with_a_further_result(U, s=0.3):
    def f(angles):
        return angle_map(angles, s), (angles.cos().sum(-1), s * angles.sin().sum(-1))

    value, (real, imaginary) = ch.su.spectral_map(U, f, has_aux=True)
    return value * torch.complex(real, imaginary)[..., None, None]


@pytest.mark.parametrize(
    "mode", ["eager", *(pytest.param(x, marks=pytest.mark.slow) for x in ("compile", "export"))]
)
def test_a_further_result_of_the_map_has_derivatives(mode):
    class Layer(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.s = torch.nn.Parameter(torch.tensor(0.3, dtype=torch.float64))

        def forward(self, U):
            return with_a_further_result(U, self.s)

    U = torch.cat([clustered(3)[:1], samples.group(3, n=3)])
    G, layer = torch.randn_like(U), Layer()
    if mode == "compile":
        layer = torch.compile(layer, fullgraph=True, backend="aot_eager")
    elif mode == "export":
        layer = torch.export.export(layer, (U,), strict=False).module()
    (s,) = layer.parameters()

    def plainly(U):
        trace = U.diagonal(0, -2, -1).sum(-1)[..., None, None]
        return as_matrices(U, s) * torch.complex(trace.real, s * trace.imag)

    for found, expected in zip(along_the_group(layer, U, G), along_the_group(plainly, U, G)):
        close(found, expected, 1e-10)
    close(*(torch.autograd.grad(f(U), s, G)[0] for f in (layer, plainly)))


def test_a_map_that_splits_repeated_angles_has_no_gradient():
    U = torch.eye(2, dtype=torch.complex128).requires_grad_()
    result = ch.su.spectral_map(U, lambda a: a + torch.tensor([-0.1, 0.1]))
    assert torch.autograd.grad(real_view(result).sum(), U)[0].isnan().all()


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda U: ch.su.eig(2 * U), ch.DomainError, "su.eig: .*not in SU"),
        (lambda U: ch.su.eig(U.real), RuntimeError, "su.eig: .*complex"),
        (lambda U: ch.su.spectral_map(1j * U, abs), ch.DomainError, "su.spectral_map: .*not in SU"),
        (lambda U: ch.su.spectral_map(U, U), TypeError, "su.spectral_map: f is"),
        (lambda U: ch.su.spectral_map(U, lambda a: (a, a)), TypeError, "map: f returned"),
        (lambda U: ch.su.spectral_map(U, lambda a: a[0]), RuntimeError, "map: f returned"),
        (lambda U: ch.su.spectral_map(U, lambda a: 1j * a), RuntimeError, "map: f returned"),
        (lambda U: ch.su.spectral_map(U[:2], abs, has_aux=True), TypeError, "map: .* no pair"),
        (ch.su.haar_log_density, RuntimeError, "su.haar_log_density: .*real"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(samples.group(3, n=3))


def test_without_the_check_a_bad_matrix_gives_nan(backend):
    U = samples.group(3, n=3) * torch.tensor([1, 0, 1j])[:, None, None]
    for result in *ch.su.eig(U, check=False), ch.su.spectral_map(U, abs, check=False):
        assert result[0].isfinite().all() and result[1:].isnan().all()


@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_haar_density_integrates_to_the_order_of_the_weyl_group(n):
    """A grid of 8 points is exact for a trigonometric polynomial of its degree."""
    grid = torch.cartesian_prod(*[torch.arange(8).double() * math.pi / 4] * n).reshape(-1, n)
    assert ch.su.haar_log_density(grid).exp().mean().item() == pytest.approx(
        math.factorial(n), 1e-14
    )


@pytest.mark.parametrize("dtype", samples.REAL)
@pytest.mark.parametrize("n", [2, 3, 4, 16])
def test_the_haar_density_against_the_vandermonde_determinant(n, dtype, backend):
    spread = (torch.arange(n) + torch.rand(9, n) / 2) * (2 * math.pi / n)
    angles = (spread + 2 * math.pi * torch.randint(-1, 2, (9, n))).to(dtype).mT.contiguous().mT
    wide, g = angles.double().clone().requires_grad_(), torch.randn(9, dtype=dtype)
    expected = 2 * torch.linalg.slogdet(torch.exp(1j * wide[..., None] * torch.arange(n)))[1]
    result = ch.su.haar_log_density(angles.requires_grad_())
    assert (result - expected).abs().max() < 20 * n * n * eps(dtype)
    gradients = torch.autograd.grad(result, angles, g)[0], torch.autograd.grad(expected, wide, g)[0]
    assert (gradients[0] - gradients[1]).abs().max() < 100 * n * n * eps(dtype)


def test_the_haar_density_of_angles_that_are_not_finite(backend):
    angles = torch.tensor([[0, 0, math.nan], [math.inf, 1, 2], [0, 1, 2]])
    assert ch.su.haar_log_density(angles).isnan().tolist() == [True, True, False]


def test_the_haar_density_of_close_angles(backend):
    angles = torch.tensor([[0, 1e-200], [1, 1]], dtype=torch.float64)
    assert ch.su.haar_log_density(angles).tolist() == pytest.approx(
        [2 * math.log(1e-200), -math.inf]
    )
