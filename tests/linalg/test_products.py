"""The operators in which derivative rules are written, against plain torch."""

import pytest
import samples
import torch
from catalogue import close

from torch_chexp.linalg._inverse import inverse

log_abs_det = torch.ops.torch_chexp.log_abs_det


def check(ours, theirs, *inputs):
    """Value, gradients and tangent."""
    tangents = tuple(map(torch.randn_like, inputs))
    close(*(torch.func.jvp(f, inputs, tangents)[1] for f in (ours, theirs)))
    inputs = [x.clone().requires_grad_() for x in inputs]
    values = ours(*inputs), theirs(*inputs)
    close(*values)
    G = torch.randn_like(values[0])
    for pair in zip(*(torch.autograd.grad(y, inputs, G) for y in values)):
        close(*pair)


@pytest.mark.parametrize("adjoint_a", [False, True])
@pytest.mark.parametrize("adjoint_b", [False, True])
@pytest.mark.parametrize("n", [3, 5])
def test_products(n, adjoint_a, adjoint_b, backend):
    check(
        lambda A, B: torch.ops.torch_chexp.multiply(A, B, adjoint_a, adjoint_b),
        lambda A, B: (A.mH if adjoint_a else A) @ (B.mH if adjoint_b else B),
        *samples.gaussian(2, 7, n, n).unbind(),
    )


def test_inverse_and_determinant(backend):
    A = samples.gaussian(7, 3, 3) + 4 * torch.eye(3)
    check(lambda A: inverse(A, check=True), torch.linalg.inv, A)
    check(log_abs_det, lambda A: torch.linalg.slogdet(A)[1], A.real.contiguous())
