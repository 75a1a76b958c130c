"""linalg.hermitian_map against divided differences in mpmath, and against matrix functions."""

import itertools
import math
import warnings

import mpmath
import pytest
import samples
import torch
from catalogue import close
from torch.func import grad, hessian, jacfwd, jvp
from torch.utils.checkpoint import checkpoint

import torch_chexp as ch
from torch_chexp.linalg import hermitian_map

# For torch or mpmath, with the eigenvalue around which the others lie and their scale.
FUNCTIONS = {
    "exp": (lambda m, w: m.exp(w), 0, 1),
    "cancelling": (lambda m, w: m.exp(w) - 1, 0, 1),
    "even": (lambda m, w: m.cos(w), 0, 1),
    "propagator": (lambda m, w: m.exp(-3j * w), 0.4, 0.3),
    "log_of_small": (lambda m, w: m.log(w), 1e-6, 1e-6),
    "root_of_large": (lambda m, w: m.sqrt(w), 1e6, 1e6),
    "narrow": (lambda m, w: m.sqrt(w * w + 1e-8), 0, 1e-4),
}
GAPS = [0.0, *(10 ** (-k / 2) for k in range(1, 34))]


def exact_differences(f, values):
    n = len(values)
    with mpmath.workdps(150):
        x = [mpmath.mpf(w) + k * mpmath.mpf(10) ** -45 for k, w in enumerate(values.tolist() * 3)]
        y = [f(mpmath, w) for w in x]

        def first(i, j):
            return (y[i] - y[j]) / (x[i] - x[j])

        places = [range(k * n, k * n + n) for k in range(3)]
        ones = [complex(first(*p)) for p in itertools.product(*places[:2])]
        twos = [
            complex((first(i, k) - first(k, j)) / (x[i] - x[j]))
            for i, k, j in itertools.product(*places)
        ]
    return (
        torch.tensor(x, dtype=torch.complex128).view(shape)
        for x, shape in ((ones, (n, n)), (twos, (n, n, n)))
    )


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(
    "dtype, tolerances", [(torch.complex128, (2e-12, 1e-8)), (torch.complex64, (3e-5, 1e-3))]
)
def test_two_derivatives_at_any_gap(name, dtype, tolerances, backends):
    f, centre, scale = FUNCTIONS[name]
    offsets = [[-g, g, h] for g in GAPS for h in (0.6, 1.7 * g)]
    values = (centre + scale * torch.tensor(offsets, dtype=torch.float64)).to(dtype.to_real())
    first, second = map(torch.stack, zip(*(exact_differences(f, x) for x in values)))
    V, (E, G) = samples.group(len(values), n=3), samples.gaussian(2, len(values), 3, 3)
    H, E = V * values[:, None] @ V.mH, (E + E.mH) * scale
    K = V.mH @ E @ V
    exact = V @ (first * K) @ V.mH, V @ torch.einsum("bikj,bik,bkj->bij", 2 * second, K, K) @ V.mH
    size = sum(map(torch.linalg.matrix_norm, exact)) + scale * abs(f(torch, values)).amax(-1) / max(
        scale, 1
    )

    def overlap(a, b):
        return (a.conj() * b).real.sum((-2, -1)).cpu()

    for context in backends.values():
        with context:
            x, e, g = (t.to(torch.get_default_device(), dtype) for t in (H, E, G))

            def function(x):
                return hermitian_map(x, lambda w: f(torch, w))

            forward = jvp(lambda x, e=e: jvp(function, (x,), (e,))[1], (x,), (e,))
            (plain,) = torch.autograd.grad(function(x.requires_grad_()), x, g)
            (kept,) = torch.autograd.grad(function(x), x, g, create_graph=True)
            reverse = [(plain, kept), torch.autograd.grad(kept, x, e)]
            for k in 0, 1:
                allowed = tolerances[k] * size
                assert (torch.linalg.matrix_norm(forward[k].cpu() - exact[k]) < allowed).all()
                for found in reverse[k]:
                    assert ((overlap(found, e) - overlap(G, exact[k])).abs() < 3 * allowed).all()


