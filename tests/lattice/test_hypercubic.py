"""HEX and nHYP smearing."""

import math

import plain_paths
import pytest
import samples
import torch
from catalogue import close, real_view
from references import eps

import torch_chexp as ch
from torch_chexp import lattice

both = pytest.mark.parametrize("name", ["hex_smear", "nhyp_smear"])


def field(*sites, n=3, size=0.5):
    return torch.linalg.matrix_exp(size * samples.algebra(*sites, 4, n=n))


def value_and_gradients(function, U, alphas, G):
    inputs = [x.detach().requires_grad_() for x in (U, alphas)]
    value = function(*inputs)
    return value.detach(), *torch.autograd.grad(value, inputs, G.to(value))


@both
@pytest.mark.parametrize(
    "sites, n",
    [((2, 1, 1, 3), 2), ((1, 3, 1, 1), 3), ((1, 1, 2, 1), 4)]
    + [pytest.param((2, 3, 4, 2, 5), n, marks=pytest.mark.large) for n in (3, 5)],
)
def test_against_plain_torch(name, sites, n, backend):
    U = field(*sites, n=n) + samples.gaussian(*sites, 4, n, n) / 20
    alphas, G = torch.tensor([0.7, 0.5, 0.3], dtype=torch.float64), torch.randn_like(U)
    expected = value_and_gradients(getattr(plain_paths, name), U, alphas, G)
    for dtype in samples.COMPLEX:
        results = value_and_gradients(getattr(lattice, name), U.to(dtype), alphas, G)
        for result, wanted in zip(results, expected):
            close(result.to(wanted), wanted, 200 * eps(dtype))


@both
@pytest.mark.large
def test_defaults_steps_layouts_and_alphas_by_chain(name):
    smear, plain, U = getattr(lattice, name), getattr(plain_paths, name), field(3, 3, 3, 2, 4)
    close(smear(U, steps=2), plain(plain(U)))
    close(smear(U.movedim(-3, 1), link_dim=1), plain(U).movedim(-3, 1))
    alphas = torch.rand(3, 3, dtype=torch.float64) / 2
    close(smear(U, alphas), torch.stack([plain(*x) for x in zip(U, alphas)]))
    assert torch.equal(same := smear(U, steps=0), U) and same.data_ptr() != U.data_ptr()
    alpha = alphas[0, 0].clone().requires_grad_()
    close(
        *(torch.autograd.grad(f(U, (0.7, alpha, 0.2)).real.sum(), alpha)[0] for f in (smear, plain))
    )


@both
@pytest.mark.large
def test_gauge_covariance(name):
    smear, U, g = getattr(lattice, name), field(3, 2, 4, 3), samples.group(3, 2, 4, 3, n=3)
    close(smear(plain_paths.gauge_transform(U, g)), plain_paths.gauge_transform(smear(U), g))


@pytest.mark.large
def test_the_two_agree_to_first_order_in_a_weak_field():
    X, alphas = samples.algebra(3, 4, 3, 2, 4, n=3), (0.75, 0.6, 0.3)
    for size in 1e-3, 1e-5:
        U = torch.linalg.matrix_exp(size * X)
        V = lattice.hex_smear(U, alphas)
        assert (V - U).abs().max() > size
        assert (V - lattice.nhyp_smear(U, alphas)).abs().max() < 10 * size**2


@both
@pytest.mark.large
def test_a_link_sees_only_its_hypercubes(name):
    U = field(5, 5, 5, 5, n=2).requires_grad_()
    (slope,) = torch.autograd.grad(getattr(lattice, name)(U)[2, 2, 2, 2, 0, 0, 1].real, U)
    inside = torch.zeros(U.shape[:-2], dtype=torch.bool)
    for nu in range(4):
        # Both ends of a link lie in [2, 3] x [1, 3]^3.
        ranges = [slice(2 if mu == 0 else 1, 3 if mu == nu else 4) for mu in range(4)]
        inside[(*ranges, nu)] = True
    seen = slope.abs().amax((-2, -1)) > 0
    assert torch.equal(seen, inside)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 4])
