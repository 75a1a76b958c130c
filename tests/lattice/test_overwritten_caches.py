"""Backward passes that write over what forward has saved, where nothing else will read it."""

import pytest
import samples
import torch
from catalogue import close

from torch_chexp import lattice

every_function = pytest.mark.parametrize(
    "function",
    [
        lambda U: lattice.stout_coupling(U, 0.05, 1, 0)[1],
        lambda U: lattice.stout_coupling_inverse(U, 0.05, 1, 0)[1],
        lambda U: lattice.stout_smear(U, 0.1),
        lambda U: lattice.wilson_action(U, 2.0),
    ],
)


@pytest.fixture
def U():
    return samples.group(4, 4, 2, n=3).requires_grad_()


def gradient(y, U, **options):
    return torch.autograd.grad(y, U, torch.full_like(y, 2), **options)[0]


@every_function
def test_the_last_pass_gives_the_bits_of_earlier_ones(function, U):
    y = function(U)
    first, *later = (gradient(y, U, retain_graph=kept) for kept in (True, True, False))
    assert all(torch.equal(first, x) for x in later)


@every_function
@pytest.mark.skipif(
    not hasattr(torch._C._autograd.SavedTensor, "unpack_hook"), reason="this torch hides its hooks"
)
@pytest.mark.parametrize("held", [lambda x: x, torch.detach])
def test_a_hook_may_share_equal_tensors(function, held, U):
    store = {}

    def pack(x):
        return store.setdefault((x.shape, x.detach().numpy().tobytes()), held(x))

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda x: x):
        y = 2 * function(U) + 3 * function(U)
    close(gradient(y, U), gradient(5 * function(U), U, retain_graph=True))


@every_function
def test_a_pass_that_has_failed_is_not_repeated_on_what_it_left(function, U):
    y = function(U)
    handle = y.grad_fn.register_hook(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        gradient(y, U)
    handle.remove()
    with pytest.raises(RuntimeError, match="inplace operation"):
        gradient(y, U)
