import decimal

import plain_lattice
import pytest
import samples
import torch
from catalogue import close, real_view
from references import eps
from torch.autograd import gradcheck, gradgradcheck

import torch_chexp as ch
from torch_chexp import lattice


def field(*extents, n=3, batch=()):
    return samples.group(*batch, *extents, len(extents), n=n)


# Two printed values differ in their last digit from what the stated conventions give in double
# precision. test_clover_against_plain_torch confirms these with a second program.
IN_DOUBLE_PRECISION = {"2.08881": "2.08880", "0.000886915": "0.000886918"}


def assert_digits(value, printed):
    half_unit = 0.5 * 10.0 ** decimal.Decimal(printed).as_tuple().exponent
    assert abs(value.item() - float(IN_DOUBLE_PRECISION.get(printed, printed))) <= half_unit


def test_milc_flow(milc, backend):
    U = milc("l4448")
    assert_digits(lattice.plaquette(U), "0.569056")
    for steps, energy, charge in [
        (0, "2.08881", "0.0955429"),
        (5, "0.278088", "0.00570391"),
        (4, "0.0989867", "0.000886915"),
    ]:
        U = lattice.wilson_flow(U, 0.1, steps)
        assert_digits(lattice.energy_density(U), energy)
        assert_digits(lattice.topological_charge(U), charge)


def test_clover_against_plain_torch(milc):
    U = milc("l4448")
    assert_digits(plain_lattice.energy_density(U), "2.08881")
    assert_digits(
        plain_lattice.topological_charge(plain_lattice.wilson_flow(U, 0.1, 9)), "0.000886915"
    )


@pytest.mark.parametrize("name", ["energy_density", "topological_charge"])
def test_clover_on_a_random_field(name, path):
    U = (field(3, 2, 4, 3) + 0.1 * samples.gaussian(3, 2, 4, 3, 4, 3, 3)).requires_grad_()
    results = [getattr(module, name)(U) for module in (lattice, plain_lattice)]
    close(*results)
    close(*(torch.autograd.grad(3 * y, U)[0] for y in results))


def test_milc_smearing(milc, backend):
    for steps, printed in enumerate(["2.973028", "2.975931", "2.977070"]):
        assert_digits(
            3 * lattice.plaquette(lattice.stout_smear(milc("instanton"), 0.15, steps)), printed
        )


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize(
    "extents, n",
    [
        ((1, 1), 3),
        ((2, 1), 2),
        ((5, 7), 3),
        ((3, 2), 10),
        ((2, 3, 1), 4),
        ((3, 3, 2), 5),
        ((2, 1, 3, 5), 3),
        ((2, 2, 1, 2), 7),
    ],
)
def test_against_plain_torch(extents, n, dtype, backend):
    d = len(extents)
    # Not unitary, so that nothing may rely on that.
    U = (field(*extents, n=n, batch=(2,)) + 0.1 * samples.gaussian(2, *extents, d, n, n)).to(dtype)
    for name, parameter in [
        ("wilson_action", torch.tensor(2.0)),
        ("stout_smear", torch.tensor(0.1)),
        ("stout_smear", 0.2 * torch.rand(d, d)),
    ]:
        results = []
        for module, given in ((lattice, U), (plain_lattice, U.to(torch.complex128))):
            inputs = given.detach().requires_grad_(), parameter.double().requires_grad_()
            value = real_view(getattr(module, name)(*inputs))
            weights = torch.arange(value.numel()).reshape(value.shape).cos()
            results.append([value, *torch.autograd.grad(value, inputs, weights.to(value))])
        for result, expected in zip(*results):
            assert (result - expected).norm() < 100 * eps(dtype) * max(expected.norm(), 1)


def gauge_transformed(U, g):
    d = U.shape[-3]
    return torch.stack(
        [g @ U[..., mu, :, :] @ plain_lattice.shifted(g, mu, d).mH for mu in range(d)], -3
    )


