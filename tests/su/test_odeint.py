"""Differential equations on the group, and their adjoint."""

import gc
import math

import pytest
import samples
import torch
from catalogue import close, real_view

import torch_chexp as ch
from torch_chexp import su
from torch_chexp.su._calculus.checkpoints import CHECKPOINTS, Checkpoints

exp = torch.linalg.matrix_exp


@pytest.mark.parametrize("n, group", [(1, "u"), (2, "u"), (3, "su")])
@pytest.mark.parametrize("start, end", [(0.25, 1.0), (1.0, -0.5)])
def test_the_error_is_of_third_order(n, group, start, end, path):
    """U = exp(t^2 A) V exp(sin(t) B) solves an equation that depends on both t and U."""
    A, B = (su.random_algebra(4, n=n, dtype=torch.complex128, group=group) for _ in "AB")
    V = samples.group(4, n=n)

    def exact(t):
        return exp(t * t * A) @ V @ exp(math.sin(t) * B)

    def f(t, U):
        rate = 2 * t * A @ U + t.cos() * U @ B
        return rate @ U.mH, rate[..., 0, 0]

    def errors(steps):
        U, integral = su.odeint(f, exact(start), start, end, steps, group=group)
        assert (U @ U.mH - torch.eye(n)).abs().max() < 1e-13
        change = (exact(end) - exact(start))[..., 0, 0]
        return torch.stack([(U - exact(end)).norm(), (integral - change).norm()])

    assert (errors(64) < 1e-4).all() and (errors(32) / errors(64) > 7).all()


def test_it_is_the_wilson_flow():
    U = samples.group(2, 4, 3, 2, n=3)

    def f(_, V):
        return su.grad(lambda V: ch.lattice.wilson_action(V, -6.0), V)

    close(su.odeint(f, U, 0, 0.3, 6), ch.lattice.wilson_flow(U, 0.05, 6))


def test_each_sample_may_have_its_times():
    U, A, ends = samples.group(2, 2, n=2), samples.algebra(n=2), torch.tensor([0.5, -1.0]).double()
    V, integral = su.odeint(lambda t, U: (A, t[:, None] * torch.ones(2, 2)), U, 0, ends, 2)
    close(V, exp(ends[:, None, None, None] * A) @ U, 1e-9)
    close(integral, (ends * ends / 2)[:, None].expand(2, 2))


class Field(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.A = torch.nn.Parameter(samples.gaussian(3, 3))
        self.unused, self.context = torch.nn.Parameter(torch.ones(())), 1.0

    def forward(self, t, U):
        Z = su.grad(lambda V: (V @ self.A @ V).real.sin().sum() * t, U, create_graph=True)
        return Z * self.context, (U * self.A).real.sum((-2, -1)) * t.cos()


def loss_of(results):
    return sum(real_view(x).sin().sum() for x in results)


@pytest.mark.parametrize("steps", [1, 2, 7, 23])
def test_the_adjoint_gives_the_same_gradients(steps):
    f, U = Field(), samples.group(2, n=3).requires_grad_()
    start, end = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.1, 0.9))

    def results(adjoint):
        f.context = f.A.real.sum().tanh()  # from a tensor that is named too
        found = su.odeint(f, U, start, end, steps, adjoint=adjoint, parameters=[f.context])
        inputs, loss = (U, start, end, f.A), loss_of(found)
        first, again = (torch.autograd.grad(loss, inputs, retain_graph=True) for _ in range(2))
        second = loss_of(torch.autograd.grad(loss, inputs, create_graph=True))
        return *found, *first, *again, *torch.autograd.grad(second, inputs)

    for found, expected in zip(results(True), results(False), strict=True):
        close(found, expected, 1e-10)


def test_the_adjoint_of_a_flow_that_contracts():
    """Integrating backwards would magnify the rounding errors by exp(100)."""
    U, s = samples.group(3, n=2), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    target = samples.group(n=2)

    def gradient(adjoint):
        def f(_, V):
            return 20 * (target + s * torch.eye(2)) @ V.mH

        V = su.odeint(f, U, 0, 4, 160, adjoint=adjoint, parameters=s)
        return torch.autograd.grad(loss_of([V]), s)[0]

    close(gradient(True), gradient(False), 1e-9)


