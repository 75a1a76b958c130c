"""The Dirac operator against plain torch and its exact identities."""

import cmath
import copy
import gc
import math
import pickle
import weakref

import numpy as np
import plain_fermions
import pytest
import samples
import torch
from catalogue import close

import torch_chexp as ch
from torch_chexp import _C, fermions, lattice
from torch_chexp.fermions import WilsonDirac

# (csw, exponential)
SITE_TERMS = [(None, False), (1.3, False), (1.3, True)]


def field(*shape, n):
    """Of U(N), so that the clover has a trace."""
    return samples.group(*shape, n=n) * samples.gaussian(*shape, 1, 1).sgn()


def exp_by_series(X):
    """The gradient of torch's matrix_exp can be a hundred eps off."""
    result = one = torch.eye(X.shape[-1], dtype=X.dtype)
    for k in range(20, 0, -1):
        result = one + X @ result / k
    return result


def with_gradients(y, inputs, G):
    return y.detach(), *torch.autograd.grad(y, inputs, G)


@pytest.mark.parametrize("d", [2, 4])
def test_gamma_matrices(d):
    g, one = fermions.gamma(d, dtype=torch.complex128), torch.eye(d)
    assert torch.equal(g, g.mH) and fermions.gamma(d).dtype == torch.complex64
    assert torch.equal(g[:, None] @ g + g @ g[:, None], 2 * one[..., None, None] * one + 0 * g)
    if d == 4:
        assert (g[0] @ g[1] @ g[2] @ g[3]).diagonal().tolist() == [1, 1, -1, -1]
        assert g[0].flip(1).diagonal().tolist() == [1j, 1j, -1j, -1j]
        assert g[2].roll(2, 1).diagonal().tolist() == [1j, -1j, -1j, 1j]


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 9])
@pytest.mark.parametrize("extents", [(3, 1, 2, 3), (3, 5)])
def test_the_operator_and_its_gradients(extents, n, dtype, backend, monkeypatch):
    monkeypatch.setattr(torch.linalg, "matrix_exp", exp_by_series)
    d = len(extents)
    for csw, exponential in SITE_TERMS[: d - 1]:
        wide = [field(2, *extents, d, n=n), samples.gaussian(2, 2, *extents, d, n)]
        wide += [torch.tensor(x, dtype=torch.float64) for x in ([0.1, -0.4], csw) if x]
        narrow = [x.to(dtype if x.is_complex() else dtype.to_real(), copy=True) for x in wide]
        U, psi, *numbers = (x.requires_grad_() for x in wide)
        G = torch.randn_like(psi)
        expected = plain_fermions.dirac(U, *numbers, exponential=exponential)(psi)
        U, psi, *numbers = (x.requires_grad_() for x in narrow)
        found = WilsonDirac(U, *numbers, exponential=exponential)(psi)
        pairs = zip(with_gradients(found, narrow, G.to(dtype)), with_gradients(expected, wide, G))
        for x, y in pairs:
            assert (x - y).norm() < 50 * torch.finfo(dtype).eps * max(y.norm(), G.norm())


@pytest.mark.large
@pytest.mark.parametrize("n", [17, 33])
def test_sizes_beyond_the_kernels(n):
    U, psi = field(2, 1, 1, 2, 4, n=n), samples.gaussian(2, 1, 1, 2, 4, n)
    D, plain = WilsonDirac(U, 0.5, 1.0, exponential=True), plain_fermions.dirac(U, 0.5, 1.0, True)
    close(D(psi), plain(psi), 1e-14)
    close(plain(D.solve(psi)), psi, 1e-12)


@pytest.mark.large
@pytest.mark.parametrize("threads", [1, 3])
def test_a_lattice_that_is_cut_into_columns(threads, kernels):
    U, psi = samples.gaussian(2, 3, 9, 13, 4, 4, 3, 3), samples.gaussian(2, 2, 3, 9, 13, 4, 4, 3)
    before = _C.assume_caches(1 << 12, 1 << 12), torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        close(fermions.hopping(U, psi), plain_fermions.hopping(U, psi), 1e-15)
    finally:
        _C.assume_caches(*before[0]), torch.set_num_threads(before[1])


