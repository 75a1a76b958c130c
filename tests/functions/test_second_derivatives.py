"""Against Arb's exponential of a block matrix of four times the size."""

import functools
import math

import flint
import plain_lattice
import pytest
import references
import samples
import torch
from catalogue import close
from references import eps, error
from samples import traceless_antihermitian as project
from test_expm_entries import assert_entries, generator

import torch_chexp as ch


def blocks(A, E, F):
    """Its exponential has the second derivative at A along E and F in the upper right corner."""
    zero = torch.zeros_like(A)
    rows = [A, E, F, zero], [zero, A, zero, F], [zero, zero, A, E], [zero, zero, zero, A]
    return torch.cat([torch.cat(row, -1) for row in rows], -2)


def exact(A, E, F):
    n = A.shape[-1]
    return references.exp(blocks(A, E, F))[..., :n, -n:]


def twice_backward(function, A, G, H):
    """The gradient of Re <H, the gradient of Re <G, function(A)>>, which is L2(A^H, H^H, G)."""
    A = A.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(function(A), A, G, create_graph=True)
    return torch.autograd.grad(gradient, A, H)[0]


def twice_forward(function, A, E, F):
    return torch.func.jvp(lambda A: torch.func.jvp(function, (A,), (E,))[1], (A,), (F,))[1]


NORMS = 0, 1e-9, 1e-5, 0.02, 0.4, 0.7, 1, 1.4, 1.99, 3.9, 12, 100


@functools.cache
def problem(kind, n, dtype, special=False):
    with torch.device("cpu"):
        norms = torch.tensor(NORMS if n <= 7 else NORMS[4::2], dtype=torch.float64)
        A = samples.of_norm(samples.family(kind, len(norms), n), norms[:, None, None])
        A = samples.in_precision(A / 4 ** (norms[:, None, None] > 50), dtype)
        E, F = torch.randn(2, *A.shape, dtype=A.dtype)
        wide = [x.to(torch.complex128) for x in (A, E, F)]
        P = project if special else torch.clone
        forward, backward = exact(*map(P, wide)), P(exact(P(wide[0]).mH, P(wide[1]).mH, wide[2]))
        return (A, E, F), forward, backward, 4 * eps(dtype) * norms.clamp(min=2)


def check(function, *description):
    inputs, forward, backward, allowed = problem(*description)
    A, E, F = (x.to(torch.get_default_device()) for x in inputs)
    assert (references.errors(twice_forward(function, A, E, F), forward) <= allowed).all()
    result = twice_backward(function, A, F, E).cpu()
    # A projection may cancel, so the error is measured beside the directions too.
    size = torch.linalg.matrix_norm
    scale = torch.maximum(size(backward), size(E.cpu()) * size(F.cpu()) / A.shape[-1])
    assert (size(result - backward) <= allowed * scale).all()


@pytest.mark.parametrize("dtype", samples.REAL)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("kind", ["complex", "real", "hermitian", "triangular"])
def test_expm(kind, n, dtype, backend):
    check(ch.expm, "complex" if n == 1 else kind, n, dtype)


@pytest.mark.parametrize("dtype", samples.REAL)
@pytest.mark.parametrize("n", [2, 3, 4, 5, 14])
def test_expm_su(n, dtype, backend):
    check(ch.expm_su, "complex", n, dtype, True)


@pytest.mark.parametrize("n", [3, 8])
@pytest.mark.parametrize("sizes", [(1e-200, 1e200), (1e-120, 1e-120), (1e120, 1e120)])
def test_the_sizes_of_the_directions_do_not_matter(n, sizes, backend):
    A, E, F = 2 * samples.gaussian(3, n, n)
    result = twice_forward(ch.expm, A, E * sizes[0], F * sizes[1]) / (sizes[0] * sizes[1])
    assert error(result, exact(A, E, F)) < 50 * eps(A.dtype)


@functools.cache
def markov_problem(kind, n, dtype):
    with torch.device("cpu"):
        A = torch.stack([t * generator(kind, n) for t in (1e-3, 1, 14, 300, 1e5)]).to(dtype)
        E = torch.zeros_like(A)
        E[:, -1, 0] = 1
        with flint.ctx.workprec(1200):
            whole = [flint.arb_mat(x.tolist()).exp().tolist() for x in blocks(A, E, E)]
        corners = [[[float(x.mid()) for x in row[-n:]] for row in rows[:n]] for rows in whole]
        return A, E, torch.tensor(corners, dtype=torch.float64)


@pytest.mark.parametrize("dtype", samples.REAL)
@pytest.mark.parametrize("n", [2, 3, 4, 7])
@pytest.mark.parametrize("kind", ["chain", "graded", "dense"])
def test_each_entry_for_markov_generators(kind, n, dtype, backend):
    A, E, expected = markov_problem(kind, n, dtype)
    for convert in torch.clone, lambda x: x.to(dtype.to_complex()):
        inputs = (convert(x.to(torch.get_default_device())) for x in (A, E, E))
        assert_entries(twice_forward(ch.expm, *inputs), expected, dtype)


@pytest.mark.parametrize("function", [ch.expm, ch.expm_su])
@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 8])
def test_each_matrix_stands_alone(function, n, dtype, kernels):
    """Neighbours take every scheme, the long series, squarings, and NaN in each operand."""
    norms = torch.tensor([*NORMS, 1, 1, 1, 1, 1])[:, None, None]
    A, E, F = samples.gaussian(3, len(norms), n, n, dtype=dtype)
    A = samples.of_norm(A, norms / 2**0.5 * (1 + (function is ch.expm_su))).to(dtype)
    A[-5], A[-4] = generator("chain", n), 1e3 * generator("dense", n)
    A[-3, 0, 0], E[-2, 1, 0], F[-1, 0, 1] = torch.nan, torch.inf, torch.nan
    order = torch.randperm(len(A))
    together = twice_backward(function, A[order], E[order], F[order])[order.argsort()]
    assert together[-3:].isnan().flatten(1).any(1).all()
    for k in range(len(A) - 3):
        assert torch.equal(together[k], twice_backward(function, A[k], E[k], F[k]))


