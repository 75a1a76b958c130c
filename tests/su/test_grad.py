"""The Lie derivative, against its definition."""

import pytest
import samples
import torch
from catalogue import close
from plain_generative import lie_derivatives

import torch_chexp as ch
from torch_chexp import su


def function_of(A):
    return lambda U: (A @ U @ U).real.sin().sum() + (U * A).imag.sum() ** 2


@pytest.mark.parametrize("n, group", [(1, "u"), (2, "su"), (2, "u"), (3, "su"), (5, "u")])
def test_it_is_the_sum_over_generators(n, group, backend):
    U, f = samples.gaussian(3, n, n), function_of(samples.gaussian(3, n, n))
    close(su.grad(f, U, group=group), lie_derivatives(f, U, group)[0])


def test_values_for_each_field_are_added():
    U = samples.group(2, 2, 2, 2, n=2)
    action = ch.lattice.wilson_action
    close(su.grad(lambda U: action(U, 2.0), U), su.grad(lambda U: action(U, 2.0).sum(), U), 0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_it_keeps_no_graph_unless_asked(mode):
    U, A = samples.group(3, n=3).requires_grad_(), samples.gaussian(3, 3).requires_grad_()
    expected = lie_derivatives(function_of(A), U)[0].detach()
    with mode():
        found = su.grad(function_of(A), U * 1)
        kept = su.grad(function_of(A), U * 1, create_graph=True)
    close(found, expected), close(kept, expected)
    assert not found.requires_grad and kept.requires_grad == (mode is torch.enable_grad)
    assert U.grad is None and A.grad is None


def test_derivatives_in_the_links_and_the_parameters():
    inputs = samples.group(2, n=2).requires_grad_(), samples.gaussian(2, 2).requires_grad_()

    def call(U, A):
        return su.grad(function_of(A), U, create_graph=True)

    assert torch.autograd.gradcheck(call, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, inputs)


def test_only_the_argument_is_moved():
    U = samples.group(2, n=3).requires_grad_()
    found = su.grad(lambda V: (V * U.conj() * U).real.sum(), U, create_graph=True)
    close(found, lie_derivatives(lambda V: (V * U.conj() * U).real.sum(), U)[0])
    assert not su.grad(lambda V: U.real.sum(), U).any()


@pytest.mark.parametrize(
    "f", [lambda U: U.sum(), lambda U: U.real, lambda U: 1.0, lambda U: U.real[0, 0]]
)
def test_a_result_that_is_no_real_scalar(f):
    with pytest.raises(ch.DomainError, match=r"su\.grad: f returned .* real scalar"):
        su.grad(f, samples.group(2, n=3))
