"""The vector field and the Laplacian of a potential, against the sum over links and generators."""

import plain_paths
import pytest
import samples
import torch
from catalogue import close, real_view
from plain_generative import lie_derivatives
from plain_paths import rectangle
from torch.nn import functional

import torch_chexp as ch
from torch_chexp import lattice
from torch_chexp.lattice._potentials import derivatives

SQUARE, LONG = rectangle(0, 1, 1, 1), rectangle(0, 2, 1, 1)
AWKWARD = [SQUARE * 2, [(1, -2)], [], [(0, 1), *SQUARE, (0, -1)], [(1, 1), (1, -1)], LONG]
AWKWARD += [[(0, 3), (1, 4)], [(1, 1), (0, 1), (1, -1), (0, -1)]]


def compare(U, loops, potential, parameters=(), group="su"):
    def total(V):
        return potential(plain_paths.loop_traces(V, loops)).sum()

    inputs = U.requires_grad_(), *parameters
    found = lattice.loop_potential(U, loops, potential, group=group)
    expected = lie_derivatives(total, U, group)
    close(found[0], expected[0]), close(found[1].sum(), expected[1], 1e-10)
    gradients = [
        torch.autograd.grad(
            real_view(Z).sin().sum() + laplacian.sum(), inputs, materialize_grads=True
        )
        for Z, laplacian in (found, expected)
    ]
    for pair in zip(*gradients):
        close(*pair, 1e-9)


@pytest.mark.parametrize("n, group", [(1, "u"), (2, "su"), (2, "u"), (3, "su")])
@pytest.mark.parametrize("extents", [(3, 2), (1, 1)])
def test_loops_that_share_reuse_and_wrap(n, group, extents, path):
    U = samples.group(*extents, 2, n=n) + 0.1 * samples.gaussian(*extents, 2, n, n)
    A = torch.randn(16, 3, dtype=torch.float64, requires_grad=True)
    compare(U, AWKWARD, lambda W: (torch.cat([W.real, W.imag], -1) @ A).tanh().sum(-1), [A], group)


def test_planes_in_four_dimensions():
    loops = [rectangle(mu, 1, nu, 1) for nu in range(4) for mu in range(nu)]
    compare(samples.group(2, 1, 2, 1, 4, n=2), loops, lambda W: W.sum(-1).real.exp())


class Doubled(torch.autograd.Function):
    generate_vmap_rule = True
    forward, setup_context = staticmethod(lambda x: x * 2), staticmethod(lambda *_: None)
    backward = staticmethod(lambda _, g: g * 2)


def parts(W):
    return torch.view_as_real(W).flatten(-2)


def in_place(W, A, _):
    x = parts(W) @ A
    x[..., 0].tanh_()
    return (x * x).sum(-1)


def scripted(W, A, _):
    unit = torch.jit.CompilationUnit("def f(x):\n    return x.imag.sin()\n")
    return (unit.f(W) * W.real).sum(-1) * A[0, 0]


# Of the traces, a matrix (4, 4), and a number for each field.
PROPAGATED = {
    "linear": lambda W, A, t: W.real @ A[0, :2] * t + 1,
    "one layer": lambda W, A, t: functional.silu(functional.linear(W.real, A[:, :2], A[0])) @ A[1],
    "three layers": lambda W, A, t: (functional.gelu((parts(W) @ A).tanh() @ A) @ A).sin().sum(-1),
    "time as input": lambda W, A, t: (
        (torch.cat([W.imag, t[..., None].expand(W.shape)], -1) @ A).sigmoid().mean(-1, keepdim=True)
    ),
    "gates": lambda W, A, t: ((x := parts(W) @ A * t[..., None]) * x.tanh() - x / 3).cos()[..., 1],
    "products": lambda W, A, t: (
        (W[..., 0] * W[..., 1].conj() * (2 - W[..., 0]) * A[0, 0]).imag ** 2
    ),
    "outer": lambda W, A, t: (parts(W)[..., None] * parts(W)[..., None, :] * A).sum((-1, -2)).exp(),
    "quotient": lambda W, A, t: (
        torch.atan2(W.imag, 3 + W.real).unbind(-1)[0] / (W.real[..., 1] + 3)
    ),
    "complex weights": lambda W, A, t: (W @ (A[:2] + 1j * A[2:])).real.square().relu().sum(-1),
    "selected first": lambda W, A, t: (
        torch.stack([W[..., 1].real, -W[..., 0].real], -1).exp().sum(-1)
    ),
}
OTHERS = {
    "real norm": lambda W, A, t: (W.real @ A[:2]).logsumexp(-1),
    "linear by einsum": lambda W, A, t: torch.einsum("bxyl,l->bxy", parts(W), A[0]),
    "flattened": lambda W, A, t: (parts(W).view(-1, 4) @ A).tanh().sum(-1).view(W.shape[:-1]),
    "modulus": lambda W, A, t: W.abs().sum(-1) * A[0, 0],
    "custom": lambda W, A, t: Doubled.apply(parts(W) @ A).sin().sum(-1),
    "in place": in_place,
    "scripted": scripted,
}


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("name", PROPAGATED | OTHERS)
def test_potentials_of_every_kind(name, monkeypatch):
    A, t = torch.randn(4, 4).double().requires_grad_(), torch.randn(2, 1, 1).double()
    if name in PROPAGATED:
        monkeypatch.setattr(derivatives, "_require_site_by_site", None)  # only the others call it
    U, potential = samples.group(2, 2, 2, 2, n=3), (PROPAGATED | OTHERS)[name]
    compare(U, [SQUARE, LONG], lambda W: potential(W, A, t), [A, t.requires_grad_()])


