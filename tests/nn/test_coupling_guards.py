"""The guards of couplings hold for every form of the weights, and however the layer is run."""

import io
import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import samples
import torch
from catalogue import close
from recording import Recorder

import torch_chexp as ch
from torch_chexp import lattice

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.* is deprecated"),
]

STAPLES = [[(1, s), (0, 1), (1, -s)] for s in (1, -1)]
TALL = [(1, 2), (0, 1), (1, -2)]


def warns(expected=True):
    return pytest.warns(UserWarning, match="need not be invertible") if expected else nullcontext()


def field(*shape):
    return samples.group(*shape, n=2).contiguous()


class Scaled(torch.nn.Module):
    """Weights at each site, of the `shape` after the sites."""

    def __init__(self, value, *shape):
        super().__init__()
        self.value, self.shape = torch.nn.Parameter(torch.tensor(value).double()), shape

    def forward(self, U):
        return self.value.expand(*U.shape[:-3], *self.shape)


# For d = 2. Each reaches the bound at 1.
LAYERS = {
    "number": lambda s, **k: ch.nn.StoutCoupling(-s / 2, **k),
    "by direction": lambda s, **k: ch.nn.StoutCoupling([9, s / 2], by_direction=True, **k),
    "network": lambda s, **k: ch.nn.StoutCoupling(Scaled(s / 2), **k),
    "loops": lambda s, **k: ch.nn.LoopCoupling(STAPLES, 0, 1, [s / 4, -3 * s / 4], **k),
    "loops by network": lambda s, **k: ch.nn.LoopCoupling(
        [*STAPLES, TALL, TALL], 0, 3, Scaled(s / 4, 4), period=4, **k
    ),
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


def stored(program):
    file = io.BytesIO()
    torch.export.save(program, file), file.seek(0)
    return torch.export.load(file).module()


def on_parts(layer):
    return lambda parts: layer(torch.view_as_complex(parts))[1].sum()


def compiled(layer, _):
    torch.compiler.reset()
    return torch.compile(layer, fullgraph=True, backend="aot_eager")


# From a layer and an example to a function of a field, which shares the layer's parameters.
QUICK = {
    "eager": lambda layer, _: layer,
    "no_grad": lambda layer, _: torch.no_grad()(layer),
    "fx": lambda layer, _: torch.fx.symbolic_trace(layer),
    "jit": torch.jit.trace,
    "vmap": lambda layer, _: torch.vmap(layer),
    "grad": lambda layer, _: lambda U: torch.func.grad(on_parts(layer))(torch.view_as_real(U)),
    "jvp": lambda layer, _: lambda U: torch.func.jvp(layer, (U,), (U,)),
}
SLOW = {
    "compile": compiled,
    "export": lambda layer, U: torch.export.export(layer, (U,), strict=False).module(),
    "strict export": lambda layer, U: torch.export.export(layer, (U,), strict=True).module(),
}
WAYS = [
    pytest.param(way, make, id=f"{name}-{kind}", marks=[pytest.mark.slow] * (name in SLOW))
    for name, way in (QUICK | SLOW).items()
    for kind, make in LAYERS.items()
    if (name in QUICK or kind in ("number", "loops by network"))
    and not (name == "fx" and "network" in kind)  # FX cannot unpack the shape in Scaled
]


@pytest.mark.parametrize("way, make", WAYS)
def test_a_parameter_that_grows_beyond_the_bound(way, make):
    layer, U = make(0.99), field(3, 4, 4, 2)
    run = way(layer, U)
    run(U)
    owner = run if isinstance(run, torch.fx.GraphModule) else layer
    owner.load_state_dict(make(1.0).state_dict())
    with warns():
        run(U)


@every_layer
def test_without_the_check_nothing_warns_or_waits(make):
    U = field(3, 4, 4, 2)
    with Recorder() as recorder:
        found = make(1.5, check=False)(U)
    assert not {"warn_if", "_local_scalar_dense"} & {
        operator.overloadpacket.__name__ for operator, _ in recorder.calls
    }
    with warns():
        expected = make(1.5)(U)
    assert all(map(torch.equal, found, expected))


@every_layer
def test_a_pickle_without_the_option_checks(make):
    layer = make(1.5)
    del layer.check
    with warns():
        pickle.loads(pickle.dumps(layer))(field(4, 4, 2))


def test_the_warning_leaves_gradients_as_they_are():
    U, rho = field(4, 4, 2), torch.rand(4, 4).double().add(0.5).requires_grad_()
    with warns():
        found = [lattice.stout_coupling(U, rho, 0, 0, check=x)[1] for x in (True, False)]
    close(*(torch.autograd.grad(y, rho)[0] for y in found))


@pytest.mark.parametrize("form", [lambda x: x, torch.tensor, np.array, np.float32, lambda x: [x]])
@pytest.mark.parametrize("d", [2, 3, 4])
def test_the_bound_for_each_form_of_one_value(d, form):
    U, bound = field(*[2] * d, d), 1 / (2 * d - 2)
    for share in 0.999, -0.999, 1.001, -1.001:
        with warns(abs(share) > 1):
            lattice.stout_coupling(U, form(share * bound), 0, 0)


@pytest.mark.parametrize("link_dim", [-3, -6])
@pytest.mark.parametrize("parity", [0, 1])
def test_only_weights_of_active_links_count(parity, link_dim):
    U = field(2, 2, 4, 3).movedim(-3, link_dim)
    for site in (0, 0, 0), (1, 0, 2), (1, 1, 2):
        is_active, by_site = sum(site) % 2 == parity, torch.zeros(2, 2, 4)
        by_site[site] = 0.3
        with warns(is_active):
            lattice.stout_coupling(U, by_site, 1, parity, link_dim)
        for mu in range(3):
            by_link = by_site[..., None] * (torch.arange(3) == mu)
            with warns(is_active and mu == 1):
                lattice.stout_coupling(U, by_link.movedim(-1, link_dim + 2), 1, parity, link_dim)
            rho = (by_link + 0.11).movedim(-1, link_dim + 2)  # the sum in use is 0.22 or 0.52
            with warns(is_active and mu != 1):
                lattice.stout_coupling(U, rho, 1, parity, link_dim, by_direction=True)


def test_only_sites_of_the_period_count():
    layer, U = ch.nn.LoopCoupling([TALL], 0, 3, period=4), field(4, 4, 2)
    for x in range(4):
        weight = torch.zeros(4, 4, 1)
        weight[x, 2] = 1
        with warns(x == 1):
            torch.func.functional_call(layer, {"weight": weight}, U)


def test_a_nan_does_not_hide_a_large_weight():
    rho = torch.tensor([torch.nan, 0.6]).view(2, 1, 1, 1)
    with warns():
        lattice.stout_coupling(field(2, 4, 4, 2), rho, 0, 0)


@pytest.mark.parametrize("module", [ch.nn.StoutCoupling, ch.nn.StoutSmear])
@pytest.mark.parametrize("form", [complex, torch.tensor, np.array])
def test_a_complex_rho_is_refused(module, form):
    with pytest.raises(TypeError, match=f"nn.{module.__name__}: rho must be real"):
        module(form(0.1 + 0.1j))


class Calls(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, U):
        return self.function(U)


def exported(module, U):
    auto = torch.export.Dim.AUTO
    sizes = torch.export.ShapesCollection()
    sizes[U] = {0: auto, 1: auto}
    program = torch.export.export(module, (U,), dynamic_shapes=sizes, strict=False)
    # Without torch's own guards, which its older releases lack.
    graph, state = program.run_decompositions().graph_module, list(program.state_dict.values())
    return lambda U: graph(*state, U)


STORED = [
    pytest.param(lambda module, _: torch.fx.symbolic_trace(module), id="fx"),
    pytest.param(lambda module, U: torch.jit.trace(module, U, check_trace=False), id="jit"),
    pytest.param(exported, id="export", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("store", STORED)
@pytest.mark.parametrize(
    "module, fitting, other, message",
    [
        (ch.nn.StoutCoupling(), (6, 4), (5, 4), "odd extent"),
        (Calls(lambda U: lattice.stout_coupling_inverse(U, 0.1, 0, 0)), (6, 4), (4, 5), "odd"),
        (ch.nn.LoopCoupling([TALL], 0, 1, 0.3, period=4), (4, 4), (4, 6), "period 4 does not"),
        (
            Calls(lambda U: (lattice.loop_traces(U, [[(0, 8)]]),)),
            (4, 3),
            (6, 3),
            "is open|does not close",
        ),
    ],
    ids=["even", "inverse", "period", "winding"],
)
def test_a_stored_program_checks_other_extents(store, module, fitting, other, message):
    program, U = store(module, field(8, 12, 2)), field(*fitting, 2)
    for _ in range(3):  # a trace is optimised after its first runs
        close(program(U)[0], module(U)[0])
    with pytest.raises(RuntimeError, match=message):
        program(field(*other, 2))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize(
    "function, shape, n, message",
    [
        (lambda U: lattice.heatbath(U, 2.0), (4, 3, 4, 2), 2, "heatbath: .* odd extent"),
        (lattice.plaquette, (4, 4, 4, 3), 2, "plaquette: .* d = 2 directions"),
        (lambda U: lattice.stout_smear(U, 0.1), (4, 4, 4, 2), 1, "stout_smear: N = 1"),
        (lattice.plaquette, (4, 0, 4, 2), 2, "plaquette: .* has no links"),
    ],
)
def test_a_trace_checks_the_kind_of_field(function, shape, n, message):
    traced = torch.jit.trace(lambda U: function(U), field(4, 4, 4, 2), check_trace=False)
    file = io.BytesIO()
    torch.jit.save(traced, file), file.seek(0)
    with pytest.raises(RuntimeError, match=message):
        torch.jit.load(file)(torch.eye(n, dtype=torch.complex128).repeat(*shape, 1, 1))


@pytest.mark.parametrize("shape", [(3, 2, 2), (2, 2, 2)], ids=["by site", "by link"])
def test_a_trace_warns_when_rho_becomes_ambiguous(shape):
    def log_det(U, rho):
        return lattice.stout_coupling(U, rho, 0, 0)[1]

    given = field(3, 2, 2, 2), torch.rand(shape).double() / 4
    traced = torch.jit.trace(log_det, given)
    close(traced(*given), log_det(*given))
    with pytest.warns(UserWarning, match="its shape also fits"):
        traced(field(2, 2, 2, 2), torch.rand(2, 2, 2).double() / 4)


@pytest.mark.slow
def test_a_stored_program_repeats_the_warning_about_a_number():
    module, U = Calls(lambda U: lattice.stout_coupling(U, 0.6, 0, 0)), field(4, 4, 2)
    with warns():
        program = torch.export.export(module, (U,), strict=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        programs = stored(program), torch.jit.trace(module, U)
    for each in programs:
        for _ in range(3):
            with warns():
                each(U)
