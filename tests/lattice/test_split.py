"""One lattice on several ranks gives what one process gives."""

import contextlib

import pytest
import samples
import torch
from ranks import Spread, messages, run_on_ranks
from recording import Recorder
from torch.distributed.tensor import DTensor, Replicate, Shard

import torch_chexp as ch
from torch_chexp import lattice
from torch_chexp._runtime import native
from torch_chexp._runtime.distributed.agreement import same_graph
from torch_chexp._runtime.operators import OPERATORS

pytestmark = pytest.mark.slow

PATHS = [[], [(1, -1)], [(0, 2), (1, -2)], [(1, 1), (0, -1)]]
LOOPS = [[(0, 1), (1, 1), (0, -1), (1, -1)], [(1, 2), (0, -1), (1, -2), (0, 1)]]
RECTANGLES = [[(1, 2), (0, 1), (1, -2)], [(1, -1), (0, 1), (1, 1)]]
WEIGHT = torch.linspace(-1, 1, 48, dtype=torch.float64).view(3, 4, 4)


def loop_coupling(U, s, k):
    layer = ch.nn.LoopCoupling(RECTANGLES, 0, 3, period=4, link_dim=k)
    return torch.func.functional_call(layer, {"weight": torch.stack([s, 2 * s])}, U)


def transport(U, s, k):
    return lattice.transport(U, U, PATHS, s * WEIGHT[..., : U.shape[k]], k)


def transport_vectors(U, s, k):
    psi = U.movedim(k, -3).sum(U.ndim - 1)
    return lattice.transport_vectors(U, psi, PATHS, s * WEIGHT[..., : U.shape[k]], k)


def bilinear(U, s, k):
    return lattice.bilinear(U, U, s * WEIGHT[:, : U.shape[k], : U.shape[k]], k)


def gauge_transform(U, s, k):
    return lattice.gauge_transform(U, lattice.staples(U, k, direction=0), k)


def winding(U, s, k):
    return lattice.loop_traces(U, [[(0, -U.shape[-U.shape[k] - 2 - (k == -3)])]], k)


# Of the links, a real number and link_dim.
CALLS = {
    "staples": lambda U, s, k: lattice.staples(U, k),
    "staples_apart": lambda U, s, k: lattice.staples(U, k, summed=False),
    "plaquette": lambda U, s, k: lattice.plaquette(U, k),
    "wilson_action": lattice.wilson_action,
    "gauge_action": lambda U, s, k: lattice.gauge_action(U, 3 * s, -s, k),
    "energy_density": lambda U, s, k: lattice.energy_density(U, k),
    "field_strength": lambda U, s, k: lattice.field_strength(U, k),
    "with_trace": lambda U, s, k: lattice.field_strength(U, k, traceless=False),
    "wilson_loop": lambda U, s, k: lattice.wilson_loop(U, 2, 3, k),
    "polyakov_loop": lambda U, s, k: tuple(lattice.polyakov_loop(U, mu, k) for mu in (0, -1)),
    "path_products": lambda U, s, k: lattice.path_products(U, PATHS, k),
    "loop_traces": lambda U, s, k: lattice.loop_traces(U, LOOPS, k),
    "winding": winding,
    "transport": transport,
    "transport_vectors": transport_vectors,
    "bilinear": bilinear,
    "gauge_transform": gauge_transform,
    "stout_smear": lambda U, s, k: lattice.stout_smear(U, s, 2, k),
    "wilson_flow": lambda U, s, k: lattice.wilson_flow(U, s, 2, k),
    "gradient_flow": lambda U, s, k: lattice.gradient_flow(U, s / 4, tolerance=1e-2, link_dim=k),
    "improved_flow": lambda U, s, k: lattice.gradient_flow(
        U, 0.008, c1=-s, tolerance=1, link_dim=k
    ),
}
FOR_EVEN_EXTENTS = {
    "stout_coupling": lambda U, s, k: lattice.stout_coupling(U, s, 0, 1, k),
    "inverse": lambda U, s, k: lattice.stout_coupling_inverse(U, s, 1, 0, k),
}
FOR_FOUR_DIMENSIONS = {
    "topological_charge": lambda U, s, k: lattice.topological_charge(U, k),
    "hex_smear": lambda U, s, k: lattice.hex_smear(U, [0.9, 7 * s, 0.3], 2, k),
    "nhyp_smear": lambda U, s, k: lattice.nhyp_smear(U, [0.4, 3 * s, 0.2], 1, k),
}


def as_tuple(x):
    return x if isinstance(x, tuple) else (x,)


