"""Compares the functions of paths with plain torch."""

import plain_paths
import samples
import torch
from catalogue import close, real_view
from references import eps

from torch_chexp import lattice


def sample(*shape, n=2):
    """Not unitary, so that nothing may rely on that, but with long products of order one."""
    phases = torch.exp(1j * torch.randn(*shape, 1, 1, dtype=torch.float64))
    return phases * samples.group(*shape, n=n) + samples.gaussian(*shape, n, n) / (8 * n)


def values_and_gradients(function, *inputs):
    inputs = [x.detach().requires_grad_() for x in inputs]
    value = real_view(function(*inputs))
    weights = torch.arange(value.numel()).double().square().cos().reshape(value.shape).to(value)
    if not value.requires_grad:
        return value, *map(torch.zeros_like, inputs)
    return value.detach(), *torch.autograd.grad(value, inputs, weights, materialize_grads=True)


def compare(call, *inputs, dtype=torch.complex128, units=50):
    """call(module, *inputs), and its gradients."""
    expected = values_and_gradients(lambda *x: call(plain_paths, *x), *inputs)
    given = [samples.in_precision(x, dtype) for x in inputs]
    for result, wanted in zip(values_and_gradients(lambda *x: call(lattice, *x), *given), expected):
        assert result.dtype.to_real() == dtype.to_real()
        close(result.to(wanted.dtype), wanted, units * eps(dtype))


PATHS = [[], [(0, 1)], [(1, -1)], [(1, 2), (0, -1)], [(0, 1), (0, -1), (1, 1)], [(0, -3)]]
