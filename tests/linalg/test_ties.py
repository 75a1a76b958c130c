"""Derivatives at repeated values are right, or NaN, or come with a warning."""

import warnings
from unittest import mock

import pytest
import samples
import torch
from catalogue import close, real_view
from torch.autograd import functional
from torch.func import grad, jvp

import torch_chexp as ch
from torch_chexp._runtime import native

pytestmark = pytest.mark.large
GAPS = [0, *(10.0**-k for k in range(2, 17))]


def by_eigh(A):
    values, V = ch.linalg.eigh(A + A.mH)
    return V * (values**2 - 4) @ V.mH


def by_svd(A):
    U, S, Vh = ch.linalg.svd(A)
    return U * (S**3 - S) @ Vh


def by_eig(U):
    angles, V = ch.su.eig(U)
    return V * angles.sin() @ V.mH


def by_map(U):
    return ch.su.spectral_map(U, lambda a: 2 * a)


def with_values(kind, gap, rotated):
    values = torch.tensor([1, 1 + gap, -2 - gap], dtype=torch.float64)
    V = samples.group(n=3) if rotated else torch.eye(3, dtype=torch.complex128)
    if kind == "across the cut":
        values = torch.tensor([gap / 2 - torch.pi, 0, torch.pi - gap / 2], dtype=torch.float64)
    elif kind == "singular":
        values = torch.tensor([gap, 1, 2], dtype=torch.float64)
    return V * (values if kind in ("any", "singular") else torch.exp(1j * values)) @ V.mH


# The values of the first two vanish at the tie, and so do the gradients in those vectors.
FUNCTIONS = {
    "eigh": (by_eigh, lambda A: (A + A.mH) @ (A + A.mH) - 4 * torch.eye(3), "any"),
    "svd": (by_svd, lambda A: A @ A.mH @ A - A, "any"),
    "singular svd": (by_svd, lambda A: A @ A.mH @ A - A, "singular"),
    "eig": (by_eig, lambda U: (U - U.mH) / 2j, "links"),
    "eig across the cut": (by_eig, lambda U: (U - U.mH) / 2j, "across the cut"),
    "map": (by_map, lambda U: U @ U, "links"),
}


def reverse(f):
    def derivative(t):
        t = t if t.requires_grad else t.clone().requires_grad_()
        return torch.autograd.grad(f(t) + 0 * t**4, t, create_graph=True)[0]

    return derivative


def forward(f):
    return lambda t: jvp(f, (t,), (torch.ones_like(t),))[1]


MODES = {
    "reverse": reverse,
    "forward": forward,
    "grad": grad,
    "by two backward passes": lambda f: lambda t: functional.jvp(f, t, torch.ones_like(t))[1],
    "reverse twice": lambda f: reverse(reverse(f)),
    "forward twice": lambda f: forward(forward(f)),
    "forward over reverse": lambda f: forward(grad(f)),
    "reverse over forward": lambda f: grad(forward(f)),
    "reverse thrice": lambda f: reverse(reverse(reverse(f))),
}


def along_a_line(function, A, E, G, on_group=False):
    def scalar(t):
        moved = ch.expm_su(t * E) @ A if on_group else A + t * E
        return (real_view(function(moved)) * real_view(G)).sum()

    return scalar


def with_warnings(function, *args):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args)
    return result, [str(x.message) for x in caught if "repeated" in str(x.message)]


ZERO = torch.zeros((), dtype=torch.float64)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_derivative_is_silently_wrong(name, mode):
    ours, exact, kind = FUNCTIONS[name]
    for gap in GAPS:
        for rotated in (False, True):
            line = with_values(kind, gap, rotated), *samples.gaussian(2, 3, 3)
            on_group = kind in ("links", "across the cut")
            found, messages = with_warnings(MODES[mode](along_a_line(ours, *line, on_group)), ZERO)
            expected = MODES[mode](along_a_line(exact, *line, on_group))(ZERO)
            assert messages or not found.isfinite() or abs(found - expected) < 1e-5, (gap, rotated)
            assert gap < 1e-2 or not messages


