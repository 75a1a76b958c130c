"""Solutions against dense algebra, the free propagator and known correlators."""

import math

import plain_fermions
import pytest
import samples
import torch
from catalogue import close

import torch_chexp as ch
from torch_chexp import lattice
from torch_chexp.fermions import WilsonDirac
from torch_chexp.fermions._solver import refinement


def point_sources(*extents, n):
    d = len(extents)
    b = torch.zeros(d * n, math.prod(extents), d * n, dtype=torch.complex128)
    b[:, 0] = torch.eye(d * n)
    return b.view(d * n, *extents, d, n)


def residuals(plain, x, b):
    return (plain(x.cdouble()) - b).flatten(1).norm(dim=1) / b.flatten(1).norm(dim=1)


@pytest.fixture
def mixing(monkeypatch):
    monkeypatch.setattr(refinement, "_LEAST_ENTRIES_TO_MIX", 0)


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("extents", [(2, 2, 2, 4), (3, 1, 2, 2), (4, 6), (3, 4)])
def test_solutions_in_mixed_precision(extents, dtype, backend, mixing):
    d = len(extents)
    U, b = samples.group(*extents, d, n=2), point_sources(*extents, n=2)[:1]
    for csw in [None, 1.0][: d // 2]:
        D, plain = WilsonDirac(U.to(dtype), 2.0, csw or 0), plain_fermions.dirac(U, 2.0, csw)
        x, info = D.solve(b.to(dtype), return_info=True)
        found = residuals(plain, x, b)
        assert found <= (1e-12 if dtype == torch.complex128 else 1e-6)
        assert (found - info.residual).abs() < 4 * torch.finfo(dtype).eps
        assert 0 < info.steps < 25


@pytest.mark.large
@pytest.mark.parametrize("mass", [0.3, 0.001])
@pytest.mark.parametrize("extents", [(4, 6, 4, 8), (3, 4, 5, 4), (16, 12)])
def test_the_free_propagator(extents, mass):
    d, g = len(extents), plain_fermions.gamma(len(extents))
    U = torch.ones(*extents, d, 1, 1, dtype=torch.complex128)
    shifts = torch.tensor([0] * (d - 1) + [0.5], dtype=torch.float64)
    x = torch.stack(torch.meshgrid(*map(torch.arange, extents), indexing="ij"), -1)
    p = 2 * math.pi * (x + shifts) / torch.tensor(extents)
    diagonal = (mass + (1 - p.cos()).sum(-1))[..., None, None] * torch.eye(d)
    inverse = torch.linalg.inv(diagonal + 1j * (p.sin()[..., None, None] * g).sum(-3))
    twist = torch.exp(1j * math.pi * x[..., -1].double() / extents[-1])[..., None, None]
    expected = torch.fft.ifftn(inverse, dim=tuple(range(d))) * twist
    found = WilsonDirac(U, mass).solve(point_sources(*extents, n=1))
    close(found[..., 0].movedim(0, -1), expected, 1e-10)


@pytest.mark.large
@pytest.mark.parametrize(
    "csw, exponential, expected",
    [
        (0, False, [0.799399800, 0.036191173, 0.003732050]),
        (1.5, False, [0.886217204, 0.051605225, 0.006989248]),
        (1.5, True, [0.859487673, 0.046970368, 0.005936070]),
    ],
)
def test_known_pion_correlators(csw, exponential, expected, milc):
    D = WilsonDirac(milc("l4448"), 0.25, csw, exponential=exponential)
    correlator = D.solve(point_sources(4, 4, 4, 8, n=3)).abs().square().sum((0, 1, 2, 3, 5, 6))
    assert correlator[:3].tolist() == pytest.approx(expected, abs=6e-10)


@pytest.mark.large
@pytest.mark.parametrize("mass, csw", [(-1.2, 0), (-2.5, 0), (-3.9, 0), (-2.0, 2.5), (-6, 1.0)])
def test_masses_at_and_beyond_the_critical_one(mass, csw, mixing):
    """There the spectrum surrounds zero, and only the normal equations converge."""
    U, b = samples.group(4, 2, 2, 4, 4, n=2), point_sources(4, 2, 2, 4, n=2)[:2]
    x = WilsonDirac(U, mass, csw).solve(b, tolerance=1e-10)
    assert residuals(plain_fermions.dirac(U, mass, csw), x, b).max() <= 1e-10


@pytest.mark.large
@pytest.mark.parametrize("preconditioner", [None, torch.clone])
@pytest.mark.parametrize("dtype", samples.COMPLEX)
def test_each_source_converges_by_itself(dtype, preconditioner):
    U, b = samples.group(4, 4, 2, n=2).to(dtype), samples.gaussian(4, 4, 2, 2, dtype=dtype)
    limits, D = torch.finfo(dtype), WilsonDirac(U, 0.5)
    sizes = torch.tensor(
        [1, limits.tiny * 1e9, limits.max / 100, 0, math.nan, math.inf], dtype=dtype
    )
    sizes = sizes.real.view(-1, 1, 1, 1, 1)
    x, info = D.solve(b * sizes, preconditioner=preconditioner, return_info=True)
    for k in range(3):
        close(x[k] / sizes[k], D.solve(b), 1e-5 if dtype == torch.complex64 else 1e-11)
    assert not x[3].any() and x[4:].isnan().all() and info.residual[4:].isnan().all()
    assert info.steps[:3].all() and not info.steps[3:].any()
    steps = WilsonDirac(U.expand(2, *U.shape), [0.1, 30]).solve(b, return_info=True)[1].steps
    assert steps[0] > 3 * steps[1]


@pytest.mark.large
@pytest.mark.parametrize("preconditioner", [None, lambda r: r / 5])
@pytest.mark.parametrize("extents", [(2, 2, 2, 2), (3, 1, 2, 1)])
def test_derivatives_against_dense_algebra(extents, preconditioner):
    U, b = samples.group(*extents, 4, n=2), samples.gaussian(2, *extents, 4, 2)
    inputs = [x.requires_grad_() for x in (U, b, *torch.tensor([0.3, 1.1]).double())]
    inverse = plain_fermions.dense(
        plain_fermions.dirac(U, *inputs[2:], True), b.shape[1:]
    ).inverse()
    D, G = WilsonDirac(U, *inputs[2:], exponential=True), torch.randn_like(b)
    for found, expected in [
        (D.solve(b, preconditioner=preconditioner), b.flatten(1) @ inverse.mT),
        (D.solve(b, preconditioner=preconditioner, adjoint=True), b.flatten(1) @ inverse.conj()),
        (D.action(b), (b.flatten(1) @ inverse.conj()).abs().square().sum(1)),
    ]:
        results = []
        for y in found, expected.view(found.shape):
            seed = G if y.is_complex() else torch.ones_like(y)
            first = torch.autograd.grad(y, inputs, seed, create_graph=True)
            second = torch.autograd.grad(first[0], inputs, U.detach(), retain_graph=True)
            results.append([y, *first, *second])
        for pair in zip(*results):
            close(*pair, 1e-9)


@pytest.mark.large
def test_memory_does_not_grow_with_the_steps():
    U, b = samples.group(8, 8, 2, n=2).requires_grad_(), samples.gaussian(8, 8, 2, 2)

    def kept_for_backward(mass):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            info = WilsonDirac(U, mass).solve(b, return_info=True)[1]
        return info.steps, sum(sizes)

    (few, small), (many, large) = map(kept_for_backward, (10.0, -0.3))
    assert many > 5 * few and small == large < 4 * U.numel()


@pytest.mark.large
def test_preconditioners_and_guesses():
    U, b = samples.group(4, 4, 2, n=3), samples.gaussian(3, 4, 4, 2, 3)
    D, plain, calls = WilsonDirac(U, -0.3), plain_fermions.dirac(U, -0.3), []

    def noisy(r):
        calls.append(r.shape)
        return D.solve(r.mul_(1 + 0.05 * torch.randn_like(r)), tolerance=0.05).cfloat()

    steps = []
    for preconditioner in torch.clone, noisy, D.solve:
        x, info = D.solve(b, tolerance=1e-10, preconditioner=preconditioner, return_info=True)
        assert residuals(plain, x, b).max() <= 1e-10
        steps.append(info.steps.max())
    assert steps[0] > 3 * steps[1] and steps[2] == 1 and calls == [b.shape] * steps[1]
    assert not D.solve(b, tolerance=1e-9, guess=x, return_info=True)[1].steps.any()
    for poor in x * math.nan, x * 1e200:
        assert torch.equal(D.solve(b, guess=poor), D.solve(b))
        assert not D.solve(0 * b, guess=poor).any()
    assert not D.solve(0 * b, guess=x).any()
    # Its spectrum surrounds zero, where short cycles stall.
    x = WilsonDirac(U, -1.7).solve(b, tolerance=1e-10, preconditioner=torch.clone)
    assert residuals(plain_fermions.dirac(U, -1.7), x, b).max() <= 1e-10
    close(torch.vmap(lambda b: D.solve(b, preconditioner=noisy))(b), D.solve(b), 1e-10)


@pytest.mark.large
@pytest.mark.parametrize("which", range(4))
def test_a_tangent_of_one_input_alone(which):
    given = [samples.group(2, 1, 2, 1, 4, n=2), samples.gaussian(2, 1, 2, 1, 4, 2)]
    given += torch.tensor([0.3, 1.1], dtype=torch.float64)

    def solution(x):
        U, b, *numbers = [*given[:which], x, *given[which + 1 :]]
        return WilsonDirac(U, *numbers).solve(b, tolerance=1e-14)

    x, dx = given[which], torch.randn_like(given[which])
    expected = (solution(x + 1e-5 * dx) - solution(x - 1e-5 * dx)) / 2e-5
    close(torch.func.jvp(solution, (x,), (dx,))[1], expected, 1e-7)


def test_a_solution_that_underflows_is_refused():
    D, b = WilsonDirac(samples.group(2, 2, 2, n=2).cfloat(), 1.0), samples.gaussian(2, 2, 2, 2)
    with pytest.raises(ch.DomainError, match="not converge"):
        D.solve((1e-42 * b).cfloat())


def test_solving_leaves_the_random_state_alone():
    U, b = samples.group(2, 2, 2, n=2), samples.gaussian(2, 2, 2, 2)
    state = torch.get_rng_state()
    assert torch.equal(WilsonDirac(U, 1.0).solve(b), WilsonDirac(U, 1.0).solve(b))
    assert torch.equal(state, torch.get_rng_state())


COLD = torch.ones(4, 2, 2, 2, 4, 1, 1, dtype=torch.complex128)


@pytest.mark.large
@pytest.mark.parametrize(
    "operator, options, message",
    [
        ({}, {"max_steps": 2}, r"not converge .* residual is 0\.\d+ after 2 steps.* max_steps"),
        ({}, {"tolerance": 1e-20}, r"residual is \S+e-1\d after .* stalls"),
        ({"mass": 0, "phases": [1] * 4}, {}, "not converge"),
        ({"mass": -4}, {}, "site term is singular"),
        ({"mass": -4, "csw": 1.0}, {}, "site term is singular"),
        ({"mass": -4, "U": COLD[:3]}, {}, "site term is singular"),
        ({}, {"preconditioner": torch.zeros_like}, "residual is 1 .* stalls"),
        ({}, {"preconditioner": lambda r: r * math.nan}, "preconditioner's result is not finite"),
        ({}, {"preconditioner": lambda r: r[0]}, "preconditioner's result has shape"),
        ({}, {"preconditioner": lambda r: None}, "preconditioner's result: expected"),
        ({}, {"preconditioner": COLD}, "pass a function"),
        ({}, {"guess": COLD}, "guess has shape"),
        ({}, {"tolerance": 0}, "must be positive"),
        ({}, {"tolerance": "low"}, "pass a float"),
        ({}, {"max_steps": 1e4}, "pass an int"),
    ],
)
def test_failures(operator, options, message):
    given = {"U": COLD, "mass": 0.01} | operator
    with pytest.raises((ch.DomainError, TypeError), match=f"WilsonDirac.solve: .*{message}"):
        WilsonDirac(**given).solve(samples.gaussian(*given["U"].shape[:-1]), **options)


@pytest.mark.large
@pytest.mark.parametrize("d", [2, 4])
def test_pseudofermions_have_their_weight(d, path):
    U = samples.group(500, *[2, 2, 1, 1][:d], d, n=2).requires_grad_()
    D = WilsonDirac(U, 1.0, 0.5 * (d == 4))
    phi, again = (D.pseudofermion(torch.Generator().manual_seed(3)) for _ in range(2))
    assert torch.equal(phi, again) and not phi.requires_grad
    eta = D.solve(phi, adjoint=True).detach().flatten(1)
    close(D.action(phi), eta.abs().square().sum(1), 1e-11)
    noise, one = 4.5 / math.sqrt(500), torch.eye(eta.shape[1])
    assert (eta.mH @ eta / 500 - one).abs().max() < noise
    assert (eta.mT @ eta / 500).abs().max() < 1.5 * noise


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 4])
def test_dynamical_fermions_on_smeared_links(d):
    """Pseudofermions that are drawn for each trajectory keep exp(-dH) at one on average."""
    U, changes = samples.group(100, *[2, 2, 2, 2][:d], d, n=2), []

    def dirac(U):
        return WilsonDirac(lattice.stout_smear(U, 0.1), 0.2, 1.0 * (d == 4), exponential=True)

    def action(U):
        return lattice.wilson_action(U, 1.0) + dirac(U).action(phi, tolerance=1e-8)

    for _ in range(12):
        phi = dirac(U).pseudofermion()
        U, _, change = lattice.hmc_step(U, action, steps=2)
        changes.append(change)
    weights = (-torch.cat(changes[6:])).exp()
    assert abs(weights.mean() - 1) < 4 * weights.std() / math.sqrt(len(weights)) < 0.1
    # The force is that of the action only if the error falls with the square of the step.
    coarse, fine = (
        lattice.hmc_step(U, action, steps=k, length=0.4, generator=torch.Generator().manual_seed(1))
        for k in (2, 4)
    )
    assert 3.5 < coarse[2].norm() / fine[2].norm() < 4.6
