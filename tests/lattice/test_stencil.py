"""Lattices of the shapes that take each way of dealing sites out to lanes, windows and threads."""

import plain_lattice
import pytest
import samples
import torch
from catalogue import close, real_view
from references import eps

from torch_chexp import lattice
from torch_chexp._runtime import native

large = pytest.mark.large
every_shape = pytest.mark.parametrize(
    "batch, extents",
    [
        ((), (1, 17)),  # lanes along one axis, in blocks that overlap
        ((), (7, 5)),
        ((), (4, 4, 2)),  # blocks of one site
        ((3,), (3, 1, 2, 3)),  # lanes past the end of the batch
        ((2, 3), (2, 5)),
        pytest.param((), (4, 6, 4, 8), marks=large),
        pytest.param((), (5, 3, 7, 3), marks=large),
        pytest.param((400,), (4, 4), marks=large),  # many tiles
        pytest.param((), (320, 64), marks=large),
        pytest.param((2,), (211, 9, 7), marks=large),
    ],
    ids=str,
)


def sample(batch, extents, dtype=torch.complex128):
    """Not unitary, so that nothing may rely on that."""
    return (samples.gaussian(*batch, *extents, len(extents), 2, 2) / 2).to(dtype)


def value_and_gradient(function, U):
    U = U.detach().requires_grad_()
    value = real_view(function(U))
    weights = torch.arange(value.numel()).reshape(value.shape).cos()
    return value.detach(), torch.autograd.grad(value, U, weights.to(value))[0]


CALLS = [
    lambda module, U: module.staples(U),
    lambda module, U: module.wilson_action(U, 2.0),
    lambda module, U: module.stout_smear(U, 0.05, 3),
    lambda module, U: module.wilson_flow(U, 0.03, 1),
    lambda module, U: module.energy_density(U),
]


@every_shape
def test_against_plain_torch(batch, extents, kernels):
    U = sample(batch, extents)
    for call in CALLS:
        expected = value_and_gradient(lambda U: call(plain_lattice, U), U)  # noqa: B023
        for given in U, U.to(torch.complex64):
            results = value_and_gradient(lambda U: call(lattice, U), given)  # noqa: B023
            for result, wanted in zip((call(lattice, given), *results), (expected[0], *expected)):
                close(real_view(result).double(), real_view(wanted), 50 * eps(given.dtype))


@pytest.mark.parametrize("n", [2, 3, 4])
def test_the_flow_has_a_gradient_in_each_step_size(n, backend):
    U, size = samples.group(2, 3, 2, 2, n=n), torch.tensor([0.1, 0.03], dtype=torch.float64)
    G, inputs = torch.randn_like(U), (U.requires_grad_(), size.requires_grad_())
    expected = torch.stack([plain_lattice.wilson_flow(*x, 2) for x in zip(U, size)])
    gradients = (
        torch.autograd.grad(V, inputs, G) for V in (lattice.wilson_flow(*inputs, 2), expected)
    )
    for result, wanted in zip(*gradients):
        close(result, wanted, 50 * eps(U.dtype))


@every_shape
@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_a_shifted_field_gives_the_same_bits_shifted(batch, extents, dtype, kernels):
    U, axes = sample(batch, extents, dtype), tuple(range(len(batch) + len(extents)))
    shifts = (1, 3, 2, 1, 5)[: len(axes)]
    for function in lattice.staples, lambda U: lattice.wilson_flow(U, 0.03, 1):
        assert torch.equal(function(U.roll(shifts, axes)), function(U).roll(shifts, axes))


@pytest.mark.parametrize("steps", [2, 3, 4])
@pytest.mark.parametrize("extents", [(4, 8), (5, 3)])
def test_steps_together_give_the_bits_of_steps_apart(extents, steps, kernels):
    V = U = samples.group(*extents, 2, n=3).to(torch.complex64)
    for _ in range(steps):
        V = lattice.stout_smear(V, 0.1)
    assert torch.equal(lattice.stout_smear(U, 0.1, steps), V)


@large
@every_shape
def test_the_same_bits_for_any_threads(batch, extents):
    U, before, results = sample(batch, extents), torch.get_num_threads(), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append([value_and_gradient(lambda U: call(lattice, U), U) for call in CALLS])  # noqa: B023
    torch.set_num_threads(before)
    for one, three in zip(*results):
        assert torch.equal(one[0], three[0]) and torch.equal(one[1], three[1])


@large
@pytest.mark.parametrize("extents", [(130, 66), (61, 5, 9)])
def test_views_of_large_fields(extents, kernels):
    U, link_dim = sample((), extents), -3 - len(extents)
    expected = lattice.stout_smear(U, 0.05, 2)
    for view in U.mH.contiguous().mH, U.transpose(0, 1).contiguous().transpose(0, 1):
        assert torch.equal(lattice.stout_smear(view, 0.05, 2), expected)
    moved = lattice.stout_smear(U.movedim(-3, 0).contiguous(), 0.05, 2, link_dim)
    assert torch.equal(moved.movedim(0, -3), expected)


def test_more_batch_axes_than_a_launch_has(kernels):
    U = sample((2, *[1] * 10, 2), (2, 3))
    for call in CALLS:
        close(call(lattice, U).flatten(0, 11), call(lattice, U.flatten(0, 11)), 1e-15)


@large
def test_the_force_of_a_twice_smeared_action_takes_six_fields(kernels):
    U = samples.group(8, 8, 4, 4, 4, n=3).requires_grad_()
    with torch.profiler.profile(profile_memory=True) as profile:
        torch.autograd.grad(lattice.wilson_action(lattice.stout_smear(U, 0.1, 2), 6.0), U)
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    assert 2 < torch.tensor(changes).cumsum(0).max() / U.nbytes + 1 < 6


@every_shape
def test_margins_leave_the_other_sites_as_they_are(batch, extents, kernels):
    U, d = sample(batch, extents), len(extents)
    weights = torch.ones((), dtype=torch.float64).expand(*batch, *extents, d, d)
    C, margins = torch.zeros_like(U), (0, 1, 1, 1, 1, 0, 0, 0)
    operands = native.in_order("staples", {"links": U, "weights": weights, "out_staples": C})
    native.run_on_lattice("staples", *operands, (d, native.Sites.ALL, 0, None, margins[: 2 * d]))
    inside = [slice(margins[2 * mu], extents[mu] - margins[2 * mu + 1]) for mu in range(d)]
    where = (..., *inside, *[slice(None)] * 3)
    assert torch.equal(C[where], lattice.staples(U)[where])
