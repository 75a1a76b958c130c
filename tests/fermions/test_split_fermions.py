"""Fermions on several ranks give what one process gives."""

import pytest
import samples
import torch
from lattice.test_split import derivatives
from ranks import Spread, messages, run_on_ranks
from torch.distributed.tensor import Shard

import torch_chexp as ch
from torch_chexp import fermions, lattice
from torch_chexp._runtime import native
from torch_chexp.fermions import WilsonDirac
from torch_chexp.fermions._solver import refinement

pytestmark = pytest.mark.slow


def dirac(U, s, link_dim):
    d = U.shape[link_dim]
    phases = [1j, -1, 1, -1][:d]
    return WilsonDirac(U, 2 + s, 8 * s if d == 4 else 0, phases=phases, link_dim=link_dim)


def spinor(U, link_dim):
    return U.movedim(link_dim, -3).sum(U.ndim - 1)  # an older DTensor cannot select


def applied(U, s, k):
    D, psi = dirac(U, s, k), spinor(U, k)
    return D(psi), D.adjoint(psi), fermions.hopping(U, psi, link_dim=k)


def solved(U, s, k):
    D, psi = dirac(U, s, k), spinor(U, k)
    return D.solve(psi), D.action(psi)


def preconditioned(U, s, k):
    D = dirac(U, s, k)
    return D.solve(spinor(U, k), preconditioner=D.adjoint)


def site_term(U, s, k):
    return fermions.clover_term(U, s, 1 + s, exponential=True, link_dim=k)


def compare(calls, U, spread, link_dim=-3, orders=1):
    s = torch.tensor(0.1, dtype=torch.float64)
    for call in calls:
        expected = derivatives(call, U, s, link_dim, orders=orders)
        with messages() as log:
            found = derivatives(call, spread(U), s, link_dim, spread, orders)
        assert {kind for kind, _ in log} <= {"all_to_all_single", "all_reduce"}
        assert len(found) == len(expected) > 2
        for k, pair in enumerate(zip(found, expected)):
            spread.assert_close(*pair, (call.__name__, k), 1e-10)


def check_functions():
    compare(
        [applied, solved, preconditioned],
        samples.group(2, 6, 8, 2, n=2),
        Spread((2,), (1,)),
        orders=2,
    )
    compare([applied, solved], samples.group(2, 2, 8, n=2), Spread((2,), (2,)), link_dim=-5)
    compare([applied, solved], samples.group(3, 2, 2, 2, n=2), Spread((2,), (0,)))
    # An odd cut of the last direction, or an odd extent, leaves no checkerboard.
    compare([solved], samples.group(2, 6, 2, n=2), Spread((2,), (1,)))
    with native.forced("portable"):
        compare([solved], samples.group(10, 2, 2, n=2), Spread((2,), (0,)))
    refinement._LEAST_ENTRIES_TO_MIX = 0
    compare([applied, solved, site_term], samples.group(2, 2, 6, 2, 4, n=2), Spread((2,), (2,)))


def check_spinors_that_are_spread_in_another_way():
    U, b = samples.group(6, 4, 2, n=2), samples.gaussian(2, 6, 4, 2, 2)
    by_site, by_source = Spread((2,), (1,)), Spread((2,), (0,))
    expected = WilsonDirac(U.requires_grad_(), 1.0).solve(b)
    (gradient,) = torch.autograd.grad(expected, U, b)
    for V, given in (U, by_site(b)), (U, by_source(b)), (by_source(U).requires_grad_(), b):
        x, info = WilsonDirac(V, 1.0).solve(given, return_info=True)
        by_site.assert_close(x, expected, "solution", 1e-10)
        assert info.steps.shape == (2,)
        (found,) = torch.autograd.grad(x, V, by_site(b, x.placements))
        by_site.assert_close(found, gradient, "gradient", 1e-10)


def check_a_trajectory():
    U, spread, results = samples.group(6, 4, 2, n=2), Spread((2,), (0,)), []
    for V, check in (U, True), (spread(U), True), (spread(U), False):
        torch.manual_seed(1)
        phi = WilsonDirac(V, 0.5).pseudofermion()

        def action(V, phi=phi):
            return WilsonDirac(lattice.stout_smear(V, 0.1), 0.5).action(phi)

        results.append((phi, *lattice.hmc_step(V, action, steps=2, check=check)[::2]))
    assert results[1][0].placements == (Shard(0),)
    for found in results[1:]:
        for pair in zip(found, results[0]):
            spread.assert_close(*pair, "trajectory", 1e-8)


def check_that_all_ranks_raise():
    U, b = map(Spread((2,), (0,)), (samples.group(6, 4, 2, n=2), samples.gaussian(6, 4, 2, 2)))
    D, rank = WilsonDirac(U, 0.5), torch.distributed.get_rank()
    with pytest.raises(ch.DomainError, match="did not converge"):
        D.solve(b, max_steps=1)
    with pytest.raises(ch.DomainError, match="tolerance differs"):
        D.solve(b, tolerance=0.1 / (1 + rank))
    with pytest.raises((RuntimeError, ZeroDivisionError), match="division"):
        D.solve(b, preconditioner=lambda r: r * (1 / rank))
    with pytest.raises(ch.DomainError, match="singular"):
        WilsonDirac(U, -2).solve(b)
    with pytest.raises(ch.DomainError, match="mass is a DTensor and U is not"):
        WilsonDirac(samples.group(2, 2, 2, 2, n=2), Spread((2,), (0,))(torch.ones(2)))


def check_on_four():
    compare([applied, solved], samples.group(6, 8, 2, n=2), Spread((2, 2), (0, 1)))
    # The last rank has no sites, or no lattices.
    compare([applied, solved], samples.group(6, 2, 2, n=2), Spread((4,), (0,)))
    compare([applied, solved], samples.group(1, 4, 2, 2, n=2), Spread((2, 2), (0, 1)))


def test_two_ranks():
    checks = [check_functions, check_spinors_that_are_spread_in_another_way]
    run_on_ranks(2, [*checks, check_a_trajectory, check_that_all_ranks_raise])


@pytest.mark.thorough
def test_four_ranks():
    run_on_ranks(4, [check_on_four])