def tied(dtype):
    values = torch.tensor(
        [[0, 0, 0], [1, 1, 1], [1, 1, -2], [0.5, 0.5 + 1e-9, 0.5 - 1e-5], [1, 2, 3]]
    )
    V = samples.unitary(len(values), 3, dtype)
    return V * values[:, None].double() @ V.mH


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("rate", [1, -1j])
@pytest.mark.parametrize("start", [0.0, 0.7])
def test_mixed_derivatives_reach_the_parameters(dtype, rate, start, path):
    H, E, G = tied(dtype), *samples.gaussian(2, 5, 3, 3, dtype=dtype)

    def loss(exponential):
        return lambda p: (exponential(H + p[0] * (E + E.mH), rate * p[1]) * G).real.sum()

    ours = loss(lambda H, t: hermitian_map(H, lambda w: (t * w).exp()))
    p = torch.tensor([0, start], dtype=torch.float64)
    exact = hessian(loss(lambda H, t: torch.linalg.matrix_exp(t * H)))(p)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*repeated")
        for found in (
            hessian(ours)(p),
            jacfwd(jacfwd(ours))(p),
            torch.autograd.functional.hessian(ours, p),
        ):
            close(found, exact, 1e-9)


def derivatives(H, E, G, f, count):
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    y = (hermitian_map(H + t * E, f) * G).sum()
    for _ in range(count):
        (y,) = torch.autograd.grad(y, t, create_graph=True)
        yield y


@pytest.mark.large
def test_seven_orders_at_distinct_eigenvalues():
    H = torch.tensor([[3.0, 1, 0], [1, 5, 1], [0, 1, 1]], dtype=torch.float64)
    E, G = (x + x.mT for x in samples.gaussian(2, 3, 3).real)
    X = torch.linalg.inv(H)
    orders = derivatives(H, E, G, torch.reciprocal, 8)
    for k, found in zip(range(1, 8), orders):
        close(
            found, (torch.linalg.matrix_power(-X @ E, k) @ X * G).sum() * math.factorial(k), 1e-10
        )
    with pytest.raises(NotImplementedError, match="up to order 7"):
        next(orders)


def test_the_third_order_warns_at_a_tie():
    H = torch.eye(2, dtype=torch.float64)
    with pytest.warns(UserWarning, match=r"hermitian_map: .*repeated.* third"):
        list(derivatives(H, H.flip(0), H.flip(0), torch.exp, 3))


def test_a_derivative_that_the_transforms_do_not_show_is_refused():
    def slope(H):
        return torch.autograd.grad(hermitian_map(H, torch.exp).sum(), H, create_graph=True)[0].sum()

    with pytest.raises(NotImplementedError, match=r"hermitian_map: .*by a transform"):
        grad(slope)(torch.eye(2))


def test_kinks_and_steps_between_close_eigenvalues(backend):
    H = torch.tensor([-1e-7, 1e-7, 1], dtype=torch.float64).diag().requires_grad_()
    for f, slope in (torch.relu, 0.5), (torch.abs, 0), (torch.sign, 1e7), (lambda w: w > 0, 5e6):
        for keeps in False, True:
            (found,) = torch.autograd.grad(hermitian_map(H, f)[0, 1] * 2, H, create_graph=keeps)
            assert found[0, 1].item() == pytest.approx(slope, abs=1e-15, rel=1e-14)


@pytest.mark.parametrize(
    "f, slope, dtype",
    [
        (lambda w: (w**0.001 - 1) * 1000, 1.3**-0.999, torch.float32),
        (lambda w: (w**0.001 - 1) * 1000, 1.3**-0.999, torch.float64),
        (lambda w: ((w - 1.3).exp() - 1) * 1024, 1024, torch.float32),
        (lambda w: w.float().exp(), math.exp(1.3), torch.float64),
    ],
)
def test_rounding_inside_the_function(f, slope, dtype, backend):
    gaps = torch.tensor(GAPS, dtype=dtype)[:, None]
    H = (1.3 + gaps[gaps[:, 0] < 0.02] * torch.tensor([-1, 1])).diag_embed().requires_grad_()
    for keeps in False, True:
        (found,) = torch.autograd.grad(
            hermitian_map(H, f)[:, 0, 1].sum() * 2, H, create_graph=keeps
        )
        assert (found[:, 0, 1] / slope - 1).abs().max() < 1e-3


