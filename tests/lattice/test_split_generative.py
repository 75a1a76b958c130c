"""Loop potentials, equations on the group and U(N) on several ranks."""

import pytest
import samples
import torch
from ranks import Spread, run_on_ranks
from test_split import LOOPS, PATHS, WEIGHT, compare

import torch_chexp as ch
from torch_chexp import lattice

pytestmark = pytest.mark.slow


def loop_potential(U, s, k):
    """The second loop winds around the lattice, and the third uses its links twice."""
    loops = [LOOPS[0], [(0, -U.shape[-U.shape[k] - 2 - (k == -3)])], LOOPS[0] * 2]
    weight = (s * WEIGHT[:, 0]).to(U.dtype.to_real())
    return lattice.loop_potential(U, loops, lambda W: (W.real @ weight).tanh().sum(-1), k)


def continuous_flow(U, s, k):
    def f(t, V):
        Z = ch.su.grad(lambda V: lattice.wilson_action(V, s * t, k), V, create_graph=True)
        return Z, lattice.plaquette(V, k)

    return ch.su.odeint(f, U, 0, 2, 2, adjoint=True, parameters=s)


CALLS = {
    "loop_potential": loop_potential,
    "continuous_flow": continuous_flow,
    "path_sums": lambda U, s, k: lattice.path_products(U, PATHS, k, weight=s * WEIGHT[:2]),
    "stout_u": lambda U, s, k: lattice.stout_smear(U, s, 2, k, group="u"),
    "flow_u": lambda U, s, k: lattice.wilson_flow(U, s, 1, k, group="u"),
    "adaptive_u": lambda U, s, k: lattice.gradient_flow(
        U, s / 16, tolerance=1, link_dim=k, group="u"
    ),
}


def check_generative_models():
    U = samples.group(2, 6, 4, 2, n=2)
    compare(CALLS, U, Spread((2,), (1,)), orders=1)
    compare(CALLS, U.movedim(-3, 1), Spread((2,), (0,)), 1, orders=1)
    U, spread = ch.su.random_group(2, 6, 4, 2, n=1, dtype=U.dtype, group="u"), Spread((2,), (1,))

    def chain(U):
        options = {"generator": torch.Generator().manual_seed(1), "group": "u"}
        V = lattice.heatbath(U, 2.0, **options)
        V = lattice.hmc_step(V, lattice.plaquette, steps=2, **options)[0]
        return V, lattice.topological_charge(V, boundary="open")

    for pair in zip(chain(spread(U)), chain(U)):
        spread.assert_close(*pair, "U(1)", 1e-10)


def test_two_ranks():
    run_on_ranks(2, [check_generative_models])