def test_the_adjoint_takes_tensors_from_before_and_from_functional_call():
    f, U, A = Field(), samples.group(2, n=3), samples.gaussian(3, 3).requires_grad_()

    class Flow(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.f = f

        def forward(self, adjoint):
            B = A.exp()
            V = su.odeint(lambda t, V: B @ V, U, 0, 1, 3, adjoint=adjoint, parameters=[A])
            return su.odeint(self.f, V, 0, 1, 3, adjoint=adjoint)

    found = [torch.func.functional_call(Flow(), {"f.A": 2 * A}, x) for x in (True, False)]
    close(*(torch.autograd.grad(loss_of(x), A)[0] for x in found))


def test_the_memory_of_the_adjoint_does_not_grow():
    U = samples.group(11, n=3)

    def most_fields(steps):
        f, counts = Field(), []

        def counting(t, V):
            if torch.is_grad_enabled() and (len(counts) < 9 or t > 0.97):
                alive = (x for x in gc.get_objects() if type(x) is torch.Tensor)
                counts.append(len({x.data_ptr() for x in alive if x.shape == U.shape}))
            return f(t, V)

        loss_of(su.odeint(counting, U, 0, 1, steps, adjoint=True, parameters=f)).backward()
        return max(counts)

    assert most_fields(100) <= most_fields(20) + 1


@pytest.mark.parametrize("steps, most", [(6, 5), (7, 6), (28, 48), (100, 280)])
def test_checkpoints_make_the_fewest_steps(steps, most):
    """Griewank's count is r steps - binomial(c + r, c + 1)."""
    checkpoints, made = Checkpoints(), []
    for k in reversed(range(steps)):
        assert checkpoints.state(k, 0, lambda x, j: made.append(j) or x + 1) == k
        assert len(checkpoints._kept) < CHECKPOINTS
    assert len(made) == most


@pytest.mark.parametrize("make", [torch.nn.Parameter, torch.Tensor.requires_grad_])
@pytest.mark.parametrize("since", [-1, 0.7])
@pytest.mark.parametrize("links_need_it", [False, True])
def test_a_parameter_that_was_not_named(make, since, links_need_it):
    U, A = samples.group(2, n=2).requires_grad_(links_need_it), make(samples.gaussian(2, 2))
    derived = 2 * A
    with pytest.raises(ch.DomainError, match=r"su\.odeint: .*not named.*parameters="):
        V = su.odeint(lambda t, V: V * derived if t > since else V, U, 0, 1, 4, adjoint=True)
        loss_of([V]).backward()
    with torch.no_grad():
        assert su.odeint(lambda t, V: V * A, U, 0, 1, 4, adjoint=True).isfinite().all()


def test_an_unnamed_leaf_that_one_stage_uses():
    U, A = samples.group(2, n=2).requires_grad_(), samples.gaussian(2, 2).requires_grad_()
    for create_graph in False, True:
        V = su.odeint(lambda t, V: V * A if t > 0.9 else V, U, 0, 1, 4, adjoint=True)
        with pytest.raises(ch.DomainError, match="not named"):
            torch.autograd.grad(loss_of([V]), U, create_graph=create_graph)


@pytest.mark.parametrize("create_graph", [False, True])
@pytest.mark.parametrize("change", ["number", "rate", "tensor"])
def test_a_field_that_changes_before_backward(change, create_graph):
    weights = [torch.zeros(2, 2, dtype=torch.complex128, requires_grad=True) for _ in range(2)]
    state = {"number": 1, "rate": 1, "tensor": 0}

    def f(t, V):
        return V * state["number"] + weights[state["tensor"]], V.real * state["rate"]

    found = su.odeint(f, samples.group(2, n=2), 0, 1, 9, adjoint=True, parameters=weights)
    state[change] += 1
    with pytest.raises(ch.DomainError, match="other results in the backward pass"):
        torch.autograd.grad(loss_of(found), weights, create_graph=create_graph, allow_unused=True)


def test_hooks_run_once_and_results_may_be_changed():
    U, found = samples.group(2, n=2), []
    for adjoint in False, True:
        A = torch.ones(2, 2, dtype=U.dtype, requires_grad=True)
        B = A * 3j
        A.register_hook(lambda g: g / 2), B.retain_grad()
        V = su.odeint(
            lambda t, V, A=A, B=B: A @ V * B, U, 0, 1, 3, adjoint=adjoint, parameters=[A, B]
        )
        loss_of([V.mul_(2)]).backward()
        found.append(torch.stack([A.grad, B.grad]))
    close(*found)


@pytest.mark.parametrize(
    "f, end, steps, message",
    [
        (lambda t, U: U.real, 1, 1, "f returned"),
        (lambda t, U: U[None], 1, 1, "f returned"),
        (lambda t, U: (U, U, U), 1, 1, "f returned a tuple"),
        (lambda t, U: (U, None), 1, 1, "as its rate"),
        (lambda t, U: (U, t) if t > 0.6 else U, 1, 2, "only at times"),
        (lambda t, U: U, torch.ones(3), 1, "start and end have"),
        (lambda t, U: U, 1, 0, "steps is 0"),
    ],
)
def test_misuse(f, end, steps, message):
    with pytest.raises(ch.DomainError, match=rf"su\.odeint: .*{message}"):
        su.odeint(f, samples.group(2, n=2), 0, end, steps)