@pytest.mark.parametrize("csw, exponential", SITE_TERMS)
def test_gauge_covariance_and_gamma_5_hermiticity(csw, exponential, path):
    U, g = field(3, 2, 2, 3, 4, n=2), field(3, 2, 2, 3, n=2)
    chi, psi = samples.gaussian(2, 3, 2, 2, 3, 4, 2)
    options = {"exponential": exponential, "phases": [1j, 1, cmath.exp(0.4j), -1]}
    D, moved = (
        WilsonDirac(V, -0.2, csw or 0, **options) for V in (U, lattice.gauge_transform(U, g))
    )
    close(moved(psi @ g.mT), D(psi) @ g.mT, 1e-14)
    gamma_5 = torch.tensor([[1], [1], [-1], [-1]])
    close(D.adjoint(psi), gamma_5 * D(gamma_5 * psi), 1e-15)
    close((chi.conj() * D(psi)).sum(), (D.adjoint(chi).conj() * psi).sum(), 1e-13)


@pytest.mark.parametrize(
    "links, sources",
    [((), (3,)), ((3,), ()), ((3, 1), (2,)), ((1, 3), (2, 1)), ((2, 1, 2), (3, 2))],
)
def test_batches_broadcast(links, sources, path):
    U, psi = field(*links, 2, 4, 2, n=2).requires_grad_(), samples.gaussian(*sources, 2, 4, 2, 2)
    mass = 1 + torch.rand(links, dtype=torch.float64)
    inputs, D = (U, psi.requires_grad_()), WilsonDirac(U, mass)
    expected = plain_fermions.dirac(U, mass)(psi)
    G, found = torch.randn_like(expected), D(psi)
    assert found.is_contiguous()
    close(D.solve(expected), psi.expand_as(expected), 1e-11)
    assert D.action(psi).shape == expected.shape[:-4]
    for pair in zip(with_gradients(found, inputs, G), with_gradients(expected, inputs, G)):
        close(*pair, 1e-14)


def test_no_sources(path):
    U = field(2, 2, 1, 1, 4, n=2).requires_grad_()
    D, psi = WilsonDirac(U, 0.1, 1.0), samples.gaussian(0, 2, 2, 1, 1, 4, 2)
    results = D(psi), D.solve(psi), D.solve(psi, preconditioner=torch.neg)
    assert all(x.shape == psi.shape for x in results) and D.action(psi).shape == (0,)
    assert not torch.autograd.grad(sum(results).real.sum(), U)[0].any()


def test_dtypes_promote_and_directions_may_come_first():
    U, psi = field(2, 3, 2, 2, 4, n=2), samples.gaussian(2, 3, 2, 2, 4, 2)
    expected = plain_fermions.dirac(U, 0.1, 1.0)(psi)
    for V, x in (U.cfloat(), psi), (U, psi.cfloat()):
        close(WilsonDirac(V.movedim(-3, 0).contiguous(), 0.1, 1.0, link_dim=0)(x), expected, 1e-6)
        close(fermions.hopping(V, x), plain_fermions.hopping(U, psi), 1e-6)