def test_nhyp_on_a_cold_field_has_the_force_of_hex(n, dtype, backend):
    U = torch.eye(n, dtype=dtype).repeat(1, 2, 1, 3, 4, 1, 1)
    alphas, G = torch.tensor([0.75, 0.6, 0.3]), samples.algebra(1, 2, 1, 3, 4, n=n)
    value, force, in_alphas = value_and_gradients(lattice.nhyp_smear, U, alphas, G)
    close(value, U, 2 * eps(dtype))
    close(force, value_and_gradients(lattice.hex_smear, U, alphas, G)[1], 20 * eps(dtype))
    assert in_alphas.abs().max() < 100 * eps(dtype)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_the_unitary_factor_at_any_condition(n, dtype, backend):
    """M = L diag(values) R has the factor L R, whose derivative divides by sums of the values."""
    least = torch.logspace(0, math.log10(eps(dtype)) + 1.5, 12, dtype=torch.float64)
    spread = torch.rand(12, n, dtype=torch.float64) ** 3
    spread[:, 0], spread[::2, -1] = 1, 0
    scales = 10.0 ** torch.tensor([0, -15, 15], dtype=torch.float64).repeat(4)[:, None]
    values, (L, R) = least[:, None] ** spread * scales, samples.group(2, 12, n=n) * 1j**0.3
    M, G = (L * values[:, None] @ R).to(dtype).requires_grad_(), samples.gaussian(12, n, n)
    factor = torch.ops.torch_chexp.unitary_factor(M)
    change, sums = L.mH @ G @ R.mH, values[:, None] + values[..., None]
    gradient = L @ ((change - change.mH) / sums) @ R
    allowed = 20 * eps(dtype) * values.amax(-1) / values.amin(-1)
    for result, wanted in (
        (factor, L @ R),
        (torch.autograd.grad(factor, M, G.to(dtype))[0], gradient),
    ):
        error = torch.linalg.matrix_norm(result - wanted) / torch.linalg.matrix_norm(wanted)
        assert (error < allowed).all()
    assert (factor @ factor.mH - torch.eye(n)).abs().max() < 8 * eps(dtype)
    sizes = torch.tensor([math.nan, math.inf, 1][: 2 + (n > 1)])
    singular = torch.ones(n, n, dtype=dtype) * sizes[:, None, None]
    assert real_view(torch.ops.torch_chexp.unitary_factor(singular)).isnan().all()


@both
@pytest.mark.parametrize("n", [2, 4])
def test_an_open_boundary_stays_open(name, n, path):
    U, kept = field(1, 1, 2, 3, n=n), torch.ones(3, 4, 1, 1)
    kept[-1, 3] = 0

    def smear(U):
        return getattr(lattice, name)(U * kept)

    V = smear(U)
    close(V.mH @ V, (torch.eye(n) * kept).to(V).expand_as(V), 1e-14)
    E, h = samples.gaussian(*U.shape), 1e-5
    slope = (smear(U + h * E) - smear(U - h * E)) / (2 * h)
    close(torch.func.jvp(smear, (U,), (E,))[1], slope, 1e-7)
    if n == 2:
        force = torch.func.grad(lambda U: real_view(smear(U)).sin().sum())
        slope = (force(U + h * E) - force(U - h * E)) / (2 * h)
        close(torch.func.jvp(force, (U,), (E,))[1], slope, 1e-7)


@both
def test_bad_arguments(name):
    smear, U = getattr(lattice, name), field(1, 1, 1, 2)
    with pytest.raises(ch.DomainError, match=f"{name}: the field has d = 2"):
        smear(samples.group(2, 2, 2, n=2))
    for alphas in 0.5, (0.5, 0.5), torch.ones(3, 3):
        with pytest.raises(ch.DomainError, match=f"{name}: alphas has shape"):
            smear(U, alphas)
    with pytest.raises(TypeError, match="alphas must be real"):
        smear(U, (0.5j, 0.5, 0.5))
