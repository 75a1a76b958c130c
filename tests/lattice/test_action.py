"""In plain autograd the action comes from the pass that makes its gradient."""

import plain_lattice
import pytest
import samples
import torch
from catalogue import close
from torch.utils.checkpoint import checkpoint

from torch_chexp import lattice


@pytest.fixture
def U():
    return samples.group(3, 3, 3, 2, n=3).requires_grad_()


def plain_gradient(U, beta, g):
    return torch.autograd.grad(plain_lattice.wilson_action(U, beta), U, g)[0]


@pytest.mark.parametrize("beta", [2.5, torch.tensor([1.0, 0, -3], dtype=torch.float64)])
def test_a_graph_that_is_kept_serves_again(U, beta, path):
    beta = beta.to(U.device) if isinstance(beta, torch.Tensor) else beta
    S, found = lattice.wilson_action(U, beta), []
    assert torch.equal(S, lattice.wilson_action(U.detach(), beta))
    weights = torch.tensor([[1, 1, 1], [2, 0, -1], [1, 1, 1], [0.5, 1, 1]], dtype=torch.float64)
    for k, g in enumerate(weights):
        found.append(torch.autograd.grad(S, U, g, retain_graph=k < 3)[0])
        found[-1] *= 2
    for gradient, g in zip(found, weights):
        close(gradient, 2 * plain_gradient(U, beta, g))
    with pytest.raises(RuntimeError, match="second time"):
        S.sum().backward()


def test_gradients_accumulate(U, path):
    S = lattice.wilson_action(U, 2.0)
    S.sum().backward(retain_graph=True)
    (S + 3 * S).sum().backward()
    close(U.grad, plain_gradient(U, 2.0, torch.full_like(S, 5)))


def test_a_later_change_of_beta_does_not_reach_the_gradient(U, path):
    beta = torch.ones(3, dtype=torch.float64)
    S = lattice.wilson_action(U, beta)
    beta += 1
    (gradient,) = torch.autograd.grad(S.sum(), U, create_graph=True)
    close(gradient, plain_gradient(U, 1.0, torch.ones_like(S)))


def test_a_later_change_of_the_links_is_refused(U):
    V = U.clone()
    S = lattice.wilson_action(V, 1.0)
    V *= 2
    with pytest.raises(RuntimeError, match="inplace"):
        S.sum().backward()


def test_batched_gradients(U):
    g = torch.eye(3, dtype=torch.float64)
    found = torch.autograd.grad(lattice.wilson_action(U, 2.0), U, g, is_grads_batched=True)[0]
    close(found, torch.stack([plain_gradient(U, 2.0, row) for row in g]))


@pytest.mark.parametrize("reentrant", [False, True])
def test_inside_a_checkpoint(U, reentrant, path):
    S = checkpoint(lambda U: lattice.wilson_action(U, 2.0), U, use_reentrant=reentrant)
    (3 * S).sum().backward()
    close(U.grad, plain_gradient(U, 2.0, torch.full_like(S, 3)))