FIELD_MAPS = [
    lattice.staples,
    lambda U, **layout: lattice.stout_smear(U, 0.1, 2, **layout),
    lambda U, **layout: lattice.wilson_flow(U, 0.05, 2, **layout),
    lambda U, **layout: lattice.stout_coupling(U, 0.1, 2, 1, **layout)[0],
    lambda U, **layout: lattice.stout_coupling_inverse(U, 0.1, 0, 0, **layout)[0],
]
OBSERVABLES = [
    lattice.plaquette,
    lattice.energy_density,
    lattice.topological_charge,
    lambda U, **layout: lattice.wilson_action(U, 5.0, **layout),
    lambda U, **layout: lattice.stout_coupling(U, 0.1, 3, 0, **layout)[1],
]


def test_gauge_covariance(path):
    U, g = field(4, 2, 2, 4, batch=(2,)), samples.group(2, 4, 2, 2, 4, n=3)
    for function in FIELD_MAPS:
        close(function(gauge_transformed(U, g)), gauge_transformed(function(U), g))
    for function in OBSERVABLES:
        assert function(U).shape == (2,)
        close(function(gauge_transformed(U, g)), function(U))


@pytest.mark.parametrize("link_dim", [1, -7])
def test_direction_before_the_sites(link_dim, path):
    U = field(4, 2, 2, 4, n=2, batch=(2,)).requires_grad_()
    moved = U.movedim(-3, 1).contiguous()
    for function in FIELD_MAPS + OBSERVABLES:
        result, expected = function(moved, link_dim=link_dim), function(U)
        assert result.is_contiguous()
        result, G = result.movedim(1, -3) if result.ndim > 1 else result, torch.randn_like(expected)
        close(result, expected)
        close(*(torch.autograd.grad(y, U, G, retain_graph=True)[0] for y in (result, expected)))


@pytest.mark.parametrize(
    "observable, norm",
    [
        (lambda U: lattice.wilson_action(U, 1.0), 1),
        (lambda U: lattice.wilson_action(U.requires_grad_(), 1.0), 1),
        (lambda U: 1 - lattice.plaquette(U), 16),
    ],
    ids=["action", "action and force", "plaquette"],
)
def test_sums_are_accumulated_in_double_precision(observable, norm, path):
    """Plaquettes near 2^24 and -2^24 cancel, but in single precision they first swallow the others.

    Each site's term is exact in single precision, and so is the sum.
    """
    count = 64
    U = torch.ones(count, 4, 4, 2, 1, 1, dtype=torch.complex64)
    # Where the links across are 1, a plaquette is the product of two neighbours in a row.
    rows = U[..., 0, 0, 0]
    rows[:, :, ::2] = 0.75
    rows[:, :2] = torch.tensor([[2.0**12] * 4, [2.0**12, -(2.0**12)] * 2])
    rows[:, :2] *= 1 - 2.0**-12
    for lattice_rows in rows:
        lattice_rows.copy_(lattice_rows[torch.randperm(4)])
    # The other two rows have four plaquettes of 0.75 each.
    assert observable(U).tolist() == [(16 - 8 * 0.75) / norm] * count


def test_flow_is_of_third_order():
    U = field(3, 3, 3, n=2)
    fine = lattice.wilson_flow(U, 0.2 / 128, 128)
    coarse, finer = ((lattice.wilson_flow(U, 0.2 / k, k) - fine).norm() for k in (4, 8))
    assert 7 < coarse / finer < 9


