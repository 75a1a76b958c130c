"""Every function under torch.compile and torch.export."""

import subprocess
import sys

import pytest
import torch
from catalogue import (
    DIFFERENTIATING,
    FUNCTIONS,
    along_a_plane,
    close,
    every_function,
    fields,
    real_view,
)
from parameter_catalogue import every_parameter, single
from recording import Recorder
from torch._dynamo.exc import BackendCompilerFailed
from torch.func import grad, hessian, jvp, vmap

import torch_chexp as ch
from torch_chexp._runtime.operators import OPERATORS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Torchinductor does not support")]


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()
    # Cached graphs would outlive a change to a derivative rule.
    with torch._functorch.config.patch(enable_autograd_cache=False):
        yield


def dynamic(x):
    torch._dynamo.mark_dynamic(x, 0)
    return x


def exceeds_old_inductor(f):
    """This one sums the gradients of A and A.mT. See the table of versions in docs/pytorch.md."""
    return f.name == "expm_frechet" and torch.__version__ < "2.10"


# One function of each kind, around whose operators Inductor's C++ is compiled more often.
WITH_CODE = ("expm", "expm_su", "logm_su", "update", "det_and_inv", "wilson_action", "stout_smear")
WITH_CODE += ("transport", "polynomials")


@pytest.mark.parametrize(
    "f",
    [
        pytest.param(f, id=f.name, marks=[pytest.mark.thorough] * (f.name not in WITH_CODE))
        for f in FUNCTIONS
    ],
)
def test_inductor_forward_and_backward(f, request):
    if exceeds_old_inductor(f):
        request.applymarker(pytest.mark.xfail(raises=BackendCompilerFailed, strict=True))
    compiled = torch.compile(f.call, fullgraph=True)

    def compare(x, conjugate_gradient=False):
        x.requires_grad_()
        expected = f.call(x)
        G = torch.randn_like(expected)
        G = G.conj() if conjugate_gradient else G
        result = compiled(x)
        close(result, expected)
        close(torch.autograd.grad(result, x, G)[0], torch.autograd.grad(expected, x, G)[0])

    compare(dynamic(f.sample(7)))
    with torch.compiler.set_stance("fail_on_recompile"):
        compare(f.sample(19), conjugate_gradient=True)
    compare(f.sample(7).conj())


@every_function
def test_with_every_size_symbolic(f):
    compiled = torch.compile(f.call, fullgraph=True, dynamic=True, backend="aot_eager")
    for count in (5, 3):  # the second is also the size of the matrices
        x = f.sample(count).requires_grad_()
        result, expected = compiled(x), f.call(x)
        close(result, expected)
        close(*(torch.autograd.grad(y, x, expected)[0] for y in (result, expected)))


def transforms_case(f, backend):
    """CI compiles each function with one of the back ends."""
    is_usual = (backend == "inductor") == (f.name in WITH_CODE)
    marks = [pytest.mark.thorough if is_usual else pytest.mark.exhaustive]
    return pytest.param(f, backend, id=f"{f.name}-{backend}", marks=marks)


@pytest.mark.parametrize(
    "f, compiler", [transforms_case(f, x) for f in FUNCTIONS for x in ("inductor", "aot_eager")]
)
def test_compiling_around_transforms(f, compiler):
    if exceeds_old_inductor(f) and compiler == "inductor":
        pytest.skip("the failure would leave torch inside a level of the forward mode")
    x = f.sample(2)
    scalar, t = along_a_plane(f, x[:1]), torch.zeros(2).double()

    def transforms(x, t):
        loss = grad(lambda x: real_view(f.call(x)).square().sum() + real_view(f.call(x)).sum())
        return vmap(f.call)(x), loss(x), jvp(scalar, (t,), (t + 1,))[1], hessian(scalar)(t)

    compiled = torch.compile(transforms, fullgraph=True, backend=compiler)
    for result, expected in zip(compiled(x, t), transforms(x, t)):
        close(result, expected, 1e-9)


def check_compiled_transforms_in_single_precision(function, x):
    def transforms(x):
        loss = grad(lambda x: real_view(function(x)).square().sum())
        return jvp(function, (x,), (x * x,))[1], loss(x)

    compiled = torch.compile(transforms, fullgraph=True, backend="aot_eager")
    for result, expected in zip(compiled(x), transforms(x)):
        assert result.dtype.to_real() == torch.float32
        close(result, expected, 1e-5)


@pytest.mark.thorough
@every_parameter
def test_compiling_around_transforms_in_a_parameter(f):
    U = single(f.sample(1)[0])
    check_compiled_transforms_in_single_precision(lambda x: f.call(U, x), torch.tensor(f.value))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["wilson_action", "topological_charge"])
def test_compiling_around_transforms_of_a_result_without_axes(name):
    f = next(f for f in FUNCTIONS if f.name == name)
    check_compiled_transforms_in_single_precision(f.call, single(f.sample(1)[0]))


WITHOUT_DERIVATIVE = ("one_link_third", "series_length", "make_unitary", "random_", "heatbath")
WITHOUT_DERIVATIVE += ("check_sizes", "weighted_heatbath", "gauge_rotation")
CONSTANTS = "cache", "condition", "place", "times", "start", "link_factors"


