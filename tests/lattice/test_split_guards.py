"""All ranks of a split lattice raise and warn together, and name sites of the whole lattice."""

import re
import warnings

import pytest
import samples
import torch
from ranks import Spread, run_on_ranks
from torch.distributed.tensor import DTensor

import torch_chexp as ch
from torch_chexp import lattice

pytestmark = pytest.mark.slow


def check_errors():
    U, spread = samples.group(12, 4, 2, n=2), Spread((2,), (0,))
    field, rank = spread(U), torch.distributed.get_rank()
    bad = U.clone()
    bad[9, 0, 1] *= 30  # beyond the first rank's halo
    paths = [[], [(1, -1)], [(0, 2), (1, -2)]]
    weights = torch.linspace(-1, 1, 32, dtype=torch.float64).view(2, 4, 4)

    def failing_action(U):
        if rank:
            raise TypeError("no action here")
        return lattice.plaquette(U)

    layout = {"shape": U.shape, "stride": U.contiguous().stride()}
    miscut = DTensor.from_local(U[: 6 + rank], spread.mesh, spread.placements, **layout)
    unequal = DTensor.from_local(U[: 6 + rank], spread.mesh, spread.placements)
    for call, error, message in [
        (lambda: lattice.stout_smear(field, 0.1, 1 - 2 * rank), ch.DomainError, "steps differs"),
        (lambda: lattice.stout_smear(field, 0.1, -1), ch.DomainError, "at least 0"),
        (lambda: lattice.stout_smear(field, torch.tensor(rank / 9)), ch.DomainError, "rho differs"),
        (lambda: lattice.plaquette(field, [-3, "x"][rank]), ch.DomainError, "link_dim differs"),
        (lambda: lattice.path_products(field, paths[rank:]), ch.DomainError, "paths differs"),
        (lambda: lattice.bilinear(field, field, weights[rank]), ch.DomainError, "weight differs"),
        (lambda: (lattice.plaquette, lattice.staples)[rank](field), ch.DomainError, "another call"),
        (lambda: lattice.plaquette(miscut), ch.DomainError, "as torch.chunk does"),
        (lambda: lattice.plaquette(unequal), ch.DomainError, "U"),
        (lambda: lattice.heatbath(spread(bad), 2.0), ch.DomainError, "neither unitary nor zero"),
        (lambda: lattice.heatbath(field, 2, generator=rank or None), TypeError, "generator is 1"),
        (lambda: lattice.hmc_step(spread(bad), lattice.plaquette), ch.DomainError, "neither"),
        (lambda: lattice.hmc_step(field, failing_action), TypeError, "no action here"),
        (lambda: lattice.stout_coupling_inverse(spread(bad), 0.2, 0, 1), ch.DomainError, "unique"),
    ]:
        with pytest.raises(error, match=message):
            call()
        spread.assert_close(lattice.plaquette(field), lattice.plaquette(U), message)


def compare_indices_of_errors(spread, link_dim=-3):
    good = samples.group(3, 10, 6, 2, n=2).movedim(-3, link_dim)
    for share in 0, 0.6, 0.99:
        U, index = good.clone(), tuple(int(share * extent) for extent in good.shape[:-2])
        U[index] *= 2
        for call in (
            lambda U: lattice.heatbath(U, 2.0, link_dim=link_dim),
            lambda U: lattice.hmc_step(
                U, lambda V: lattice.plaquette(V, link_dim), link_dim=link_dim
            ),
        ):
            for field in spread(U), U:
                with pytest.raises(ch.DomainError, match=re.escape(f"index {index} is neither")):
                    call(field)


def check_indices_on_two():
    for axis in 0, 1, 2, None:
        compare_indices_of_errors(Spread((2,), (axis,)))
    compare_indices_of_errors(Spread((2,), (3,)), 1)


def check_indices_on_four():
    for sizes, axes in ((2, 2), (0, 1)), ((2, 2), (1, 1)), ((4,), (0,)), ((4,), (2,)):
        compare_indices_of_errors(Spread(sizes, axes))
    compare_indices_of_errors(Spread((2, 2), (3, 2)), -5)


def check_all_ranks_warn_together():
    U, spread = samples.group(10, 4, 2, n=2), Spread((2,), (0,))
    for parity in 0, 1:
        rho = torch.zeros(10, 4, dtype=torch.float64)
        rho[7, 2] = 0.6  # in the second block, which starts at an odd site
        for given in rho, spread(rho):
            with warnings.catch_warnings(record=True) as found:
                warnings.simplefilter("always")
                lattice.stout_coupling(spread(U), given, 0, parity)
            assert sum("need not be invertible" in str(x.message) for x in found) == parity
    with pytest.raises(ch.DomainError, match="check differs"):
        lattice.stout_coupling(spread(U), rho, 0, 0, check=torch.distributed.get_rank() == 0)


def test_two_ranks():
    run_on_ranks(2, [check_errors, check_indices_on_two, check_all_ranks_warn_together])


@pytest.mark.thorough
def test_four_ranks():
    run_on_ranks(4, [check_indices_on_four])
