"""Open boundaries, weights, flow histories and gauge fixing on several ranks."""

import warnings
from functools import partial
from itertools import product

import pytest
import samples
import torch
from plain_gauges import violation
from ranks import Spread, run_on_ranks
from test_split import compare, derivatives

import torch_chexp as ch
from torch_chexp import lattice
from torch_chexp._runtime import native

pytestmark = pytest.mark.slow

OPEN = {"boundary": "open"}
CALLS = {
    "plaquette": lambda U, s, k: lattice.plaquette(U, k, **OPEN),
    "wilson_action": partial(lattice.wilson_action, **OPEN),
    "gauge_action": lambda U, s, k: lattice.gauge_action(U, 3 * s, -s, k, **OPEN),
    "energy_density": lambda U, s, k: lattice.energy_density(U, k, **OPEN),
    "by_site": lambda U, s, k: lattice.energy_density(U, k, per_site=True),
    "wilson_flow": lambda U, s, k: lattice.wilson_flow(U, s, 2, k, **OPEN),
    "gradient_flow": lambda U, s, k: lattice.gradient_flow(
        U, 0.008, c1=-s, tolerance=1, link_dim=k, **OPEN
    ),
    "flow_history": lambda U, s, k: lattice.flow_history(U, [s / 8, s / 4], link_dim=k, **OPEN)[0],
}


def compare_all(U, spread, link_dim=-3):
    compare(CALLS, U, spread, link_dim, orders=1)
    weights = torch.rand(lattice.loop_traces(U, [[]], link_dim).shape, dtype=torch.float64)
    for call in (
        lambda U, w, k: lattice.staples(U, k, weights=w),
        lambda U, w, k: lattice.wilson_action(U, 2, k, weights=w),
        lambda U, w, k: lattice.wilson_flow(U, 0.1, 1, k, weights=w),
        lambda U, w, k: lattice.gradient_flow(U, 0.008, tolerance=1, link_dim=k, weights=w),
    ):
        expected = derivatives(call, U, weights, link_dim, orders=1)
        for given in weights, spread(weights):
            found = derivatives(call, spread(U), given, link_dim, spread, orders=1)
            for k, pair in enumerate(zip(found, expected, strict=True)):
                spread.assert_close(*pair, k)

    def sweep(U):
        options = {"generator": torch.Generator().manual_seed(1), "link_dim": link_dim, **OPEN}
        V = lattice.heatbath(U, 2.0, overrelaxation=1, weights=weights, **options)
        action = partial(lattice.wilson_action, beta=2.0, link_dim=link_dim, **OPEN)
        return lattice.hmc_step(V, action, length=0.1, steps=2, **options)[0]

    spread.assert_close(sweep(spread(U)), sweep(U), "chain", 1e-10)


def whole(x):
    return torch.view_as_complex(torch.view_as_real(x).full_tensor())


def check_fixing(spread):
    U = torch.linalg.matrix_exp(0.2 * samples.algebra(2, 5, 4, 6, 3, n=2))
    for gauge, logarithmic in ("landau", False), ("coulomb", False), ("coulomb", True):
        V, g = lattice.fix_gauge(spread(U), gauge, logarithmic=logarithmic)
        assert V.placements == g.placements == spread.placements
        assert violation(whole(V), gauge, logarithmic).max() <= 1e-14
        spread.assert_close(V, lattice.gauge_transform(U, whole(g)), gauge)
    with pytest.raises(ch.DomainError, match="after 2 steps slice"):
        lattice.fix_gauge(spread(U), "coulomb", max_steps=2)


def check_a_file(path):
    U = samples.group(2, 2, 2, 6, 4, n=3)
    for kind, axis in product(["periodic", "open"], [2, 3]):
        spread = Spread((2,), (axis,))
        U[:, :, : 1 + (kind == "open"), -1, 3] = 0
        ch.io.save(path, spread(U), format="nersc")
        with warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always")
            ch.io.load(path, mesh=spread.mesh, placements=spread.placements)
        assert any('boundary="open"' in str(x.message) for x in given) == (kind == "open")


def check_on_two():
    compare_all(samples.group(2, 2, 4, 10, n=2), Spread((2,), (3,)), -5)
    with native.forced("portable"):
        check_fixing(Spread((2,), (1,)))
    check_fixing(Spread((2,), (3,)))


def check_on_four():
    compare_all(samples.group(6, 6, 2, n=2), Spread((2, 2), (0, 1)))
    # The last rank has no slice.
    compare_all(samples.group(2, 6, 2, n=2), Spread((4,), (1,)))
    for sizes, axes in ((2, 2), (1, 3)), ((4,), (3,)), ((4,), (1,)), ((2, 2), (0, 2)):
        check_fixing(Spread(sizes, axes))


def test_two_ranks(tmp_path):
    run_on_ranks(2, [check_on_two, partial(check_a_file, tmp_path / "field")])


@pytest.mark.thorough
def test_four_ranks():
    run_on_ranks(4, [check_on_four])