@pytest.mark.parametrize("transformed", [False, True])
@pytest.mark.parametrize("layer_norm", [functional.layer_norm, torch.layer_norm])
def test_layer_norm(transformed, layer_norm):
    """Torch's own has a wrong third derivative."""
    U, A = samples.group(2, 2, 2, n=3), torch.randn(4, dtype=torch.float64)

    def laplacian(A):
        def potential(W):
            return layer_norm(parts(W) * A, (4,), A, A).sin().sum(-1)

        return lattice.loop_potential(U, [SQUARE, LONG], potential)[1]

    if transformed:
        close(torch.func.grad(laplacian)(A), torch.autograd.functional.jacobian(laplacian, A))
    else:
        assert torch.autograd.gradcheck(laplacian, A.requires_grad_())


def test_axes_in_front_are_not_taken_for_sites():
    def potential(W):
        return torch.stack([W[..., 0].real, 2 * W[..., 0].real]).tanh().sum(0)

    compare(samples.group(2, 2, 2, 2, n=2), [SQUARE], potential)


def test_each_field_of_a_batch_and_the_other_layout():
    U, loops = samples.group(2, 2, 2, 2, n=2), [SQUARE, LONG]

    def call(U, link_dim=-3):
        return lattice.loop_potential(U, loops, lambda W: W[..., 0].real * W[..., 1].real, link_dim)

    Z, laplacian = call(U)
    assert not Z.requires_grad and not laplacian.requires_grad
    close(laplacian, torch.stack([call(x)[1] for x in U]))
    moved = call(U.movedim(-3, 1), 1)
    close(moved[0], Z.movedim(-3, 1)), close(moved[1], laplacian)
    assert call(U[:0])[1].shape == (0,)


def test_the_flow_has_that_log_determinant():
    U, T = samples.group(2, 1, 2, n=2), ch.su.generators(2)

    def flow(U):
        def f(t, V):
            return lattice.loop_potential(V, [SQUARE, LONG], lambda W: (t * W.real).sin().sum(-1))

        return ch.su.odeint(f, U, 0, 0.5, 10)

    V, log_det = flow(U)

    def moved(x):
        return ch.su.to_vector(flow(ch.su.update(U, (x[..., None, None] * T).sum(-3)))[0] @ V.mH)

    jacobian = torch.autograd.functional.jacobian(moved, torch.zeros(2, 1, 2, 3).double())
    close(log_det, torch.linalg.slogdet(jacobian.view(12, 12))[1], 1e-3)


@pytest.mark.parametrize(
    "potential, message",
    [
        (lambda W: W.sum(-1), "returned torch.complex128"),
        (lambda W: W.real.sum(), "one real number for each site"),
        (lambda W: (W * W.roll(1, 1)).real.sum(-1), "traces of another"),
        (lambda W: (W.real * W.real[:, torch.tensor([1, 2, 3, 0])]).sum(-1), "traces of another"),
        (lambda W: (W.real * W.real[..., [1, 2, 3, 0], :]).sum(-1), "traces of another"),
        (lambda W: functional.instance_norm(W.real).sum(-1), "instance_norm"),
        (lambda W: (W - W.mean(0)).real.square().sum(-1), "traces of another"),
    ],
)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_potentials_that_are_none(potential, message, mode):
    with mode(), pytest.raises(ch.DomainError, match=rf"lattice\.loop_potential: .*{message}"):
        lattice.loop_potential(samples.group(2, 4, 4, 2, n=2), [SQUARE], potential)


@pytest.mark.parametrize("loops", [[SQUARE] * 129, [SQUARE * 100]])
def test_too_much_work_is_refused(loops):
    with pytest.raises(ch.DomainError, match="the limit is"):
        lattice.loop_potential(samples.group(4, 4, 2, n=2), loops, lambda W: W.real.sum(-1))