def plain_update(U, X):
    """The derivatives of torch's exponential err by up to 1e-13."""
    X, change = project(X) / 16, 0
    identity = torch.eye(X.shape[-1], dtype=X.dtype)
    for k in range(25, 0, -1):
        change = X @ (identity + change) / k
    for _ in range(4):
        change = 2 * change + change @ change
    return U + change @ U


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 4, 5, 14])
@pytest.mark.parametrize("staples", [False, True])
def test_links(staples, n, dtype, backend):
    norms = torch.tensor([0, 0.3, 1.9, 3.9, 12], dtype=torch.float64)[:, None, None]
    S, G, dU, dS = samples.gaussian(4, 5, n, n)
    inputs = [x.to(dtype) for x in (samples.group(5, n=n), samples.of_norm(S, norms), G)]

    def gradients(function, dtype, used):
        U, S, G = (x.to(dtype).requires_grad_() for x in map(torch.clone, inputs))
        first = torch.autograd.grad(function(U, S), (U, S), G, create_graph=True)
        outputs, changes = zip(*list(zip(first, (dU.to(dtype), dS.to(dtype))))[used])
        return torch.autograd.grad(outputs, (U, S, G), changes, materialize_grads=True)

    ours = (lambda U, C: ch.su.stout(U, C)[0]) if staples else ch.su.update
    plain = (lambda U, C: plain_update(U, C @ U.mH)) if staples else plain_update
    if staples and n > 5:  # without the time of its Jacobian
        ours = lambda U, C: torch.ops.torch_chexp.stout_link(C, U)  # noqa: E731
    for used in slice(2), slice(1), slice(1, 2):
        for result, expected in zip(
            gradients(ours, dtype, used), gradients(plain, torch.complex128, used)
        ):
            difference = (result - expected).abs().amax((1, 2), keepdim=True)
            assert (difference <= 20 * n * eps(dtype) * (1 + norms) ** (1 + staples)).all()


@pytest.mark.parametrize("n", [2, 3, 5])
def test_logm_su(n, backend):
    """It undoes expm_su, so the second derivative of the two together is zero."""
    norms = torch.tensor([0, 1e-6, 0.5, 2, 3.5], dtype=torch.float64)[:, None, None]
    A, (E, F) = samples.of_norm(samples.algebra(5, n=n), norms), samples.algebra(2, 5, n=n)
    size = torch.linalg.matrix_norm
    for twice in twice_forward, twice_backward:
        result = twice(lambda A: ch.logm_su(torch.linalg.matrix_exp(A)), A, E, F)
        assert (size(result) <= 200 * eps(A.dtype) * size(E) * size(F)).all()


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("distance", [0, 1e-4])
def test_logm_su_across_the_group(n, distance, backend):
    U = torch.stack([torch.eye(n, dtype=torch.complex128), ch.expm_su(samples.algebra(n=n) / n)])
    U, (G, H) = U + distance * torch.randn_like(U), samples.gaussian(2, 2, n, n)

    def gradient(U):
        return torch.autograd.grad(ch.logm_su(U.requires_grad_()), U, G)[0]

    expected = (gradient(U + 1e-5 * H) - gradient(U - 1e-5 * H)) / 2e-5
    assert error(twice_backward(ch.logm_su, U, G, H), expected) < 1e-8
    single = (x.to(torch.complex64) for x in (U, G, H))
    assert error(twice_backward(ch.logm_su, *single), expected) < 50 * eps(torch.complex64)


@pytest.mark.parametrize("link_dim", [-3, -6])
@pytest.mark.parametrize("shape", [(), (3, 3)])
def test_the_gradient_of_a_smeared_force(shape, link_dim, backend):
    U, H = samples.group(2, 2, 1, 3, 3, n=3), samples.gaussian(2, 2, 1, 3, 3, 3, 3)
    rho = 0.2 * torch.rand(shape, dtype=torch.float64)

    def ours(U, rho):
        V = ch.lattice.stout_smear(U.movedim(-3, link_dim), rho, link_dim=link_dim)
        return ch.lattice.wilson_action(V, 2.0, link_dim=link_dim)

    def plain(U, rho):
        return plain_lattice.wilson_action(plain_lattice.stout_smear(U, rho), 2.0)

    def gradients(action):
        inputs = U.requires_grad_(), rho.requires_grad_()
        force, slope = torch.autograd.grad(action(*inputs).sum(), inputs, create_graph=True)
        return torch.autograd.grad((force, slope), inputs, (H, torch.ones_like(rho)))

    for result, expected in zip(gradients(ours), gradients(plain)):
        close(result, expected, 1e-11)


def test_a_leading_mode_that_decays(backend):
    A = -torch.tensor([[3.0, 2, 2], [2, 3, 2], [2, 2, 3]], dtype=torch.float64)
    identity = torch.eye(3, dtype=A.dtype)
    found = torch.func.hessian(lambda t: ch.expm(A + t * identity).trace())(A.new_zeros(()))
    assert found.item() == pytest.approx(math.exp(-7) + 2 / math.e, rel=1e-14)