def reach_the_operators_outside_the_catalogue():
    s, U = torch.tensor(0.1, dtype=torch.float64, requires_grad=True), fields(2)
    with torch.no_grad():
        ch.power_series(U, lambda n: s if n == 1 else 0.5**n)
    ch.lattice.wilson_flow(U.to(torch.complex64), s, 1)
    ch.lattice.hmc_step(U, ch.lattice.plaquette, steps=1)
    ch.lattice.heatbath(ch.su.random_group(U.shape[:-2], n=3), 2.0)
    ch.lattice.heatbath(U, 2.0, boundary="open")
    ch.lattice.heatbath(ch.su.random_group(U.shape[:-2], n=3, group="u"), 2.0, group="u")
    ch.lattice.hmc_step(U, ch.lattice.plaquette, steps=1, group="u")
    ch.su.random_heat_kernel(2, n=2, t=1.0)
    V = ch.lattice.gradient_flow(U, s / 16, tolerance=1, group="u")
    torch.autograd.grad(torch.autograd.grad(V.real.square().sum(), s, create_graph=True), s)
    torch.ops.torch_chexp.remove_drift_u(U)
    ch.lattice.fix_gauge(U, tolerance=1e-3)
    ch.lattice.flow_scales([1, 2, 3], torch.tensor([0.1, 0.1, 0.1]).double())
    ch.lattice.stout_smear(U, s, steps=2).abs().sum().backward()
    plan = '["weighted_sums",[[[[1,1],[0,1],[1,-1]]]]]'
    weights, g = torch.full_like(U[..., :1, :1, :1], 0.1), torch.ones(2).double()
    torch.ops.torch_chexp.coupling_gradient(U, weights, U, g, True, plan, 0, 1, False, "name", -3)
    torch.ops.torch_chexp.check_sizes(torch.empty(0, 4, 4), "period", "name", "[4]")
    torch.ops.torch_chexp.remove_drift(U)
    torch.ops.torch_chexp.typical_size(U)
    torch.ops.torch_chexp.log_abs_det(U.real)
    torch.ops.torch_chexp.stout_exponent(0.1 * U)
    cache = torch.ops.torch_chexp.stout_link_forward(U, U)[1]
    torch.ops.torch_chexp.stout_link_adjoint(U, U, cache, U)


@pytest.mark.thorough
def test_opcheck_of_every_operator(monkeypatch):
    # Its loss sums the entries of eigenvectors, and so depends on their phases.
    monkeypatch.setattr("torch_chexp.linalg._perturbation._MAX_PHASE_DEPENDENCE", torch.inf)
    with Recorder() as recorder:
        reach_the_operators_outside_the_catalogue()
        for f in FUNCTIONS:
            x = f.sample(5)
            f.call(x)
            y = real_view(f.call(x.requires_grad_()))
            (gradient,) = torch.autograd.grad(y.square().sum(), x, create_graph=True)
            torch.autograd.grad(real_view(gradient).square().sum(), x)
    called = {overload for overload, _ in recorder.calls}
    operators = [x for x in OPERATORS if not x.collective]  # see lattice/test_split.py
    assert not [each.name for each in operators if called.isdisjoint(each.overloads)]
    calls = {
        overload: next(args for used, args in recorder.calls if used in operator.overloads)
        for operator in operators
        for overload in operator.overloads
    }
    for operator, args in calls.items():
        names = [argument.name for argument in operator._schema.arguments]
        has_derivative = not operator.__name__.startswith(WITHOUT_DERIVATIVE)
        args = [
            x.detach().clone().requires_grad_(name not in CONSTANTS and has_derivative)
            if isinstance(x, torch.Tensor)
            else x
            for name, x in zip(names, args)
        ]
        # A second name differs only in its tags, and tracing takes most of the time.
        is_second_name = operator.__name__.endswith(("_waiting.default", "_capturable.default"))
        tests = ("test_schema", "test_autograd_registration", "test_faketensor")
        options = {"test_utils": tests} if is_second_name else {}
        assert set(torch.library.opcheck(operator, args, **options).values()) == {"SUCCESS"}


class Wrapper(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


LOAD = """
import pathlib, sys, torch, torch_chexp
for path in pathlib.Path(sys.argv[1]).glob("*.pt2"):
    x, G, value, gradient = torch.load(path.with_suffix(".pt"))
    result = torch.export.load(path).module()(x)
    torch.testing.assert_close(result, value)
    torch.testing.assert_close(torch.autograd.grad(result, x, G)[0], gradient)
    print(path.stem)
"""


@pytest.mark.parametrize("f", DIFFERENTIATING, ids=lambda f: f.name)
def test_the_export_of_a_derivative_is_refused(f):
    with pytest.raises(NotImplementedError, match=rf"{f.name}: torch\.export"):
        torch.export.export(Wrapper(f.call), (f.sample(2),), strict=False)


def test_exported_programs_run_in_a_new_process(tmp_path):
    exported = [f for f in FUNCTIONS if f not in DIFFERENTIATING]
    for f in exported:
        shapes = ({0: torch.export.Dim("batch")},)
        program = torch.export.export(
            Wrapper(f.call), (f.sample(5),), dynamic_shapes=shapes, strict=False
        )
        torch.export.save(program, tmp_path / f"{f.name}.pt2")
        x = f.sample(9).requires_grad_()
        value = f.call(x)
        G = torch.randn_like(value)
        torch.save(
            (x, G, value.detach(), *torch.autograd.grad(value, x, G)), tmp_path / f"{f.name}.pt"
        )
    loaded = subprocess.run([sys.executable, "-c", LOAD, tmp_path], capture_output=True, text=True)
    assert sorted(loaded.stdout.split()) == sorted(f.name for f in exported), loaded.stderr