def derivatives(call, U, s, link_dim, spread=None, orders=2):
    """The results, and gradients of each order along directions that depend only on their shape."""

    def direction(y):
        seeded = torch.Generator().manual_seed(y.numel())
        G = torch.randn(y.shape, dtype=y.dtype, generator=seeded)
        return spread(G, y.placements) if isinstance(y, DTensor) else G

    with torch.no_grad():
        found = list(as_tuple(call(U, s, link_dim)))
    inputs = U.detach().requires_grad_(), s.detach().requires_grad_()
    results = as_tuple(call(*inputs, link_dim))
    found += results
    for order in range(orders):
        results = [y for y in results if y is not None and y.requires_grad]
        incoming, options = list(map(direction, results)), {"allow_unused": True}
        if order == 0:  # which has a way of its own if nothing is recorded
            found += torch.autograd.grad(results, inputs, incoming, retain_graph=True, **options)
        if orders > 1:
            results = torch.autograd.grad(results, inputs, incoming, True, not order, **options)
            found += results
    return [y.detach() for y in found if y is not None]


def compare(calls, U, spread, link_dim=-3, *, orders=2, tolerance=1e-11):
    s, d = torch.tensor(0.1, dtype=torch.float64), U.shape[link_dim]
    by_lattice = [
        p if p.is_shard() and p.dim < U.ndim - 3 - d else Replicate() for p in spread.placements
    ]
    for name, call in calls.items():
        expected = derivatives(call, U, s, link_dim, orders=orders)
        with messages() as log:
            found = derivatives(call, spread(U), s, link_dim, spread, orders)
        assert {kind for kind, _ in log} <= {"all_to_all_single", "all_reduce"}, name
        assert all(size <= 512 for kind, size in log if kind == "all_reduce"), name
        assert len(found) == len(expected) > 2, name
        for k, (x, y) in enumerate(zip(found, expected)):
            spread.assert_close(x, y, (name, k), tolerance)
        if found[0].ndim == U.ndim - 3 - d:
            assert list(found[0].placements) == by_lattice, name
        elif found[0].ndim == U.ndim:
            assert found[0].placements == spread.placements, name


def check_functions_on_two():
    U = samples.group(2, 12, 4, 2, n=2)
    calls = CALLS | FOR_EVEN_EXTENTS | {"loop_coupling": loop_coupling}
    compare(calls, U, Spread((2,), (1,)))
    compare(calls, U, Spread((2,), (0,)))
    # Odd blocks, directions first, and a dimension with one rank.
    U = samples.group(2, 4, 10, n=3).to(torch.complex64)
    compare(CALLS | FOR_EVEN_EXTENTS, U, Spread((1, 2), (1, 2)), -5, orders=1, tolerance=3e-5)
    with native.forced("portable"):
        compare(CALLS | FOR_EVEN_EXTENTS, samples.group(6, 2, 2, n=2), Spread((2,), (0,)), orders=1)


def check_functions_on_four():
    compare(CALLS, samples.group(9, 7, 2, n=2), Spread((2, 2), (0, 1)))
    # Blocks of 2, 2, 2 and 0 sites, thinner than some halos.
    compare(CALLS | FOR_EVEN_EXTENTS, samples.group(6, 2, 2, n=2), Spread((4,), (0,)), orders=1)
    # One direction over two dimensions of the mesh.
    some = {k: CALLS[k] for k in ("path_products", "polyakov_loop", "wilson_action")}
    compare(some | FOR_EVEN_EXTENTS, samples.group(10, 2, 2, n=2), Spread((2, 2), (0, 0)))
    compare(some, samples.group(1, 2, 7, 3, 3, n=2), Spread((2, 2), (0, 2)))  # an empty batch
    compare(some, samples.group(7, 2, 2, n=2), Spread((2, 2), (None, 0)))
    U, spread = samples.group(7, 1, 2, 7, 4, n=2), Spread((2, 2), (3, 0))
    compare(FOR_FOUR_DIMENSIONS, U, spread, orders=1)