def test_phases_in_every_form_and_their_gradient():
    U, psi = field(3, 2, 2, n=1), samples.gaussian(3, 2, 2, 1)
    for phases in [-1, 1], [0.6 + 0.8j, -1]:
        expected = plain_fermions.hopping(U, psi, phases)
        tensor = torch.tensor(np.array(phases))
        for form in phases, tuple(phases), np.array(phases), tensor, list(tensor):
            close(fermions.hopping(U, psi, phases=form), expected, 1e-15)
    angles = torch.tensor([0.3, -1.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x: WilsonDirac(U, 1.0, phases=(1j * x).exp())(psi), angles, check_forward_ad=True
    )


@pytest.mark.parametrize("csw, exponential", SITE_TERMS)
def test_later_changes_do_not_reach_it(csw, exponential):
    U, psi, mass = field(2, 2, 2, 2, 4, n=2), samples.gaussian(2, 2, 2, 2, 4, 2), torch.tensor(0.5)
    plain = plain_fermions.dirac(U.clone(), 0.5, csw, exponential, [1] * 4)
    D = WilsonDirac(U, mass, csw or 0, exponential=exponential, phases=[1] * 4)
    U.mul_(2), mass.zero_()
    for same in D, copy.deepcopy(D), pickle.loads(pickle.dumps(D)):
        close(same(psi), plain(psi), 1e-14)
        close(plain(same.solve(psi)), psi, 1e-12)


@pytest.mark.parametrize("csw, exponential", SITE_TERMS)
def test_nor_do_they_reach_its_gradients(csw, exponential):
    U, psi = field(2, 2, 2, 2, 4, n=2), samples.gaussian(2, 2, 2, 2, 4, 2)
    results = []
    for factor in 1, -1.5:
        inputs = [
            U.clone(),
            torch.ones(4).cdouble(),
            *torch.tensor([0.5, 1.3][: 1 + bool(csw)]).double(),
        ]
        V, phases, *numbers = inputs = [x.clone().requires_grad_() for x in inputs]
        D = WilsonDirac(V, *numbers, exponential=exponential, phases=phases)
        for x in inputs:
            x.data.mul_(factor)
        results.append(torch.autograd.grad(D(psi), inputs, psi))
    assert all(map(torch.equal, *results))


def test_it_may_be_built_in_inference_mode():
    U, psi = field(2, 2, 2, 2, 4, n=2), samples.gaussian(2, 2, 2, 2, 4, 2).requires_grad_()
    with torch.inference_mode():
        D = WilsonDirac(U.clone(), 0.5, 1.0)
    close(torch.autograd.grad(D(psi), psi, psi)[0], D.adjoint(psi), 1e-15)


def test_it_frees_what_it_holds():
    U = field(2, 2, 2, n=2)
    D = WilsonDirac(U, 0.5)
    D.solve(D.pseudofermion())
    given, own = weakref.ref(U), weakref.ref(D._padded[0])
    del U
    assert given() is None
    del D
    gc.collect()
    assert own() is None


def test_the_layer_can_be_the_operator():
    U, psi = field(3, 2, 2, 3, 4, n=2), samples.gaussian(3, 2, 2, 3, 4, 2)
    paths = [[], *([(mu, step)] for mu in range(4) for step in (1, -1))]
    layer = ch.nn.SpinorConv(1, 2, paths, dtype=U.dtype)
    one, g = torch.eye(4, dtype=U.dtype), plain_fermions.gamma(4)
    spins = [4.1 * one, *((step * g[mu] - one) / 2 for ((mu, step),) in paths[1:])]
    layer.load_state_dict({"weight": torch.stack(spins, 1).repeat(2, 1, 1)})
    expected = plain_fermions.dirac(U, 0.1)(psi)
    close(layer(fermions.with_phases(U), psi), torch.cat([expected, expected], -2), 1e-14)


U4, U2 = torch.ones(2, 2, 2, 2, 4, 1, 1) + 0j, torch.ones(2, 2, 2, 1, 1) + 0j
PSI = torch.ones(2, 2, 2, 2, 4, 1) + 0j


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: fermions.hopping(U4, PSI.mT),
            r"hopping: psi has shape .* ends in \(2, 2, 2, 2, 4, 1\)",
        ),
        (lambda: WilsonDirac(U4, 0.1)(PSI[0]), "WilsonDirac: psi has shape"),
        (lambda: WilsonDirac(U2, 0.1).solve(PSI), "solve: b has shape"),
        (lambda: fermions.hopping(U4.expand(2, *U4.shape), PSI.expand(3, *PSI.shape)), "broadcast"),
        (lambda: WilsonDirac(U4, 0.1).adjoint(PSI.real), "adjoint: psi: .* complex dtype"),
        (lambda: WilsonDirac(U4, 0.1).action(PSI.numpy()), "action: phi: expected a torch.Tensor"),
        (lambda: WilsonDirac(U4[0, ..., :3, :, :], 0.1), "d = 3"),
        (lambda: WilsonDirac(U2, 0.1, 1.0), "d = 2; .* leave out the clover"),
        (lambda: WilsonDirac(U2, 0.1j), "mass must be real"),
        (lambda: WilsonDirac(U2, torch.ones(3)), "mass has shape"),
        (lambda: WilsonDirac(U4, 0.1, phases=[1, -1]), "each of its 4 directions"),
        (lambda: WilsonDirac(U2, 0.1, phases=[[1, 1], [1, 1]]), "each of its 2 directions"),
        (lambda: WilsonDirac(U2, 0.1, phases=-1), "pass a list of 2"),
        (lambda: WilsonDirac(U2, 0.1, phases=[0, math.pi]), "modulus one"),
        (lambda: WilsonDirac(U2, 0.1, phases=torch.zeros(2, requires_grad=True)), "modulus one"),
        (lambda: fermions.clover_term(U4, -4, 1.0, exponential=True), "singular at mass = -4"),
        (lambda: WilsonDirac(U4, torch.tensor(-4.0), 1.0, exponential=True), "singular at mass"),
        (lambda: ch.nn.SpinorConv(2, 1, [[]])(U4, PSI), r"SpinorConv: psi has .* 8, N\)"),
        (lambda: fermions.gamma(3), "pass 4 or 2"),
        (lambda: fermions.gamma(dtype=torch.float32), "pass torch.complex128"),
    ],
)
def test_misuse(call, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        call()
