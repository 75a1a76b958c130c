"""Products, traces and transport along paths, against plain torch."""

import math
import random

import plain_lattice
import plain_paths
import pytest
import samples
import torch
from catalogue import close, real_view
from path_checks import PATHS, compare, sample, values_and_gradients
from plain_paths import rectangle
from references import eps

import torch_chexp as ch
from torch_chexp import lattice
from torch_chexp.lattice._stencil import programmed

large = pytest.mark.large


LOOPS = [[], rectangle(0, 1, 1, 1), rectangle(1, -2, 0, 1), [(1, 1), (1, -1)]]


def compare_everything(batch, extents, n=2, dtype=torch.complex128):
    d = len(extents)
    U, W = sample(*batch, *extents, d, n=n), sample(*batch, *extents, 2, n=n)
    paths, loops = [*PATHS, [(d - 1, 1), (0, 1)]], [*LOOPS, rectangle(0, -1, d - 1, -1)]

    def by_site(module, w):
        """The sum that gives torch the gradient of a shared weight would round more than ours."""
        return w if module is lattice else w.expand(*batch, *extents, *w.shape)

    def transport(m, U, W, w):
        return m.transport(U, W, paths, by_site(m, w))

    def of_vectors(m, U, psi, w):
        return m.transport_vectors(U, psi, paths, by_site(m, w))

    def bilinear(m, A, B, w):
        return m.bilinear(A, B, by_site(m, w))

    for call, *inputs in [
        (lambda m, U: m.path_products(U, paths), U),
        (lambda m, U: m.loop_traces(U, loops), U),
        (lambda m, U, W: m.transport(U, W, paths), U, W),
        (transport, U, W, samples.gaussian(2, 7, 2)),
        (transport, U, W, samples.gaussian(3, 7, 2).real),
        (lambda m, U, psi: m.transport_vectors(U, psi, paths), U, W[..., 0]),
        (of_vectors, U, W[..., 0], samples.gaussian(1, 7, 2)),
        (of_vectors, U, W[..., 0], samples.gaussian(5, 7, 2).real),
        (bilinear, U, W, samples.gaussian(1, d, 2)),
        (bilinear, W, U, samples.gaussian(5, 2, d).real),
        (lambda m, U, g: m.gauge_transform(U, g), U, W[..., 0, :, :]),
        (lambda m, U: m.gauge_action(U, 2.0, -0.3), U),
    ]:
        compare(call, *inputs, dtype=dtype)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5])
def test_every_size(n, dtype, backend):
    compare_everything((), (3, 2), n, dtype)


@pytest.mark.parametrize(
    "batch, extents",
    [
        ((), (1, 17)),
        ((2,), (1, 3, 1)),
        pytest.param((), (7, 5), marks=large),
        pytest.param((3,), (3, 1, 2, 3), marks=large),
        pytest.param((2, 3), (2, 5), marks=large),
        pytest.param((), (5, 3, 7, 3), marks=large),
        pytest.param((), (4, 6, 4, 8), marks=large),
        pytest.param((300,), (4, 4), marks=large),
        pytest.param((), (320, 64), marks=large),
        pytest.param((2,), (211, 9, 7), marks=large),
    ],
    ids=str,
)
def test_every_way_of_dealing_out_sites(batch, extents, kernels):
    for dtype in samples.COMPLEX:
        compare_everything(batch, extents, dtype=dtype)


def random_path(chance, d, legs):
    return [(chance.randrange(d), chance.randint(-3, 3)) for _ in range(legs)]


