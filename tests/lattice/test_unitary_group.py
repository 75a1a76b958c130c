"""U(1) and U(N) fields."""

import math
from functools import partial

import plain_boundaries
import plain_lattice
import pytest
import samples
import scipy.linalg
import scipy.special
import torch
from catalogue import close
from plain_generative import basis

import torch_chexp as ch
from torch_chexp import lattice, su

U_N = {"group": "u"}
exp = torch.linalg.matrix_exp


def links(*shape, n):
    return samples.group(*shape, n=n) * torch.exp(6j * torch.rand(*shape, 1, 1).double())


def force(U, C):
    return (C @ U.mH - U @ C.mH) / 2


def flow(U, size, steps, staples=plain_lattice.staples):
    for _ in range(steps):
        forces = []
        for shares in [1 / 4], [-17 / 36, 8 / 9], [17 / 36, -8 / 9, 3 / 4]:
            forces.append(size * force(U, staples(U)))
            U = exp(sum(x * Z for x, Z in zip(shares, forces))) @ U
    return U


def assert_same_with_gradients(call, reference, U, tolerance=1e-9):
    inputs = U.requires_grad_(), torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    found, expected, G = call(*inputs), reference(*inputs), torch.randn_like(U)
    close(found, expected, tolerance)
    for pair in zip(*(torch.autograd.grad(x, inputs, G) for x in (found, expected))):
        close(*pair, 10 * tolerance)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_smearing_and_flow(n, path):
    U, w = links(2, 4, 3, 2, n=n), torch.rand(2, 4, 3, 1).double()
    assert_same_with_gradients(
        partial(lattice.stout_smear, **U_N),
        lambda U, rho: exp(rho * force(U, plain_lattice.staples(U))) @ U,
        U,
    )
    assert_same_with_gradients(
        partial(lattice.wilson_flow, steps=2, **U_N), partial(flow, steps=2), U
    )
    assert_same_with_gradients(
        partial(lattice.wilson_flow, steps=1, weights=w, **U_N),
        partial(flow, steps=1, staples=partial(plain_boundaries.staples, weights=w)),
        U,
    )
    close(ch.nn.StoutSmear(0.1, **U_N)(U), lattice.stout_smear(U, 0.1, **U_N))


@pytest.mark.parametrize("n, c1", [(1, 0.0), (2, -1 / 12)])
def test_the_adaptive_flow(n, c1):
    def staples(U):
        return torch.func.grad(lambda U: plain_boundaries.action(U, -n, c1).sum())(U)

    assert_same_with_gradients(
        partial(lattice.gradient_flow, c1=c1, tolerance=1e-8, **U_N),
        lambda U, time: flow(U, time / 16, 16, staples),
        links(4, 3, 2, n=n),
        1e-6,
    )


@pytest.mark.parametrize("shape", [(1, 16), (3, 2, 9), (2, 1, 5, 37), (150, 130)])
@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_rows_of_a_u1_field(shape, dtype, kernels):
    """In the first layout a CPU takes successive sites together, and in the second it cannot."""
    U = samples.gaussian(*shape, 2, 1, 1).to(dtype)
    beta, weights = torch.rand(shape[:-2]) + 1, torch.rand(*shape[:-2], 1, 1, 1)

    def results(U, k):
        action = lattice.wilson_action(U.requires_grad_(), beta, k)
        fields = torch.autograd.grad(action.sum(), U)[0], lattice.staples(U, k, weights=weights)
        return action, lattice.plaquette(U, k), *(x.movedim(k, -3) for x in fields)

    found = results(U, -3)
    close(found[0], plain_lattice.wilson_action(U, beta), 1e-5)
    close(found[3], plain_lattice.staples(U) * weights[..., None, None], 1e-6)
    for pair in zip(found, results(U.detach().movedim(-3, -5).contiguous(), -5)):
        close(*pair, 4 * torch.finfo(dtype).eps)


def test_small_phases_add_up_in_single_precision(backend):
    U = torch.ones(1, 1, dtype=torch.complex64)
    for _ in range(200):
        U = su.update(U, torch.full_like(U, 1e-6j), **U_N)
    assert U.angle().item() == pytest.approx(2e-4, rel=1e-4) and abs(U.abs() - 1) < 2e-7


