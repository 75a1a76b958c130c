import math

import plain_lattice
import pytest
import samples
import torch
from catalogue import close
from torch.autograd import gradcheck, gradgradcheck

import torch_chexp as ch
from torch_chexp import lattice
from torch_chexp._runtime import native


def plain_coupling(U, rho, direction, parity):
    """`rho` has one value for each link."""
    d = U.shape[-3]
    coordinates = torch.meshgrid(*map(torch.arange, U.shape[-3 - d : -3]), indexing="ij")
    active = (sum(coordinates) % 2 == parity)[..., None] & (torch.arange(d) == direction)
    return (
        torch.linalg.matrix_exp(
            samples.traceless_antihermitian(
                (rho * active)[..., None, None] * plain_lattice.staples(U) @ U.mH
            )
        )
        @ U
    )


@pytest.mark.parametrize(
    "extents, n, direction, parity",
    [((2, 4), 2, 0, 0), ((2, 2), 3, 1, 1), ((2, 2, 2), 2, 2, 1), ((2, 2), 4, 0, 1)],
)
def test_against_a_brute_force_jacobian(extents, n, direction, parity, path):
    U, T = samples.group(*extents, len(extents), n=n), ch.su.generators(n)
    rho = 0.4 * torch.rand(U.shape[:-2], dtype=torch.float64) - 0.2
    expected = plain_coupling(U, rho, direction, parity)

    def in_coordinates(x):
        moved = plain_coupling(
            U + torch.einsum("...a,aij->...ij", x + 0j, T) @ U, rho, direction, parity
        )
        return -2 * torch.einsum("aij,...ji->...a", T, moved @ expected.mH).real

    origin = torch.zeros(*rho.shape, len(T), dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(in_coordinates, origin, vectorize=True)
    result, log_det = lattice.stout_coupling(U, rho, direction, parity)
    close(result, expected, 1e-10)
    close(log_det, jacobian.reshape(origin.numel(), -1).logdet(), 1e-9)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.large
def test_the_jacobian_has_haar_mean_one(n):
    weights = lattice.stout_coupling(samples.group(20_000, 2, 2, 2, n=n), 0.12, 0, 0)[1].exp()
    assert weights.std() > 0.2
    assert abs(weights.mean() - 1) < 4 * weights.std() / math.sqrt(len(weights))


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize(
    "extents, n", [((4, 6), 3), ((2, 4, 2), 2), ((2, 2, 2, 2), 5), ((2, 2), 10)]
)
@pytest.mark.parametrize("spread, share", [(0.1, 0.95), (0.1, -0.95), (10, 0.99)])
@pytest.mark.large
def test_the_inverse_across_the_range_of_rho(extents, n, spread, share, dtype):
    d = len(extents)
    U, rho = (
        ch.expm_su(spread * samples.gaussian(3, *extents, d, n, n)).to(dtype),
        share / (2 * (d - 1)),
    )
    smeared, forward = lattice.stout_coupling(U, rho, 1, 0)
    result, backward = lattice.stout_coupling_inverse(smeared, rho, 1, 0)
    close(result, U, 200 * torch.finfo(dtype).eps)
    close(backward, -forward, 2000 * torch.finfo(dtype).eps)


def test_every_form_of_rho():
    U, by_site = samples.group(3, 4, 6, 2, n=2), 0.2 * torch.rand(4, 6).double()
    by_link = torch.stack([torch.rand_like(by_site), by_site], -1)
    expected = plain_coupling(U, by_link, 1, 0)
    for rho in (by_site, by_site.expand(3, 4, 6), by_link, by_link.expand(3, 4, 6, 2)):
        close(lattice.stout_coupling(U, rho, 1, 0)[0], expected, 1e-10)
    moved = lattice.stout_coupling(
        U.movedim(3, 1), by_link.expand(3, 4, 6, 2).movedim(3, 1), 1, 0, 1
    )[0]
    close(moved.movedim(1, 3), expected, 1e-10)


@pytest.mark.parametrize("coupling", [lattice.stout_coupling, lattice.stout_coupling_inverse])
def test_derivatives_in_links_and_rho(coupling, path):
    inputs = (
        samples.group(2, 4, 2, n=3).requires_grad_(),
        (0.3 * torch.rand(2, 4).double()).requires_grad_(),
    )
    assert gradcheck(lambda *x: coupling(*x, 0, 1), inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(lambda *x: coupling(*x, 0, 1), inputs, fast_mode=True)


class Network(torch.nn.Module):
    def forward(self, U):
        return 0.2 * U.real.sum((-3, -2, -1)).roll(1, -1).add(U.imag.sum((-3, -2, -1))).tanh()


@pytest.mark.parametrize("rho, stored", [(0.2, ["rho"]), (Network(), [])])
def test_the_module_inverts_itself(rho, stored):
    U, layer = samples.group(2, 4, 4, 2, n=3), ch.nn.StoutCoupling(rho, direction=1, parity=1)
    smeared, forward = layer(U)
    result, backward = layer.inverse(smeared)
    assert list(layer.state_dict()) == stored and (smeared - U).norm() > 0.1
    close(result, U)
    close(backward, -forward)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize(
    "extents, n, direction, parity",
    [((2, 6), 3, 1, 0), ((4, 2, 2), 2, 0, 1), ((2, 2, 4, 2), 4, 2, 1)],
)
def test_a_weight_for_each_direction(extents, n, direction, parity, inverse, dtype, kernels):
    """Against su.stout on staples that were made for every site."""
    d = len(extents)
    U = samples.group(*extents, d, n=n).to(dtype).requires_grad_()
    rho = (torch.rand(*extents, d, dtype=dtype.to_real()) / (2 * d)).requires_grad_()
    others = [nu for nu in range(d) if nu != direction]
    weights = rho[..., others].repeat_interleave(2, -1)[..., None, None]
    C = (lattice.staples(U, direction=direction, summed=False) * weights).sum(-3, keepdim=True)
    sums = sum(torch.meshgrid(*map(torch.arange, extents), indexing="ij"))
    active = (sums % 2 == parity)[..., None] & (torch.arange(d) == direction)
    links, by_link = (ch.su.stout_inverse if inverse else ch.su.stout)(
        U, C * active[..., None, None]
    )
    coupling = lattice.stout_coupling_inverse if inverse else lattice.stout_coupling
    results, expected = (
        coupling(U, rho, direction, parity, by_direction=True),
        (links, by_link.sum()),
    )
    G = [torch.randn_like(y) for y in results]
    gradients = [torch.autograd.grad(y, (U, rho), G) for y in (results, expected)]
    for pair in zip(results + gradients[0], expected + gradients[1]):
        close(*pair, 200 * torch.finfo(dtype).eps)


def test_the_gradient_operator_of_stored_programs(path):
    U, G = samples.group(2, 4, 2, n=3).requires_grad_(), samples.gaussian(2, 4, 2, 3, 3)
    weights = torch.full((2, 4, 1, 1, 1), 0.1, dtype=U.dtype)
    plan = '["weighted_sums",[[[[1,1],[0,1],[1,-1]],[[1,-1],[0,1],[1,1]]]]]'
    given = U, weights, G, torch.zeros(()).double(), False, plan, 0, 1, False, "name", -3
    expected = torch.autograd.grad(
        plain_coupling(U, torch.tensor(0.1, dtype=torch.float64), 0, 1), U, G
    )[0]
    close(torch.ops.torch_chexp.coupling_gradient(*given)[0], expected, 1e-10)


def test_every_form_of_a_weight_for_each_direction():
    U, rho = samples.group(2, 2, 2, 2, 3, n=2), torch.tensor([0.1, math.nan, -0.2]).double()
    expected = lattice.stout_coupling(U, rho.expand(2, 2, 2, 2, 3), 1, 0, by_direction=True)
    for form in rho, rho[::2], rho.tolist(), rho.expand(2, 2, 2, 3), rho[::2].reshape(1, 1, 1, 2):
        close(lattice.stout_coupling(U, form, 1, 0, by_direction=True)[1], expected[1])
    layer = ch.nn.StoutCoupling(rho[:, None, None, None], 1, link_dim=1, by_direction=True)
    close(layer(U.movedim(4, 1))[0].movedim(1, 4), expected[0])
    for form in 0.1, rho[:1], rho.expand(2, 3), rho.expand(4, 2, 2, 3):
        with pytest.raises(
            ch.DomainError, match=r"stout_coupling: rho has shape .* each direction"
        ):
            lattice.stout_coupling(U, form, 1, 0, by_direction=True)
    with pytest.raises(ch.DomainError, match="by_direction=True"):
        lattice.stout_coupling(U, rho, 1, 0)


@pytest.mark.large
@pytest.mark.parametrize("extents", [(6, 10, 6, 2), (14, 2, 6), (34, 22)])
def test_threads_and_lanes_change_nothing(extents, kernels):
    U = samples.group(*extents, len(extents), n=3).requires_grad_()
    G, before = (torch.randn_like(U), torch.ones(()).double()), torch.get_num_threads()
    with native.forced("portable"):
        expected = torch.autograd.grad(lattice.stout_coupling(U, 0.1, 1, 1), U, G)[0]
    for threads in 1, 3:
        torch.set_num_threads(threads)
        result = torch.autograd.grad(lattice.stout_coupling(U, 0.1, 1, 1), U, G)[0]
        torch.set_num_threads(before)
        close(result, expected)