@pytest.mark.parametrize(
    "f", [torch.tanh, torch.sigmoid, torch.atan, torch.sin, lambda w: w / (w * w + 1)]
)
@pytest.mark.parametrize("dtype", samples.REAL)
def test_a_steep_feature_between_two_eigenvalues(f, dtype, backend):
    x = (torch.rand(200, 2, dtype=dtype) * 14 + 1) * torch.tensor([-1, 1])
    x[::2, 0] = -x[::2, 1]
    for steepness, keeps in itertools.product((2.0**13, 2.0**20), (False, True)):
        H = (x / steepness).diag_embed().requires_grad_()
        F = hermitian_map(H, lambda w, steepness=steepness: f(w * steepness))
        (found,) = torch.autograd.grad(F[:, 0, 1].sum() * 2, H, create_graph=keeps)
        assert (found[:, 0, 1] / steepness - (f(x).diff() / x.diff())[:, 0]).abs().max() < 1e-5


@pytest.mark.parametrize("dtype, gap", [(torch.float32, 0.1), (torch.float64, 1e-3)])
def test_a_part_whose_weight_is_zero(dtype, gap):
    H = torch.tensor([1 - gap / 4, 1 + 3 * gap / 4], dtype=dtype).diag().requires_grad_()
    t = torch.zeros((), dtype=dtype, requires_grad=True)
    F = hermitian_map(H, lambda w: w + t * (w - 1).relu())
    (force,) = torch.autograd.grad(F[0, 1] * 2, H, create_graph=True)
    assert torch.autograd.grad(force[0, 1], t)[0].item() == pytest.approx(0.75, rel=1e-5)


def test_autocast_does_not_reach_the_function():
    network = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    H, found = tied(torch.float64).float().requires_grad_(), []
    for enabled in False, True:
        with torch.autocast("cpu", enabled=enabled):
            F = hermitian_map(H, lambda w: network(w[..., None])[..., 0])
        found += torch.autograd.grad(F.sum(), H)
    assert torch.equal(*found)


@pytest.mark.parametrize(
    "f, scale",
    [
        (lambda w: (-w * w).exp(), 20),
        (lambda w: (w * w + 1e-6).sqrt() - w, 1),
        (lambda w: w - w.sin(), 1e-4),
    ],
)
def test_rounding_is_not_taken_for_mixing(f, scale):
    H = (torch.randn(3000, 3, 3) * scale).requires_grad_()
    assert torch.autograd.grad(hermitian_map(H, f).sum(), H)[0].isfinite().all()


def test_a_whole_period_is_no_tie(backend):
    H = torch.tensor([2000, 2002], dtype=torch.float64).diag().requires_grad_()
    (found,) = torch.autograd.grad(hermitian_map(H, lambda w: (math.pi * w).sin())[0, 1], H)
    assert found.abs().max() < 1e-11


@pytest.mark.parametrize(
    "f, least, slope", [(lambda w: w.clamp(min=0) ** 1.5, 0.0, 0), (torch.log, 1e-15, 1e15)]
)
def test_a_first_derivative_needs_no_higher_one_of_the_function(f, least, slope, path):
    def trace(H):
        return hermitian_map(H, f).trace()

    H = torch.tensor([least, 1]).diag()
    for found in (
        grad(trace)(H),
        jacfwd(trace)(H),
        *torch.autograd.grad(trace(H.requires_grad_()), H),
    ):
        assert found.isfinite().all() and found[0, 0].item() == pytest.approx(slope, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "f, value",
    [
        (lambda w: (100 * w).sin(), 1.0),
        (torch.sin, 100.0),
        (torch.log, 1e-6),
        (lambda w: w.exp() - 1, 1e-9),
    ],
)
def test_an_exported_program_finds_the_slope_at_a_tie(f, value):
    class Model(torch.nn.Module):
        def forward(self, H):
            return hermitian_map(H, f)

    H = (value * torch.eye(2)).requires_grad_()
    F = torch.export.export(Model(), (H,), strict=False).module()(H)
    (found,) = torch.autograd.grad(F[0, 1] * 2, H)
    close(found[0, 1], grad(f)(torch.tensor(value)), 1e-3)