def closed(path, extents, chance):
    end = [sum(steps for nu, steps in path if nu == mu) for mu in range(len(extents))]
    return path + [(mu, chance.randint(-1, 1) * L - end[mu]) for mu, L in enumerate(extents)]


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(k, marks=large) for k in range(2, 12))])
def test_random_paths_that_revisit_links_and_outrun_the_lattice(seed, backend):
    chance = random.Random(seed)
    extents = [chance.randint(1, 2 + seed // 2) for _ in range(2 + seed % 3)]
    d = len(extents)
    U, W = sample(2, *extents, d), sample(2, *extents, 1 + seed % 2)
    paths = [random_path(chance, d, legs) for legs in (1, 2, 3, 5, 14)]
    back = [(mu, -steps) for mu, steps in paths[3][::-1]]
    paths += [paths[3], back, paths[4][:6], paths[2] * 4]
    loops, weight = [closed(x, extents, chance) for x in paths], samples.gaussian(2, 9, W.shape[-3])
    compare(lambda m, U: m.path_products(U, paths), U)
    compare(lambda m, U: m.loop_traces(U, loops), U)
    compare(lambda m, U, W, w: m.transport(U, W, paths, w), U, W, weight)
    compare(lambda m, U, psi, w: m.transport_vectors(U, psi, paths, w), U, W[..., 0], weight)


@large
@pytest.mark.parametrize("extents", [(70, 34), (37, 5, 6)])
def test_long_paths_on_large_lattices(extents, kernels):
    U, path = sample(*extents, len(extents)), [(0, 45), (1, -19), (0, -8), (1, 3)]
    compare(lambda m, U: m.path_products(U, [path]), U)
    compare(lambda m, U: m.wilson_loop(U, 9, 6), U, units=200)


def test_the_work_of_a_gradient_is_linear_in_the_length():
    def instructions(legs):
        path = [list(leg) for leg in random_path(random.Random(0), 4, legs)]
        plan = f'["sums", [[{path}]], 1]|["gradient", 0, [0]]'
        programs, _ = programmed.programs(plan, ((4,), (1,)), (8, 8, 8, 8), 3)
        return sum(len(program.code) for program in programs)

    assert instructions(400) < 10 * instructions(50)


@pytest.mark.parametrize("extents", [(3, 4), (2, 1, 3), (3, 2, 1, 2)])
def test_observables(extents, backend):
    U = sample(2, *extents, len(extents), n=3)
    compare(lambda m, U: m.field_strength(U), U)
    compare(lambda m, U: m.field_strength(U, traceless=False), U)
    compare(lambda m, U: m.wilson_loop(U, 2, 3), U)
    for direction in -1, 0:
        compare(lambda m, U, mu=direction: m.polyakov_loop(U, mu), U)
    beta, c1 = torch.rand(2, 2, dtype=torch.float64)
    compare(lambda m, *x: m.gauge_action(*x), U, beta, c1)


def test_observables_agree_with_the_special_kernels():
    U = samples.group(3, 2, 4, 3, 4, n=3)
    F = lattice.field_strength(U)
    close(-(F * F.mT).real.sum() / 72, lattice.energy_density(U))
    dual = sum(sign * F[..., k, :, :] * F[..., 5 - k, :, :].mT for k, sign in enumerate((1, -1, 1)))
    close(-dual.real.sum() / (4 * math.pi**2), lattice.topological_charge(U))
    for c1 in 0, torch.tensor(0.0):
        close(lattice.gauge_action(U, 5.5, c1), lattice.wilson_action(U, 5.5))
    V = samples.group(3, 4, 2, n=3)
    close(lattice.wilson_loop(V, 1, 1), lattice.plaquette(V))


def test_a_constant_flux_has_its_exact_loops():
    """U_1 = exp(i B x_0 sigma_3), so a loop of area A has the trace cos(B A)."""
    extent, sigma = 12, torch.tensor([1.0, -1.0], dtype=torch.float64)
    B, U = 2 * math.pi / extent, torch.eye(2, dtype=torch.complex128).repeat(extent, 3, 2, 1, 1)
    U[:, :, 1] = torch.diag_embed(
        torch.exp(1j * B * torch.arange(extent).double()[:, None, None] * sigma)
    )
    assert lattice.wilson_loop(U, 2, 5).item() == pytest.approx(math.cos(10 * B), abs=1e-14)
    action = 36 * ((1 + 8 / 12) * (1 - math.cos(B)) - 2 / 12 * (1 - math.cos(2 * B)))
    assert lattice.gauge_action(U, 1.0, -1 / 12).item() == pytest.approx(action, abs=1e-13)
    close(lattice.field_strength(U)[3, 1, 0], torch.diag(1j * math.sin(B) * sigma))
    assert lattice.polyakov_loop(U, 0).item() == 1


@pytest.mark.parametrize("n", [1, 3])
def test_the_trace_of_the_clover_is_the_flux_of_the_phases(n):
    B, U = 2 * math.pi / 12, torch.eye(n, dtype=torch.complex128).repeat(12, 3, 2, 1, 1)
    U[:, :, 1] *= torch.exp(1j * B * torch.arange(12).double())[:, None, None, None]
    F = lattice.field_strength(U, traceless=False)
    close(F, 1j * math.sin(B) * torch.eye(n, dtype=U.dtype).expand(12, 3, 1, n, n))


def test_a_plane_wave_in_a_pure_gauge_takes_the_phase_of_its_path(backend):
    g, k = samples.group(6, 4, n=3), 2 * math.pi * torch.tensor([1 / 6, 3 / 4], dtype=torch.float64)
    U = torch.stack([g @ g.roll(-1, mu).mH for mu in range(2)], -3)
    x = torch.stack(torch.meshgrid(torch.arange(6), torch.arange(4), indexing="ij"), -1)
    psi = torch.exp(1j * (x * k).sum(-1))[..., None, None] * (samples.gaussian(4, 3) @ g.mT)
    moved = lattice.transport_vectors(U, psi, [[(0, 2), (1, -3), (0, -1)]])
    close(moved, torch.exp(1j * (k[0] - 3 * k[1])) * psi)


@large
def test_the_action_of_a_smooth_field_in_single_precision(kernels):
    # On a still smoother field any product of two diagonal entries rounds the same way.
    U = ch.expm_su(0.03 * samples.algebra(8, 8, 8, 8, 4, n=3)).to(torch.complex64)
    expected = plain_paths.gauge_action(U.to(torch.complex128), 6.0, -1 / 12)
    # The traces add up to 270000, and rounding that sum alone would cost several times more.
    assert abs(lattice.gauge_action(U, 6.0, -1 / 12) - expected) < 270000 * eps(U.dtype) / 10
    assert lattice.gauge_action(torch.eye(3).to(U).expand_as(U), 6.0, -1 / 12) == 0


@pytest.mark.parametrize("extents", [(3, 2), (2, 3, 1, 3)])
def test_staples_apart_and_for_one_direction(extents, backend):
    d = len(extents)
    U = sample(2, *extents, d)
    others = [[(nu, s) for nu in range(d) if nu != mu for s in (1, -1)] for mu in range(d)]
    paths = [[(nu, s), (mu, 1), (nu, -s)] for mu in range(d) for nu, s in others[mu]]
    apart = plain_paths.path_products(U, paths).unflatten(-3, (d, -1))
    close(apart.sum(-3), plain_lattice.staples(U))
    close(lattice.staples(U, summed=False), apart)
    close(lattice.staples(U, direction=1, summed=False), apart[..., 1, :, :, :])
    close(lattice.staples(U, direction=-1), apart[..., -1, :, :, :].sum(-3))
    first = U.movedim(-3, 1)
    close(lattice.staples(first, 1, summed=False), apart.movedim((-4, -3), (1, 2)))
    close(lattice.staples(first, 1, direction=0), apart[..., 0, :, :, :].sum(-3))


def test_gauge_covariance(path):
    U, W, g = samples.group(3, 2, 4, 3, n=3), sample(3, 2, 4, 2, n=3), samples.group(3, 2, 4, n=3)
    V, weight = lattice.gauge_transform(U, g), samples.gaussian(3, len(PATHS), 2)

    def rotated(W):
        return g[..., None, :, :] @ W @ g[..., None, :, :].mH

    close(lattice.transport(V, rotated(W), PATHS), rotated(lattice.transport(U, W, PATHS)))
    X = lattice.transport(U, W, PATHS, weight)
    close(lattice.transport(V, rotated(W), PATHS, weight), rotated(X))
    weight = weight[:, :3]
    close(lattice.bilinear(rotated(X), rotated(W), weight), rotated(lattice.bilinear(X, W, weight)))
    close(
        lattice.transport_vectors(V, W[..., 0] @ g.mT, PATHS),
        lattice.transport_vectors(U, W[..., 0], PATHS) @ g.mT,
    )
    close(lattice.field_strength(V), rotated(lattice.field_strength(U)))
    close(lattice.loop_traces(V, [*LOOPS, [(2, -4)]]), lattice.loop_traces(U, [*LOOPS, [(2, -4)]]))
    close(lattice.polyakov_loop(V), lattice.polyakov_loop(U))


def test_directions_before_sites(backend):
    """With every axis of one length, so that only the values can tell."""
    U, W, g, weight = sample(2, 2, 2, 2), sample(2, 2, 2, 2), sample(2, 2, 2), sample(2)
    for call in [
        lambda U, W, axis: lattice.path_products(U, PATHS, axis),
        lambda U, W, axis: lattice.transport(U, W, PATHS, link_dim=axis),
        lambda U, W, axis: lattice.transport(U, W, PATHS[2:4], weight, axis),
        lambda U, W, axis: lattice.bilinear(U, W, weight, axis),
        lambda U, W, axis: lattice.gauge_transform(U, g, axis),
        lambda U, W, axis: lattice.field_strength(U, axis),
        lambda U, W, axis: lattice.field_strength(U, axis, traceless=False),
        lambda U, W, axis: lattice.loop_traces(U, LOOPS, axis)[..., None, None],
    ]:

        def moved(U, W, call=call):
            return call(*(x.movedim(-3, 1).contiguous() for x in (U, W)), 1).movedim(1, -3)

        expected = values_and_gradients(lambda U, W, call=call: call(U, W, -3), U, W)
        for result, wanted in zip(values_and_gradients(moved, U, W), expected):
            close(result, wanted)


@pytest.mark.parametrize("weighted", [False, True])
def test_vectors_keep_their_layout_when_the_directions_stand_first(weighted, backend):
    U, psi, weight = sample(2, 2, 2, 2), sample(2, 2, 2), sample(2) if weighted else None

    def call(m, U, psi):
        given = (U.movedim(-3, 1).contiguous(), psi) if m is lattice else (U, psi)
        return m.transport_vectors(*given, PATHS[2:4], weight, *[1] * (m is lattice))

    compare(call, U, psi)


@pytest.mark.parametrize("outputs", [1, 3])
def test_derivatives_of_high_order_in_every_input(outputs, path):
    """The third outgrows the operator's inputs."""
    point = sample(2, 3, 2), sample(2, 3, 2), samples.gaussian(outputs, 3, 2)
    directions = [[torch.randn_like(x) for x in point] for _ in range(3)]

    def derivatives(module):
        def scalar(U, W, weight):
            X = module.transport(U, W, PATHS[1:4], weight)
            Y = module.bilinear(U, W, weight[:, :2])
            X = X + module.transport_vectors(U, W[..., 0], PATHS[1:4], weight)[..., None]
            return real_view(X + Y).sin().sum() + module.loop_traces(U, LOOPS).imag.sin().sum()

        inputs = [x.clone().requires_grad_() for x in point]
        total = scalar(*inputs)
        for direction in directions:
            gradients = torch.autograd.grad(total, inputs, create_graph=True)
            yield from gradients
            total = sum((x * y).real.sum() for x, y in zip(gradients, direction))

    for result, expected in zip(derivatives(lattice), derivatives(plain_paths)):
        close(result, expected)


def test_a_bad_link_spoils_only_the_paths_through_it(backend):
    U = sample(5, 4, 2)
    U[2, 1, 0, 0, 0] = math.nan
    result = lattice.path_products(U, [[(0, 2)], [(1, 1)], [(0, -1)]])
    assert result.isnan().any((-2, -1)).nonzero().tolist() == [[1, 1, 0], [2, 1, 0], [3, 1, 2]]


def test_batch_axes_broadcast_and_dtypes_promote():
    U, W, weight = sample(3, 1, 3, 2, 2), sample(4, 3, 2, 2), samples.gaussian(2, len(PATHS), 2)
    compare(lambda m, U, W: m.transport(U, W, PATHS[1:], weight[:, 1:]), U, W)
    compare(lambda m, U, psi: m.transport_vectors(U, psi, PATHS, weight), U, W[..., 0])
    compare(lambda m, U, W: m.bilinear(U, W, weight[:, :2]), U, W)
    compare(lambda m, U, g: m.gauge_transform(U, g), U, W[0, ..., 0, :, :])
    single = U.to(torch.complex64)
    assert lattice.transport(single, W, PATHS).dtype == torch.complex128
    assert lattice.bilinear(single, single, weight[:, :2]).dtype == torch.complex64


def test_other_spellings_of_arguments():
    U, paths = sample(3, 2, 2), [[(0, 1), (1, -2)], [(1, 0), (0, 3)]]
    expected = lattice.path_products(U, paths)
    tensors = [[(torch.tensor(mu), torch.tensor(steps)) for mu, steps in x] for x in paths]
    for given in torch.tensor(paths), torch.tensor(paths).numpy(), map(iter, paths), tensors:
        assert torch.equal(lattice.path_products(U, given), expected)
    assert lattice.wilson_loop(U, torch.tensor(2), 1) == lattice.wilson_loop(U, 2, 1)
    assert lattice.wilson_loop(U, 0, 0) == 1
    weight = samples.gaussian(1, 2, 2)
    expected = lattice.bilinear(U, U, weight)
    for given in weight.tolist(), weight.mH.contiguous().mH, torch._neg_view(-weight):
        assert torch.equal(lattice.bilinear(U, U, given), expected)
    close(
        lattice.bilinear(U, U, torch.tensor([[[0, 1], [0, 0]]])),
        U[..., :1, :, :] @ U[..., 1:, :, :],
    )