@pytest.mark.parametrize("n", [1, 2, 3])
def test_random_matrices(n, path):
    count, options = 20000, {"n": n, "dtype": torch.complex128, **U_N}
    A, U = su.random_algebra(count, **options), su.random_group(count, **options)
    close(A, su.project_algebra(A, **U_N))
    components = -2 * torch.einsum("aij,bji->ab", basis(n, "u"), A).real
    assert (components @ components.T / count - torch.eye(n * n)).abs().max() < 0.05
    assert (U @ U.mH - torch.eye(n)).abs().max() < 1e-14
    det, trace = torch.linalg.det(U), U.diagonal(0, 1, 2).sum(1)
    assert max(x.mean().abs() for x in (det, det * det, trace, trace.abs() ** 2 - 1)) < 0.04


def exact_plaquette(n, beta):
    """In two dimensions, from Z = det I_{j - k}(beta / n) of one plaquette."""

    def log_z(x):
        rows = [[scipy.special.iv(j - k, x) for k in range(n)] for j in range(n)]
        return math.log(scipy.linalg.det(rows))

    return (log_z(beta / n + 1e-5) - log_z(beta / n - 1e-5)) / (2e-5 * n)


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4.5 * values.std() / len(values) ** 0.5


@pytest.mark.parametrize("n, beta", [(1, 0.0), (1, -1.0), (1, 2.0), (2, 5.0)])
def test_the_heatbath_samples_the_action(n, beta, path):
    U = su.random_group(64, 8, 8, 2, n=n, **U_N)
    for _ in range(15):
        U = lattice.heatbath(U, beta, overrelaxation=1, **({} if n == 1 else U_N))
    assert_mean(lattice.plaquette(U), exact_plaquette(n, beta))


def test_the_heatbath_at_weak_coupling():
    U = torch.ones(256, 4, 4, 2, 1, 1, dtype=torch.complex128)
    for _ in range(30):
        U = lattice.heatbath(U, 1e12, overrelaxation=1)
    angles = 2 * math.pi * lattice.topological_charge(U, per_site=True)
    assert_mean(angles.square().sum((1, 2)) * 1e12, 15)  # one for each free plaquette


@pytest.mark.large
@pytest.mark.parametrize("n, beta", [(1, 1.5), (2, 4.0)])
def test_hmc_samples_the_action(n, beta):
    U = su.random_group(64, 6, 6, 2, n=n, dtype=torch.complex128, **U_N)
    for _ in range(25):
        U, accepted, change = lattice.hmc_step(
            U, partial(lattice.wilson_action, beta=beta), length=1.5, steps=6, **U_N
        )
    assert accepted.double().mean() > 0.8
    assert_mean(lattice.plaquette(U), exact_plaquette(n, beta))
    assert_mean((-change).exp(), 1)


@pytest.mark.parametrize("charge", [-3, 0, 2])
def test_the_charge_of_a_constant_flux(charge, path):
    x, y = torch.meshgrid(torch.arange(4).double(), torch.arange(6).double(), indexing="ij")
    flux = 2 * math.pi * charge / 24
    U = torch.exp(1j * flux * torch.stack([-4 * y * (x == 3), x], -1))[..., None, None]
    U = lattice.gauge_transform(U, links(4, 6, n=1))
    assert lattice.topological_charge(U).item() == pytest.approx(charge, abs=1e-13)
    densities = lattice.topological_charge(U.movedim(2, 0), 0, boundary="open", per_site=True)
    torch.testing.assert_close(densities, ((y > 0) & (y < 5)).double() * charge / 24)
    U[0, 0, 0] = math.inf
    assert lattice.topological_charge(U).isnan()


@pytest.mark.parametrize(
    "call",
    [
        partial(lattice.stout_smear, rho=0.1),
        partial(lattice.wilson_flow, step_size=0.1, steps=1),
        partial(lattice.gradient_flow, time=0.1),
        partial(lattice.hmc_step, action=lattice.plaquette),
        su.project_algebra,
        lambda U, **group: su.update(U, U, **group),
        lambda U, **group: su.random_group(n=1, **group),
        lambda U, **group: su.random_algebra(n=1, **group),
        lambda U, **group: su.grad(lattice.plaquette, U, **group),
        lambda U, **group: su.odeint(lambda _, V: V, U, 0, 1, 1, **group),
    ],
)
@pytest.mark.filterwarnings("error")
def test_su1_names_the_keyword(call):
    U = links(2, 2, 2, n=1)
    with pytest.raises((ch.DomainError, UserWarning), match=r'N = 1 .*pass group="u"'):
        call(U)
    with pytest.raises(ch.DomainError, match="group is 'U1'"):
        call(U, group="U1")
    call(U, **U_N)
