"""With `check=False`, a call neither copies to or from the device nor waits for it.

Fields on the device "meta" stand for those on a GPU. All Python runs as it would there, also inside
the package's operators. Only the launches are left out.
"""

import inspect
import math
from functools import partial

import numpy as np
import pytest
import torch
from public import public_names
from recording import Recorder
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torch_chexp as ch
from torch_chexp import fermions, lattice, linalg, nn, su
from torch_chexp._runtime import native, transfers
from torch_chexp._runtime.operators import OPERATORS

KERNELS = {overload: operator.kernel for operator in OPERATORS for overload in operator.overloads}
META = torch.device("meta")
PATHS, PAIR = [[(1, s), (0, 1), (1, -s)] for s in (1, -1)], [0.1, 0.2]
SQUARE = [[(0, 1), (1, 1), (0, -1), (1, -1)]]
WEIGHT, ALPHAS = [[[0.5, 1j, 2, 3]] * 2], [0.7, 0.5, 0.3]
OFF, OPEN = {"check": False}, {"boundary": "open"}


def basis(U):
    return ch.CayleyHamilton(U)


# Of a field (2, 4, 4, 4, 4, 4, 2, 2), and of the function that gives each parameter its form.
CALLS = {
    "CayleyHamilton": lambda U, f: (
        basis(U).matrix(basis(U).multiply(f(PAIR), basis(U).reduce(f(ALPHAS))))
        + basis(U).differential(f(ALPHAS))
        + basis(U).matrix(f(PAIR))
    ),
    "expm_frechet": lambda U, f: ch.expm_frechet(U, U),
    "power_series": lambda U, f: ch.power_series(U, f(ALPHAS), center=f(0.5)),
    "matmul": lambda U, f: (linalg.matmul(U, U), linalg.matmul(U, U[..., :1])),
    "hermitian_map": lambda U, f: linalg.hermitian_map(U, torch.sin),
    "ordered_product": lambda U, f: [
        linalg.ordered_product(U, cumulative=x) for x in (False, True)
    ],
    "project_group": lambda U, f: [su.project_group(U, max_trace=x, **OFF) for x in (False, True)],
    "eigh": lambda U, f: linalg.eigh(U)[0],
    "svd": lambda U, f: (linalg.svd(U)[1], linalg.svd(U[..., :1])[1]),
    "generators": lambda U, f: su.generators(3, dtype=U.dtype, device=META),
    "random_algebra": lambda U, f: su.random_algebra(4, n=3, device=META),
    "random_group": lambda U, f: su.random_group(4, n=3, device=META),
    "random_heat_kernel": lambda U, f: su.random_heat_kernel(2, 3, n=3, t=f(PAIR), device=META),
    "heat_kernel_log_density": lambda U, f: su.heat_kernel_log_density(U, f(PAIR), **OFF),
    "heat_kernel_score": lambda U, f: su.heat_kernel_score(U, f(PAIR), **OFF),
    "grad": lambda U, f: su.grad(lattice.plaquette, U, create_graph=True),
    "odeint": lambda U, f: su.odeint(lambda t, V: (V, t), U, 0, f(PAIR), 1, group="u"),
    "loop_potential": lambda U, f: lattice.loop_potential(
        U, [SQUARE[0] * 2], lambda W: W.imag.tanh().sum(-1), **OFF
    ),
    "to_matrix": lambda U, f: su.to_matrix(su.to_vector(U)),
    "eig": lambda U, f: su.eig(U, **OFF)[1].abs(),
    "update": lambda U, f: su.update(U, U),
    "stout": lambda U, f: su.stout(U, U),
    "stout_inverse": lambda U, f: su.stout_inverse(U, U, **OFF),
    "haar_log_density": lambda U, f: su.haar_log_density(U.real),
    "spectral_map": lambda U, f: su.spectral_map(U, torch.sin, **OFF),
    "wilson_action": lambda U, f: (
        lattice.wilson_action(U, f(PAIR)) + lattice.wilson_action(U, 1, weights=f(PAIR * 3), **OPEN)
    ),
    "energy_density": lambda U, f: lattice.energy_density(U) + lattice.energy_density(U, **OPEN),
    "gauge_action": lambda U, f: lattice.gauge_action(U, f(6.0), f(PAIR)),
    "stout_smear": lambda U, f: lattice.stout_smear(U, f([PAIR * 2] * 4), 2),
    "hex_smear": lambda U, f: lattice.hex_smear(U) + lattice.hex_smear(U, f(ALPHAS)),
    "nhyp_smear": lambda U, f: lattice.nhyp_smear(U) + lattice.nhyp_smear(U, f(ALPHAS)),
    "wilson_flow": lambda U, f: (
        lattice.wilson_flow(U, f([0.01, 0.05]), 2) + lattice.wilson_flow(U, 0.05, 1, **OPEN)
    ),
    "heatbath": lambda U, f: [
        lattice.heatbath(U, f(PAIR), overrelaxation=1, **OFF, **x)
        for x in ({}, OPEN, {"group": "u"})
    ],
    "hmc_step": lambda U, f: lattice.hmc_step(U, lattice.plaquette, length=f(PAIR), steps=1, **OFF),
    "stout_coupling": lambda U, f: lattice.stout_coupling(
        U, f(PAIR * 2), 0, 1, by_direction=True, **OFF
    ),
    "path_products": lambda U, f: lattice.path_products(U, PATHS, weight=f([[PAIR]] * 2)),
    "loop_traces": lambda U, f: lattice.loop_traces(U, SQUARE),
    "wilson_loop": lambda U, f: lattice.wilson_loop(U, 1, 2),
    "transport": lambda U, f: lattice.transport(U, U, PATHS, f(WEIGHT)),
    "transport_vectors": lambda U, f: lattice.transport_vectors(U, U[..., 0], PATHS, f(WEIGHT)),
    "bilinear": lambda U, f: lattice.bilinear(U, U, f([WEIGHT[0] * 2])),
    "gauge_transform": lambda U, f: lattice.gauge_transform(U, U[..., 0, :, :]),
    "gamma": lambda U, f: fermions.gamma(device=META),
    "hopping": lambda U, f: fermions.hopping(U, U[..., 0]),
    "with_phases": lambda U, f: fermions.with_phases(U, f([1, 1j, -1, 1])),
    "clover_term": lambda U, f: fermions.clover_term(U, f(PAIR), f(1.0), exponential=True),
    "WilsonDirac": lambda U, f: (D := fermions.WilsonDirac(U, f(PAIR), f(1.0)))(D.pseudofermion()),
    "SpinorConv": lambda U, f: nn.SpinorConv(1, 1, PATHS, dtype=U.dtype, device=META)(U, U[..., 0]),
    "GaugeConv": lambda U, f: nn.GaugeConv(4, 1, PATHS, dtype=U.dtype, device=META)(U, U),
    "GaugeBilinear": lambda U, f: nn.GaugeBilinear(4, 4, 1, dtype=U.dtype, device=META)(U, U),
    "StoutSmear": lambda U, f: nn.StoutSmear(f(0.1), learnable=False)(U),
    "StoutCoupling": lambda U, f: nn.StoutCoupling(learnable=False, **OFF)(U),
    "LoopCoupling": lambda U, f: nn.LoopCoupling(PATHS, **OFF).requires_grad_(False)(U),
}
# They take no field, or docs/cuda.md lists them.
OTHERS = "DomainError SolveInfo build_info info load save special_unitary gradient_flow"
OTHERS += " stout_coupling_inverse fix_gauge flow_history flow_scales"
PUBLIC = {path.rpartition(".")[2]: x for path, x in public_names().items()}
FORMS = {"list": lambda x: x, "array": np.array, "tensor": torch.tensor}