@pytest.mark.parametrize(
    "name, safe", [("eigh", "sqrtm"), ("svd", "project_group"), ("eig", "spectral_map")]
)
@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_the_warning_names_a_safe_function(name, safe, dtype, path):
    function, _, kind = FUNCTIONS[name]
    A = with_values(kind, 0, rotated=True).to(dtype).requires_grad_()
    with pytest.warns(UserWarning, match=f"{name}: .*repeated.*{safe}"):
        function(A).real.sum().backward()


@pytest.mark.parametrize("mode", ["reverse", "forward", "grad", "by two backward passes"])
@pytest.mark.parametrize(
    "function, exact",
    [
        (
            lambda A: ch.linalg.eigh(A + A.mH)[0].square().sum(),
            lambda A: (A + A.mH).abs().square().sum(),
        ),
        (lambda A: ch.linalg.svd(A).S.square().sum(), lambda A: real_view(A).square().sum()),
        (lambda U: ch.su.eig(U)[0].cos().sum(), lambda U: U.trace().real),
        (lambda U: by_map(U)[0, 1].real, lambda U: (U @ U)[0, 1].real),
    ],
)
def test_what_is_safe_does_not_warn(function, exact, mode):
    line = torch.eye(3, dtype=torch.complex128), samples.gaussian(3, 3), ZERO + 1, True
    found, messages = with_warnings(MODES[mode](along_a_line(function, *line)), ZERO)
    assert not messages
    assert abs(found - MODES[mode](along_a_line(lambda A: exact(A + 0), *line))(ZERO)) < 1e-13


@pytest.mark.parametrize("mode", ["forward over reverse", "reverse twice"])
def test_the_further_result_of_a_map_is_watched_too(mode):
    def trace(U):
        return ch.su.spectral_map(U, lambda a: (a, a.cos().sum()), has_aux=True)[1]

    line = with_values("links", 0, rotated=True), samples.gaussian(3, 3), ZERO + 1, True
    with pytest.warns(UserWarning, match="su.spectral_map: .*repeated.*logm_su"):
        MODES[mode](along_a_line(trace, *line))(ZERO)


@pytest.mark.slow
def test_compiled_code_warns_when_it_meets_a_tie():
    compiled = torch.compile(by_eigh, fullgraph=True, backend="aot_eager")
    for gap, warnings_wanted in (0.5, 0), (0, 1):
        A = with_values("any", gap, rotated=True).requires_grad_()
        assert (
            len(with_warnings(lambda A: compiled(A).real.sum().backward(), A)[1]) == warnings_wanted
        )


def test_a_call_that_must_not_wait_gives_nan():
    U = torch.stack([with_values("links", gap, rotated=True) for gap in (0, 0.5)]).requires_grad_()
    loss = ch.su.eig(U, check=False)[1].abs()[:, 0, 0].sum()
    expected = with_warnings(lambda: torch.autograd.grad(loss, U, retain_graph=True))[0][0]
    with native.forced("portable"), mock.patch.object(native, "is_for_cpu", lambda x: False):
        (gradient,), messages = with_warnings(torch.autograd.grad, loss, U)
    assert not messages and gradient[0].isnan().all()
    close(gradient[1], expected[1])


@pytest.mark.filterwarnings("ignore:.*repeated")
def test_rounding_near_a_tie_is_not_taken_for_a_loss_of_phases():
    for _ in range(30):
        A, E, G = (x.cfloat() for x in (with_values("any", 6e-3, True), *samples.gaussian(2, 3, 3)))
        assert MODES["reverse thrice"](along_a_line(by_eigh, A, E, G))(ZERO.float()).isfinite()
    A = with_values("any", 0.05, rotated=True).cfloat().requires_grad_()
    with pytest.raises(RuntimeError, match="phases"):
        ch.linalg.eigh(A)[1].imag.sum().backward()


@pytest.mark.parametrize("dtype, gap", [(torch.complex64, 2e-3), (torch.complex128, 1e-7)])
def test_a_loss_of_phases_near_a_tie_is_not_silent(dtype, gap):
    A = with_values("any", gap, rotated=True).to(dtype).requires_grad_()
    with pytest.warns(match="depends on the phases"):
        ch.linalg.eigh(A)[1].imag.sum().backward()
