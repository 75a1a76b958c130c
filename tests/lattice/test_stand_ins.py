"""Each tuned kernel gives what its formula gives on the kernel that interprets programs."""

import pytest
import samples
import torch
from catalogue import close, real_view
from recording import Recorder

from torch_chexp.lattice._actions import loops, staples, wilson
from torch_chexp.lattice._fields import Lattice
from torch_chexp.lattice._observables import clover
from torch_chexp.lattice._smearing import stout


def square_of_clover(dual):
    def formula(U, _):
        return clover._square_of(clover._clover(U), int(dual)).real[..., 0]

    return lambda U, _: clover._square(U, dual), formula


# Of the links, and a weight for each plane.
PAIRS = {
    "staples": (staples.staple_sums, lambda U, w: staples._staples(U, w.flatten())),
    "plaquette_deficit": (
        lambda U, _: wilson._deficit(U),
        lambda U, _: loops.plaquette_deficits(U).real[..., 0],
    ),
    "stout_step": (stout._step, lambda U, w: stout._formula(U, w.flatten())),
    "clover_square": square_of_clover(dual=False),
    "clover_square of the dual": square_of_clover(dual=True),
}


@pytest.mark.parametrize("link_dim", [-3, -7])
@pytest.mark.parametrize("name", PAIRS)
def test_values_and_gradients(name, link_dim, kernels):
    U = samples.group(3, 2, 1, 3, 4, n=2) + samples.gaussian(3, 2, 1, 3, 4, 2, 2) / 8
    inputs = U.movedim(-3, link_dim).requires_grad_(), torch.rand(4, 4).double().requires_grad_()

    def results(function):
        with Recorder() as recorder:
            found = function(Lattice("test", inputs[0], link_dim).links, inputs[1])
        value = real_view(getattr(found, "tensor", found))
        gradients = torch.autograd.grad(value.sin().sum(), inputs, materialize_grads=True)
        return " ".join(str(operator) for operator, _ in recorder.calls), value, *gradients

    (tuned, *found), (programmed, *expected) = map(results, PAIRS[name])
    assert name.split()[0] in tuned and "path_sums" not in tuned and "path_sums" in programmed
    for x, y in zip(found, expected):
        close(x, y, 1e-13)