def of_the_field_alone(function, U, _form):
    options = OFF if "check" in inspect.signature(function).parameters else {}
    return function(**options)(U) if inspect.isclass(function) else function(U, **options)


class Transfers(Recorder):
    """Lists the copies between the host and the device. To wait is an error on "meta" anyway."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator in KERNELS:
            with self, Constructors(self.calls), torch.no_grad():
                return KERNELS[operator](*args)
        result = operator(*args, **(kwargs or {}))
        given, made = ([x for x in tree_leaves(xs) if torch.is_tensor(x)] for xs in (args, result))
        is_copy = operator.overloadpacket is torch.ops.aten._to_copy
        # Any other operator takes a number of the host as an argument of its launch.
        if len({x.device for x in given + made if x.ndim or x.is_meta or is_copy}) > 1:
            self.calls.append(operator)
        return result


class Constructors(TorchFunctionMode):
    """These copy without the dispatcher."""

    def __init__(self, calls):
        super().__init__()
        self.calls = calls

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor) and result.is_meta:
            self.calls += [function] * (result is not args[-1])
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and args[0].is_meta:
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            self.calls += [x for x in index if isinstance(x, list)]
        return result


@pytest.fixture
def transfers_of(monkeypatch):
    monkeypatch.setattr(native, "supports", lambda *_: True)
    monkeypatch.setattr(native, "run", lambda *_, **__: None)

    def transfers_of(call, dtype=torch.complex64):
        U = torch.empty(2, 4, 4, 4, 4, 4, 2, 2, dtype=dtype, device=META, requires_grad=True)
        with Transfers() as found, Constructors(found.calls):
            if results := [x for x in tree_leaves(call(U)) if x.requires_grad]:
                torch.autograd.grad(results, U, results)
        return found.calls

    return transfers_of


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in OTHERS.split()])
def test_no_call_copies_or_waits(name, transfers_of):
    call = CALLS.get(name) or partial(of_the_field_alone, PUBLIC[name])
    for form in FORMS.values():
        assert transfers_of(lambda U, form=form: call(U, form)) == []


@pytest.mark.parametrize(
    "call",
    [
        lambda U: U * torch.tensor([1.0, 2], device=META),
        lambda U: U * torch.ones(()).to(META),
        lambda U: U[[1, 0]],
        lambda U: U.detach().copy_(torch.ones(2)),
    ],
)
def test_a_copy_is_noticed(call, transfers_of):
    assert transfers_of(call)


def test_a_wait_is_noticed(transfers_of):
    with pytest.raises((RuntimeError, NotImplementedError), match="meta"):
        transfers_of(ch.logm_su)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("shape", [(), (0,), (6,), (2, 3)])
def test_numbers_keep_every_bit(shape, dtype, monkeypatch):
    monkeypatch.setattr(transfers, "_takes_arguments", lambda _: True)
    parts = torch.tensor([0.1, -0.0, math.inf, 1e-44, 1e300, -math.pi], dtype=torch.float64)
    x = torch.complex(parts, parts.flip(0)).conj() if dtype.is_complex else parts
    x = x[: math.prod(shape)].view(shape)
    with Recorder() as recorder:
        result = transfers.to_device(x, x.device, dtype)
    assert "_foreach_mul_" in str(recorder.calls) or not x.numel()
    assert result.shape == shape and result.dtype == dtype
    assert result.numpy().tobytes() == x.to(dtype).resolve_conj().numpy().tobytes()


def test_what_is_differentiated_or_traced_stays_a_tensor(monkeypatch):
    monkeypatch.setattr(transfers, "_takes_arguments", lambda _: True)
    x, constant = torch.tensor([1.0, 2.0]), torch.tensor([3.0, 5.0])

    def f(x):
        factors = (transfers.to_device(y, x.device, torch.float64) for y in (x, constant))
        return (math.prod(factors) * transfers.from_numbers([2, 1], torch.float64, x.device)).sum()

    slope = torch.tensor([6.0, 5.0])
    assert torch.equal(torch.func.grad(f)(x), slope) and torch.equal(
        torch.func.jacfwd(f)(x).float(), slope
    )
    assert torch.equal(torch.autograd.functional.jacobian(f, x), slope)
    with torch.autograd.forward_ad.dual_level():
        moved = f(torch.autograd.forward_ad.make_dual(x, x))
        assert torch.autograd.forward_ad.unpack_dual(moved).tangent == 16
    assert torch.vmap(f)(torch.stack([x, 2 * x])).tolist() == [16, 32]
    assert make_fx(f)(x)(2 * x) == 32