def check_parameters_of_every_shape():
    U, spread = samples.group(3, 10, 4, 2, n=2), Spread((2, 2), (0, 1))
    by_site, by_link = (torch.rand(3, 10, 4, *x, dtype=torch.float64) / 8 for x in ((), (2,)))

    def coupling(U, rho, _):
        return lattice.stout_coupling(U, rho, 1, 1)

    for call, parameter in [
        (lattice.wilson_action, by_site[:, 0, 0]),
        (lambda U, rho, _: lattice.stout_smear(U, rho), by_link[0, 0, :2]),
        (coupling, by_site),
        (coupling, by_site[0]),
        (coupling, by_link),
        (lambda U, rho, _: lattice.stout_coupling(U, rho, 0, 0, by_direction=True), by_link),
        (lambda U, W, _: lattice.transport(U, W, PATHS), samples.gaussian(10, 4, 1, 2, 2)),
        (lambda U, x, _: lattice.transport_vectors(U, x, PATHS), samples.gaussian(10, 4, 1, 2)),
        (lambda U, g, _: lattice.gauge_transform(U, g), samples.gaussian(3, 10, 4, 2, 2)),
    ]:
        expected = derivatives(call, U, parameter, -3)
        sharded = spread(parameter, [Shard(0), Shard(int(parameter.ndim > 1))])
        # In torch 2.6 gloo cannot gather complex tensors.
        can_gather = torch.__version__ >= "2.7" or not parameter.is_complex()
        for given in parameter, spread.replicated(parameter), *[sharded] * can_gather:
            for k, pair in enumerate(
                zip(derivatives(call, spread(U), given, -3, spread), expected)
            ):
                spread.assert_close(*pair, (parameter.shape, k))


class Network(torch.nn.Module):
    """Weights at each site, for a coupling."""

    def __init__(self):
        super().__init__()
        self.smear = ch.nn.StoutSmear(0.05)
        self.convolve = ch.nn.GaugeConv(2, 2, PATHS, dtype=torch.complex128)
        self.multiply = ch.nn.GaugeBilinear(2, 2, 2, dtype=torch.complex128)

    def forward(self, U):
        V = self.multiply(self.convolve(self.smear(U), U), U)
        return torch.view_as_real(lattice.loop_traces(V, LOOPS)).sum(-1).tanh() / 8


def check_modules():
    U, spread = samples.group(12, 4, 2, n=2), Spread((2,), (0,))
    for layer in (
        ch.nn.StoutCoupling(Network(), 1, 0),
        ch.nn.LoopCoupling(RECTANGLES, 0, 1, Network(), period=4),
    ):

        def results(U, layer=layer):
            V, log_det = layer(U)
            loss = lattice.wilson_action(V, 2.0) - log_det
            return loss, layer.inverse(V)[0], *torch.autograd.grad(loss, list(layer.parameters()))

        for k, pair in enumerate(zip(results(spread(U)), results(U))):
            spread.assert_close(*pair, k)


def chain(U, seed, link_dim=-3):
    def action(U):
        return lattice.wilson_action(lattice.stout_smear(U, 0.1, 1, link_dim), 6.0, link_dim)

    generator = torch.Generator().manual_seed(seed)
    options = {"generator": generator, "link_dim": link_dim}
    found = [lattice.heatbath(U, [1.0, 4.0, 6.0], overrelaxation=1, **options)]
    for _ in range(3):
        U, *outcome = lattice.hmc_step(U, action, steps=2, length=1.3, **options)
        found += U, *outcome
    return found


def compare_chains(U, spread, link_dim=-3):
    expected = chain(U, 5, link_dim)
    assert 0 < sum(x.sum() for x in expected[2::3]) < 9
    # Only the first rank's seed counts.
    found = chain(spread(U), 5 + torch.distributed.get_rank(), link_dim)
    for k, (x, y) in enumerate(zip(found, expected)):
        spread.assert_close(x, y, k, 0 if y.dtype == torch.bool else 1e-10)


def thermal_field():
    U = samples.group(3, 10, 6, 2, n=2)
    for _ in range(5):
        U = lattice.heatbath(U, 8.0)
    return U


def check_chains_on_two():
    U = thermal_field()
    compare_chains(U, Spread((2,), (0,)))
    compare_chains(U.movedim(-3, 1), Spread((2,), (3,)), 1)
    with native.forced("portable"):
        compare_chains(U, Spread((2,), (1,)))


def check_chains_on_four():
    U = thermal_field()
    for sizes, axes in ((2, 2), (1, 2)), ((2, 2), (0, 1)), ((4,), (2,)), ((2, 2), (None, 1)):
        compare_chains(U, Spread(sizes, axes))


