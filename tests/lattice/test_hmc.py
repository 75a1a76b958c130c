import math

import pytest
import samples
import scipy.special
import torch
from catalogue import close

import torch_chexp as ch
from torch_chexp import lattice
from torch_chexp.lattice._sampling.hmc import integrate


def smeared_action(U):
    return lattice.wilson_action(lattice.stout_smear(U, 0.1), 3.0)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def test_reversibility():
    U, P = samples.group(2, 4, 4, 2, n=3), samples.algebra(2, 4, 4, 2, n=3)
    length = torch.tensor(1.0, dtype=torch.float64)
    gradient = torch.func.grad(lambda U: smeared_action(U).sum())
    there, momentum = integrate(U, P, gradient, length, 8)
    back, momentum = integrate(there, -momentum, gradient, length, 8)
    assert (there - U).norm() > 1
    close(back, U)
    close(-momentum, P)


def test_the_energy_error_falls_as_the_step_squared():
    U = samples.group(16, 4, 4, 2, n=3)
    coarse, fine = (
        lattice.hmc_step(U, smeared_action, steps=k, generator=seeded())[2].norm() for k in (16, 32)
    )
    assert 3.8 < coarse / fine < 4.2


def test_rejected_chains_keep_their_field():
    U = samples.group(40, 2, 2, 2, n=2)
    result, accepted, delta_h = lattice.hmc_step(
        U, lambda U: lattice.wilson_action(U, 30.0), steps=2
    )
    assert accepted.any() and not accepted.all() and accepted[delta_h <= 0].all()
    assert torch.equal((result == U).flatten(1).all(1), ~accepted)
    result, accepted, _ = lattice.hmc_step(U, lambda U: lattice.plaquette(U) * math.nan, steps=1)
    assert torch.equal(result, U) and not accepted.any()


@pytest.mark.parametrize("kept_part", [lambda U: U, lambda U: U.detach()[0].real])
def test_an_action_may_keep_its_argument(kept_part):
    U, kept = samples.group(2, 2, 4, 2, n=2), []

    def keeping(U):
        kept.append((kept_part(U), kept_part(U).clone()))
        return lattice.wilson_action(U, 30.0)

    def forgetting(U):
        return lattice.wilson_action(U, 30.0)

    results = [lattice.hmc_step(U, x, steps=2, generator=seeded()) for x in (keeping, forgetting)]
    assert len(kept) == 6 and all(torch.equal(*pair) for pair in kept)
    assert all(map(torch.equal, *results))


def test_an_action_may_keep_the_storage_of_its_argument():
    kept = []

    def action(U):
        kept.append((U.untyped_storage(), U.untyped_storage().tolist()))
        return lattice.wilson_action(U, 30.0)

    lattice.hmc_step(samples.group(2, 2, 2, n=2), action, steps=2)
    assert len(kept) == 6 and all(storage.tolist() == before for storage, before in kept)


def test_a_trajectory_reuses_its_links():
    U, addresses = samples.group(2, 4, 2, n=2), []

    def action(U):
        addresses.append(U.data_ptr())
        return lattice.wilson_action(U, 3.0)

    lattice.hmc_step(U, action, steps=3)
    assert len(set(addresses[1:-1])) == 1


def test_the_generator_decides_in_every_mode():
    U = samples.group(3, 2, 4, 2, n=2)
    expected = lattice.hmc_step(U, smeared_action, steps=3, generator=seeded())
    with torch.inference_mode():
        close(
            lattice.hmc_step(U.clone(), smeared_action, steps=3, generator=seeded())[0],
            expected[0],
            0,
        )
    moved = lattice.hmc_step(U.movedim(3, 1), lambda U: smeared_action(U.movedim(1, 3)), link_dim=1)
    assert moved[0].shape == (3, 2, 2, 4, 2, 2) and moved[2].abs().max() < 0.01


@pytest.mark.slow
def test_under_compile_and_vmap():
    U = samples.group(3, 2, 4, 2, n=2)

    def step(U):
        return lattice.hmc_step(U, smeared_action, length=0.1, steps=1)

    for function in (
        torch.compile(step, fullgraph=True, backend="aot_eager"),
        torch.vmap(step, randomness="different"),
    ):
        result, accepted, delta_h = function(U)
        assert accepted.all() and delta_h.abs().max() < 0.01 and (result - U).norm() > 0.1


def exact_plaquette(n, beta):
    """In two dimensions the plaquettes are independent, each with a one-link weight."""
    if n == 2:
        return scipy.special.iv(2, beta) / scipy.special.iv(1, beta)
    return ch.one_link_mean(beta / (2 * n) * torch.eye(n, dtype=torch.float64)).trace().item() / n


@pytest.mark.slow
@pytest.mark.parametrize("n, beta", [(2, 2.0), (3, 4.0)])
def test_two_dimensions_give_the_exact_plaquette(n, beta):
    U, history = samples.group(96, 6, 6, 2, n=n), []
    for _ in range(70):
        U, accepted, delta_h = lattice.hmc_step(
            U, lambda U: lattice.wilson_action(U, beta), length=2.0, steps=3
        )
        history.append(torch.stack([lattice.plaquette(U), (-delta_h).exp(), accepted.double()]))
    plaquette, weight, acceptance = torch.stack(history[20:]).mean(0)
    assert 0.5 < acceptance.mean() < 0.98
    for chains, exact in [(plaquette, exact_plaquette(n, beta)), (weight, 1)]:
        assert abs(chains.mean() - exact) < 4 * chains.std() / math.sqrt(len(chains))