@pytest.mark.parametrize("shape", [(), (2, 2)])
def test_second_derivatives_in_links_and_rho(shape, path):
    inputs = field(2, 3, n=2).requires_grad_(), (0.2 * torch.rand(shape).double()).requires_grad_()
    assert gradcheck(lattice.stout_smear, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(lattice.stout_smear, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_a_force_can_be_trained_inside_a_checkpoint():
    from torch.utils.checkpoint import checkpoint

    def loss(U):
        action = lattice.wilson_action(lattice.stout_smear(U, 0.1), 1.0)
        (force,) = torch.autograd.grad(action, U, create_graph=True)
        return (
            torch.autograd.grad(real_view(force).square().sum(), U, create_graph=True)[0]
            .abs()
            .sum()
        )

    U = field(2, 3).requires_grad_()
    close(
        *(torch.autograd.grad(y, U)[0] for y in (checkpoint(loss, U, use_reentrant=False), loss(U)))
    )


def test_the_module_learns_rho():
    U, module = field(4, 4), ch.nn.StoutSmear(0.02, steps=2)
    target, optimizer = (
        plain_lattice.stout_smear(U, 0.12, 2),
        torch.optim.SGD(module.parameters(), 0.3),
    )
    for _ in range(60):
        optimizer.zero_grad()
        real_view(module(U) - target).square().mean().backward()
        optimizer.step()
    assert list(module.state_dict()) == ["rho"] and abs(module.rho - 0.12) < 1e-4


@pytest.mark.parametrize(
    "shape, link_dim",
    [
        ((3, 3), -3),
        ((4, 4, 4, 3, 3), -3),
        ((4, 4, 5, 3, 3), -3),
        ((2, 4, 4, 4, 4, 6, 3, 3), -3),
        ((2, 4, 4, 4, 3, 3), 0),
        ((4, 4, 2, 3, 3), 7),
        ((4, 4, 2, 3, 3), -1),
    ],
)
def test_shapes_that_do_not_fit(shape, link_dim):
    with pytest.raises(
        ValueError, match=r"plaquette: shape .*\[\*batch, x_0, ..., x_\{d-1\}, mu, N, N\]"
    ):
        lattice.plaquette(torch.zeros(shape, dtype=torch.complex64), link_dim=link_dim)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda U: lattice.stout_smear(U, torch.ones(3, 3)), "stout_smear: rho has shape"),
        (lambda U: lattice.stout_smear(U, 1j), "stout_smear: rho must be real"),
        (lambda U: lattice.stout_smear(U, 0.1, -1), "stout_smear: steps is -1"),
        (lambda U: lattice.wilson_flow(U, 0.1, 1.5), "wilson_flow: steps is 1.5"),
        (lambda U: lattice.wilson_action(U, torch.ones(3)), "wilson_action: beta has shape"),
        (lattice.topological_charge, "topological_charge: the field has d = 2"),
        (lambda U: lattice.staples(U.real), "staples: .*complex"),
        (lambda U: lattice.stout_coupling(U[:3], 0.1, 0, 0), "stout_coupling: .*odd extent"),
        (lambda U: lattice.stout_coupling(U, 0.1, 2, 0), "stout_coupling: direction is 2"),
        (lambda U: lattice.stout_coupling(U, 0.1, 0, 2), "stout_coupling: parity is 2"),
        (lambda U: lattice.stout_coupling(U, torch.ones(4), 0, 0), "stout_coupling: rho has shape"),
        (lambda U: lattice.stout_coupling_inverse(U, 3.0, 0, 0), "inverse: .*does not converge"),
        (lambda U: lattice.hmc_step(U, lambda U: U.real), "hmc_step: the action returned"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, RuntimeError), match=message):
        call(field(4, 4))


@pytest.mark.parametrize("steps", [1, 3])
def test_smearing_has_one_gradient_in_every_backward_pass(steps, path):
    """The last pass overwrites the staples that forward has kept."""
    U = samples.group(2, 3, 2, n=3).requires_grad_()
    rho, G = torch.tensor(0.1, dtype=torch.float64, requires_grad=True), torch.randn_like(U)
    expected = torch.autograd.grad(plain_lattice.stout_smear(U, rho, steps), (U, rho), G)
    V = lattice.stout_smear(U, rho, steps)
    for options in {"retain_graph": True}, {"create_graph": True}, {}:
        for pair in zip(torch.autograd.grad(V, (U, rho), G, **options), expected):
            close(*pair, 1e-10)
