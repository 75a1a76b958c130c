"""With check=False a trajectory waits for the host three times, and all ranks raise together."""

import itertools

import counting
import pytest
import samples
import torch
from ranks import Spread, messages, run_on_ranks

import torch_chexp as ch
from torch_chexp import lattice

pytestmark = pytest.mark.slow


def smeared_action(U, rho=0.1, steps=1):
    return lattice.wilson_action(lattice.stout_smear(U, rho, steps), 2.0)


def flowed_action(U):
    return lattice.wilson_action(lattice.gradient_flow(U, 0.02, tolerance=1e-2), 2.0)


def trajectory(U, action, steps=2, **options):
    options = {"generator": torch.Generator().manual_seed(3), "check": False} | options
    return lattice.hmc_step(U, action, steps=steps, length=0.3, **options)


def compare(U, spread, action, **options):
    for k, pair in enumerate(zip(trajectory(spread(U), action, **options), trajectory(U, action))):
        spread.assert_close(*pair, k, 0 if pair[1].dtype == torch.bool else 1e-10)


def check_waits():
    U, spread = samples.group(10, 4, 2, n=2), Spread((2,), (0,))
    rho, compiled = torch.tensor(0.1).double(), torch.compile(smeared_action, backend="aot_eager")
    trajectory(spread(U), compiled)
    for action in smeared_action, lambda U: smeared_action(U, rho), compiled:
        with counting.waits_in(counts := counting.Counts()), messages() as log:
            trajectory(spread(U), action, 20)
        assert counts.waits == 3
        # One for each of the action's 42 values, and a few that do not grow with the steps.
        assert sum(kind == "all_reduce" for kind, _ in log) <= 42 + 30
    with counting.waits_in(counts := counting.Counts()):
        trajectory(spread(U), smeared_action, 20, check=True)
    assert counts.waits > 42  # so the count would show them


def failing(calls, place, action=smeared_action):
    """It raises in the call that `calls` has for this rank."""
    count, fatal = itertools.count(), calls.get(torch.distributed.get_rank())

    def of(U):
        is_fatal = next(count) == fatal

        def passing(here):
            if is_fatal and here == place:
                raise TypeError("no action here")

        passing("before")
        V = lattice.stout_smear(U, 0.1)
        passing("between")
        if V.requires_grad:
            V.register_hook(lambda _: passing("backward"))
        value = action(V)
        passing("after")
        return value

    return of


def compare_failures(U, spread, *all_calls):
    for calls, place in itertools.product(all_calls, ("before", "between", "backward", "after")):
        if place != "backward" or {*calls.values()} - {0, 5}:  # those two are values
            with pytest.raises(TypeError, match="no action here"):
                trajectory(spread(U), failing(calls, place))
    compare(U, spread, smeared_action)


def check_failures_on_two():
    U, spread = samples.group(2, 10, 4, 2, n=2), Spread((2,), (1,))
    alone = [{rank: call} for call, rank in enumerate((1, 0, 1, 0, 1, 0))]
    compare_failures(U, spread, *alone, {0: 0, 1: 0}, {0: 0, 1: 1}, {0: 3, 1: 1}, {0: 2, 1: 2})
    compare_failures(U, Spread((2,), (0,)), *alone)
    # Its steps depend on the links, so that it votes as with check=True.
    compare(U, spread, flowed_action)
    for call, place in itertools.product((0, 2), ("before", "between", "after")):
        with pytest.raises(TypeError, match="no action here"):
            trajectory(spread(U), failing({1: call}, place, flowed_action))


def check_failures_on_four():
    # The second and third have empty blocks, which send less than the others.
    for shape, axes in ((10, 6), (0, 1)), ((1, 10, 4), (0, 1)), ((1, 6), (0, 1)), ((10, 2), (0, 0)):
        U, spread = samples.group(*shape, 2, n=2), Spread((2, 2), axes)
        compare_failures(U, spread, {3: 0}, {0: 1, 1: 1}, {0: 0, 2: 3})


def check_differences():
    U, spread = samples.group(10, 4, 2, n=2), Spread((2,), (0,))
    rank = torch.distributed.get_rank()

    def later_beta(U):
        return lattice.wilson_action(lattice.stout_smear(U, 0.1), torch.tensor(2.0 + rank))

    for action, options, error, message in [
        (lambda U: smeared_action(U, 0.1, 1 + rank), {}, ch.DomainError, "steps differs"),
        (later_beta, {}, ch.DomainError, "wilson_action: beta differs"),
        ((smeared_action, lattice.plaquette)[rank], {}, ch.DomainError, "another call"),
        (lambda U: [smeared_action(U), 1.0][rank], {}, ch.DomainError, "returned 1.0"),
        (smeared_action, {"generator": rank or None}, TypeError, "generator is 1"),
        (smeared_action, {"check": bool(rank)}, ch.DomainError, "check differs"),
    ]:
        with pytest.raises(error, match=message):
            trajectory(spread(U), action, **options)
        spread.assert_close(lattice.plaquette(spread(U)), lattice.plaquette(U), message)


def check_the_cause_is_raised():
    U, spread = samples.group(10, 4, 2, n=2), Spread((2,), (0,))
    cause, rank = TypeError("the cause"), torch.distributed.get_rank()
    for check in False, False, True:  # with the same object each time
        count = itertools.count()

        def action(U, count=count):
            if next(count) == 2 and rank == 0:
                raise cause
            if not lattice.path_products(U, [[(0, 1), (1, 1)]]).to_local().detach().all():
                raise RuntimeError("a consequence of the zeros")
            return lattice.plaquette(U)

        with pytest.raises(TypeError, match="the cause"):
            trajectory(spread(U), action, check=check)


def test_two_ranks():
    run_on_ranks(
        2, [check_waits, check_the_cause_is_raised, check_failures_on_two, check_differences]
    )


@pytest.mark.thorough
def test_four_ranks():
    run_on_ranks(4, [check_failures_on_four])