def test_a_transform_warns_of_a_function_that_mixes():
    with pytest.warns(UserWarning, match="mixes the eigenvalues"):
        grad(lambda H: hermitian_map(H, lambda w: w.softmax(-1))[0, 1])(torch.eye(2))


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, w):
        ctx.save_for_backward(y := w.exp())
        return y

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, g):
        return g * ctx.saved_tensors[0]


@pytest.mark.parametrize(
    "f",
    [
        torch.Tensor.exp_,
        OnceDifferentiable.apply,
        lambda w: OnceDifferentiable.apply(w / 2) ** 2,
        lambda w: checkpoint(torch.exp, w, use_reentrant=True),
        lambda w: checkpoint(torch.exp, w, use_reentrant=False),
        pytest.param(torch.compile(lambda w: w.exp(), backend="aot_eager"), marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_functions_with_only_a_first_backward_pass(f):
    H = tied(torch.float64).requires_grad_()
    hermitian_map(H, f).square().sum().backward()
    close(H.grad, 2 * torch.linalg.matrix_exp(2 * H.detach()), 1e-8)


def test_no_second_derivative_where_the_function_has_none():
    H = torch.eye(2, requires_grad=True)
    (slope,) = torch.autograd.grad(
        hermitian_map(H, OnceDifferentiable.apply).sum(), H, create_graph=True
    )
    with pytest.raises(NotImplementedError, match=r"hermitian_map: .*without second derivatives"):
        torch.autograd.grad(slope.sum(), H)


def test_parameters_may_add_batch_axes(path):
    H, t = tied(torch.float64).requires_grad_(), torch.rand(5, 1, 1).double().requires_grad_()
    found = hermitian_map(H, lambda w: torch.exp(-1j * t * w))
    exact = torch.linalg.matrix_exp(-1j * t[..., None] * (H + H.mT) / 2)
    close(found, exact, 1e-9)
    G = torch.randn_like(exact)
    for pair in zip(*(torch.autograd.grad(y, (H, t), G) for y in (found, exact))):
        close(*pair, 1e-9)


@pytest.mark.parametrize("dtype", samples.REAL + samples.COMPLEX)
def test_results(dtype, backend):
    A = samples.gaussian(6, 3, 3, dtype=dtype)
    A[0], A[1, 0, 2] = -torch.eye(3), math.inf
    A[2:] += 8 * torch.eye(3)
    F = hermitian_map(A, lambda w: w.double().log())
    assert F.dtype == dtype and F[:2].isnan().all() and torch.equal(F[2:], F[2:].mH)
    close(torch.linalg.matrix_exp(F[2:]), (A + A.mH)[2:] / 2, 100 * torch.finfo(dtype).eps)
    assert hermitian_map(A, lambda w: 1j * w).dtype == dtype.to_complex()


@pytest.mark.parametrize(
    "f, error, message",
    [
        (2.0, TypeError, "pass a function"),
        (lambda w: 1.0, TypeError, "return a tensor"),
        (lambda w: w.sum(-1), RuntimeError, "one number for each"),
        (lambda w: w.softmax(-1), ch.DomainError, "mixes the eigenvalues"),
    ],
)
def test_bad_functions(f, error, message):
    with pytest.raises(error, match=f"linalg.hermitian_map: .*{message}"):
        hermitian_map(torch.eye(3, requires_grad=True), f)
