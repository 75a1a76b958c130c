"""Only halos travel between the ranks of a split lattice, while those compute."""

from unittest import mock

import pytest
import samples
import torch
from ranks import Spread, messages, run_on_ranks

from torch_chexp import lattice
from torch_chexp._runtime import native, torch_internals

pytestmark = [pytest.mark.slow, pytest.mark.thorough]


def check_bytes_sent():
    U, spread = samples.group(16, 12, 2, n=2), Spread((2, 2), (0, 1))
    site, field = U[0, 0].numel() * 16, spread(U).requires_grad_()
    with messages() as log:
        lattice.wilson_action(lattice.stout_smear(field, 0.1, 2), 6.0).backward()
    # Each smearing step sends halos in both passes, and the action once.
    halo = (8 + 2) * (6 + 2) - 8 * 6
    assert sum(size for kind, size in log if kind == "all_to_all_single") == 5 * halo * site
    with messages() as log:
        lattice.polyakov_loop(field, 0)
    assert [size for kind, size in log if kind != "all_reduce"] == [6 * site // 2]
    with messages() as log:
        spread(U.real).full_tensor()
    assert log[0][0] == "all_gather_into_tensor"  # so the log would show one


def check_halos_travel_while_the_interior_is_computed():
    U, spread, events = samples.group(12, 10, 2, n=2), Spread((2, 2), (0, 1)), []

    def spy(module, name, event):
        def call(*args, real=getattr(module, name)):  # noqa: B008
            events.append(event(*args))
            return real(*args)

        return mock.patch.object(module, name, call)

    def flow_and_gradient(U):
        V = lattice.wilson_flow(U.requires_grad_(), 0.1, 1)
        return V.detach(), *torch.autograd.grad(V, U, V.detach())

    # Each stage has an exchange for each direction, and so has each of those in backward.
    for call, exchanges in [
        (lambda U: (lattice.stout_smear(U, 0.1, 2),), 2 * 2),
        (lambda U: (lattice.wilson_action(U, 2.0),), 2),
        (lambda U: (lattice.plaquette(U), lattice.energy_density(U)), 2 * 2),
        (flow_and_gradient, 2 * (3 + 6)),
    ]:
        expected = call(U.clone())
        with (
            spy(torch_internals, "collective", lambda name, *_: "S" * ("all_to_all" in name)),
            spy(native, "run_on_lattice", lambda *_: "k"),
            spy(torch_internals, "completed", lambda _: "W"),
        ):
            found = call(spread(U))
        assert events.count("S") == "".join(events).count("SkW") == exchanges, "".join(events)
        events.clear()
        for pair in zip(found, expected):
            spread.assert_close(*pair, exchanges)


def test_four_ranks():
    run_on_ranks(4, [check_bytes_sent, check_halos_travel_while_the_interior_is_computed])