def check_views_and_modes():
    U, spread = samples.group(10, 4, 2, n=2), Spread((2,), (0,))
    field = spread(U)

    def action(U):
        return lattice.wilson_action(lattice.stout_smear(U, 0.1), 2.0)

    for view in torch.conj, torch.adjoint, lambda x: x.transpose(0, 1):
        spread.assert_close(lattice.staples(view(field)), lattice.staples(view(U)), view)
    with torch.inference_mode():
        spread.assert_close(action(field), action(U), "inference")
    expected, field = torch.func.grad(action)(U), field.requires_grad_()
    # A profiler changes the way to the kernels, but must not change the messages.
    with torch.profiler.profile() if torch.distributed.get_rank() else contextlib.nullcontext():
        spread.assert_close(torch.autograd.grad(action(field), field)[0], expected, "profiled")
    with messages() as log:
        spread.assert_close(torch.func.grad(action)(field.detach()), expected, "torch.func")
        pair = torch.stack([U, U.conj()], 1)
        mapped = torch.vmap(action, in_dims=1)
        spread.assert_close(mapped(spread(pair)), mapped(pair), "vmap")
    assert {kind for kind, _ in log} == {"all_to_all_single", "all_reduce"}


def check_compiled():
    U, spread = samples.group(10, 4, 2, n=2), Spread((2,), (0,))

    def loss(U, s, k):
        V, log_det = lattice.stout_coupling(lattice.stout_smear(U, s, 2), s, 0, 1)
        line = lattice.polyakov_loop(lattice.transport(U, V, PATHS[2:3]), 0).abs()
        return lattice.wilson_action(V, s) + lattice.energy_density(U) - log_det + line

    s, compiled = (
        torch.tensor(0.1).double(),
        torch.compile(loss, fullgraph=True, backend="aot_eager"),
    )
    found = derivatives(compiled, spread(U), s, -3, spread, orders=1)
    with messages() as log, torch.no_grad():
        compiled(spread(U), s, -3)
    assert {kind for kind, _ in log} == {"all_to_all_single", "all_reduce"}
    for k, pair in enumerate(zip(found, derivatives(loss, U, s, -3, orders=1))):
        spread.assert_close(*pair, k)


def check_a_graph_for_another_lattice():
    spread, compiled = Spread((2,), (0,)), torch.compile(lattice.plaquette, backend="aot_eager")
    compiled(spread(samples.group(10, 4, 2, n=2)))
    U = samples.group(9, 4, 2, n=2)  # the first rank's block is as before
    try:
        spread.assert_close(compiled(spread(U)), lattice.plaquette(U), "compiled anew")
    except ch.DomainError as error:
        assert "torch.compiler.reset()" in str(error)


def unitary_flows(U, s, _):
    V = lattice.wilson_flow(U, s, 1, group="u")
    return lattice.gradient_flow(V, s / 16, tolerance=1, group="u")


def check_operators():
    U, s, spread = samples.group(10, 2, 2, n=2), torch.tensor(0.1).double(), Spread((2,), (0,))
    with Recorder() as recorder:
        lattice.heatbath(spread(U), 1.0)
        for name in "wilson_action", "energy_density", "stout_smear", "wilson_flow":
            derivatives(CALLS[name], spread(U), s, -3, spread, orders=1)
        derivatives(CALLS["improved_flow"], spread(U), s, -3, spread, orders=2)
        lattice.heatbath(spread(U), 1.0, group="u")
        derivatives(unitary_flows, spread(U), s, -3, spread, orders=2)
        longer = spread(samples.group(10, 4, 2, n=2))
        lattice.heatbath(longer, 1.0, boundary="open")
        lattice.fix_gauge(longer, tolerance=1e-4)
        derivatives(
            lambda U, s, _: lattice.wilson_flow(U, s, 2, boundary="open"),
            longer,
            s,
            -3,
            spread,
            orders=1,
        )
        derivatives(lambda U, s, _: lattice.flow_history(U, [s / 8])[0], longer, s, -3, spread)
        ch.fermions.WilsonDirac(spread(U), 1.0).solve(spread(U[..., 0]))
        same_graph(torch.empty(0), "plaquette", "10", "")
    calls = dict(recorder.calls)
    for overload in (x.overloads[0] for x in OPERATORS if x.collective):
        args = tuple(x.detach() if isinstance(x, torch.Tensor) else x for x in calls[overload])
        torch.library.opcheck(overload, args, test_utils=("test_schema", "test_faketensor"))


def test_two_ranks():
    checks = [check_functions_on_two, check_modules, check_chains_on_two]
    run_on_ranks(
        2,
        [
            *checks,
            check_views_and_modes,
            check_operators,
            check_compiled,
            check_a_graph_for_another_lattice,
        ],
    )


@pytest.mark.thorough
def test_four_ranks():
    checks = [check_functions_on_four, check_parameters_of_every_shape, check_chains_on_four]
    run_on_ranks(4, checks)
