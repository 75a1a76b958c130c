"""Arguments that could be misread, fields off the group, and long runs in single precision."""

import warnings

import pytest
import samples
import torch
from catalogue import close

import torch_chexp as ch
from torch_chexp import lattice

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def warm(*shape, n=3, spread=0.3):
    return torch.linalg.matrix_exp(spread * samples.algebra(*shape, n=n))


def trajectory(U, **options):
    generator = torch.Generator(U.device).manual_seed(1)
    return lattice.hmc_step(
        U, lambda V: lattice.wilson_action(V, 4.0), steps=8, generator=generator, **options
    )


def with_last_slice_times(U, factor):
    U = U.clone()
    U[..., -1, -1, :, :] *= factor
    return U


def test_one_length_for_each_chain():
    U, lengths = warm(3, 4, 4, 2), torch.tensor([0.5, 1, 1.5], dtype=torch.float64)
    for given in lengths, lengths.tolist(), lengths.reshape(3, 1, 1, 1, 1, 1):
        V, _, delta_h = trajectory(U, length=given)
        for k, length in enumerate(lengths.tolist()):
            alone = trajectory(U, length=length)
            close(V[k], alone[0][k])
            close(delta_h[k], alone[2][k], 1e-8)


@pytest.mark.parametrize("bad", [torch.ones(3), torch.ones(3, 3), 1j, "1", None])
def test_other_lengths_are_refused(bad):
    with pytest.raises((TypeError, ch.DomainError), match=r"hmc_step: length"):
        trajectory(warm(2, 4, 4, 2), length=bad)


def test_tensors_in_a_list_keep_their_gradients():
    U, a = warm(2, 4, 4, 2), torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    for function, listed in [
        (lambda rho: lattice.plaquette(lattice.stout_smear(U, rho)), [[0, a], [a, 0]]),
        (lambda beta: lattice.wilson_action(U, beta), [a, a]),
        (lambda size: lattice.plaquette(lattice.wilson_flow(U, size, 1)), (a, a)),
    ]:
        close(*(torch.autograd.grad(function(x).sum(), a)[0] for x in (listed, a)))


@pytest.mark.parametrize("link_dim", [-3, -5])
def test_a_rho_with_two_readings(link_dim):
    U, rho = samples.group(2, 2, 2, 2, n=3), torch.rand(2, 2, 2, dtype=torch.float64) / 4

    def log_det(U, rho):
        return lattice.stout_coupling(U, rho, 0, 0, link_dim)[1]

    with pytest.warns(UserWarning, match="stout_coupling: rho is read as"):
        by_site = log_det(U, rho)
    close(by_site, torch.stack([log_det(*each) for each in zip(U, rho)]))
    close(log_det(U, rho.unsqueeze(link_dim + 2)), by_site)
    close(log_det(U, rho[None]), torch.stack([log_det(V, rho) for V in U]))
    close(log_det(U, torch.full_like(rho, 0.1)), log_det(U, 0.1))


@pytest.mark.parametrize("n, factor", [(2, -1), (3, -1), (3, 1j), (4, 0.6 + 0.8j)])
def test_hmc_keeps_signs_and_phases(n, factor, path):
    U = warm(2, 4, 4, 2, n=n)
    V, accepted, delta_h = trajectory(U)
    signed = trajectory(with_last_slice_times(U, factor))
    assert accepted.any()
    close(signed[0], with_last_slice_times(V, factor))
    assert (signed[2] - delta_h).abs().max() < 1e-11


def test_hmc_keeps_zero_links(path):
    U = with_last_slice_times(warm(4, 4, 4, 2), 0)
    V, accepted, delta_h = trajectory(U)
    assert accepted.any() and delta_h.abs().max() < 1 and not torch.equal(U, V)
    assert torch.equal(V == 0, U == 0)


def test_hmc_refuses_other_links(path):
    U = warm(2, 4, 4, 2)
    U[1, 2, 3, 0] *= 1.2
    with pytest.raises(ch.DomainError, match=r"hmc_step: .*\(1, 2, 3, 0\) is neither unitary"):
        trajectory(U)
    assert trajectory(U, check=False)[2].isnan().tolist() == [False, True]


@pytest.mark.parametrize(
    "call",
    [
        lambda U: lattice.stout_smear(U, 0.1),
        lambda U: lattice.wilson_flow(U, 0.01, 1),
        lambda U: lattice.stout_coupling(U, 0.1, 0, 0),
        lambda U: lattice.stout_coupling_inverse(U, 0.1, 0, 0),
        lattice.energy_density,
        lattice.topological_charge,
        trajectory,
    ],
)
def test_u1_fields_are_refused(call):
    with pytest.raises(ch.DomainError, match=r"lattice\.\w+: N = 1 .*not U\(1\)"):
        call(torch.exp(1j * torch.randn(2, 2, 2, 2, 4, 1, 1)))


def test_hmc_with_a_module_made_in_inference_mode():
    U = warm(4, 4, 2)

    def delta_h():
        layer = ch.nn.StoutSmear()
        torch.manual_seed(0)
        return lattice.hmc_step(U, lambda V: lattice.wilson_action(layer(V), 3.0), steps=4)[2]

    with torch.inference_mode():
        found = delta_h()
    close(found.clone(), delta_h(), 1e-9)


STEPS = {
    "stout": lambda U: lattice.stout_smear(U, 0.01),
    "flow": lambda U: lattice.wilson_flow(U, 0.01, 1),
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("steps", [2, pytest.param(300, marks=pytest.mark.large)])
def test_single_precision_stays_on_the_group(name, n, steps, path):
    start = with_last_slice_times(warm(3, 3, 2, n=n), -1)
    start[0, 0, 0] = 0
    U, exact = (start * (1 + 4e-6 + 3e-6j)).to(torch.complex64), start
    for _ in range(steps):
        U, exact = STEPS[name](U), STEPS[name](exact)
    U = U.to(torch.complex128)
    assert (U.mH @ U - start.mH @ start).abs().max() < 1e-6
    assert (U.det() - start.det()).abs().max() < 2e-6
    assert (U - exact).abs().max() < 2e-5


@pytest.mark.parametrize("name", STEPS)
def test_links_that_are_not_unitary_are_left_so(name, path):
    U = 1.001 * warm(3, 3, 2)
    close(STEPS[name](U.to(torch.complex64)), STEPS[name](U).to(torch.complex64), 1e-6)


@pytest.mark.parametrize("d, limit", [(2, 0.314), (4, 0.157)])
@pytest.mark.parametrize("form", [float, torch.tensor])
def test_an_unstable_flow_warns(d, limit, form):
    U = warm(*[2] * d, d, spread=1e-3)

    def growth(size):
        V = lattice.wilson_flow(U, form(size), 30)
        return lattice.wilson_action(V, 1.0) / lattice.wilson_action(U, 1.0)

    assert growth(0.99 * limit) < 1
    with pytest.warns(UserWarning, match=f"wilson_flow: step_size exceeds {limit}"):
        assert growth(1.03 * limit) > 1


def test_a_coupling_that_may_not_be_invertible_warns():
    U = warm(2, 2, 2, 3)
    lattice.stout_coupling(U, -0.249, 0, 0)
    with pytest.warns(UserWarning, match="stout_coupling: .*1 / 4"):
        lattice.stout_coupling(U, -0.251, 0, 0)


@pytest.mark.slow
def test_compiled_code_warns_too():
    def function(U, size):
        return lattice.stout_coupling(lattice.wilson_flow(U, size, 1), 0.6, 0, 0)

    torch.compiler.reset()
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        torch.compile(function, fullgraph=True, backend="aot_eager")(warm(2, 2, 2), torch.ones(()))
    functions = {str(warning.message).partition(":")[0] for warning in found}
    assert functions >= {"lattice.wilson_flow", "lattice.stout_coupling"}


@pytest.mark.large
@pytest.mark.parametrize("dtype, tolerance", [(torch.complex128, 1e-9), (torch.complex64, 3e-3)])
@pytest.mark.parametrize("rho", [0.165, 0.1666, -0.1666])
@pytest.mark.parametrize("spread", [0, 0.01, 0.1, 1])
def test_the_inverse_takes_every_rho_within_the_bound(spread, rho, dtype, tolerance, path):
    U = warm(2, 2, 2, 2, 4, spread=spread).to(dtype)
    V, _ = lattice.stout_coupling(U, rho, 0, 0)
    close(lattice.stout_coupling_inverse(V, rho, 0, 0)[0], U, tolerance)
