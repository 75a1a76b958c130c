"""Weights for each sample, and real links."""

import plain_paths
import pytest
import samples
import torch
from catalogue import PATHS, close

import torch_chexp as ch
from torch_chexp import lattice


def path_sums(U, _, weight):
    return torch.einsum("op,...pij->...oij", weight[..., 0], plain_paths.path_products(U, PATHS))


# Ours of (U, W, weight, link_dim), and the reference for one sample. W has three channels.
CALLS = {
    "transport": (
        lambda U, W, w, k: lattice.transport(U, W, PATHS, w, k).movedim(k, -3),
        lambda U, W, w: plain_paths.transport(U, W, PATHS, w),
    ),
    "transport_vectors": (
        lambda U, W, w, k: lattice.transport_vectors(U, W.movedim(k, -3)[..., 0], PATHS, w, k),
        lambda U, W, w: plain_paths.transport_vectors(U, W[..., 0], PATHS, w),
    ),
    "bilinear": (
        lambda U, W, w, k: lattice.bilinear(W, W, w, k).movedim(k, -3),
        lambda U, W, w: plain_paths.bilinear(W, W, w),
    ),
    "path_products": (
        lambda U, W, w, k: lattice.path_products(U, PATHS, k, weight=w[..., 0]).movedim(k, -3),
        path_sums,
    ),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("d, link_dim", [(2, -3), (3, -3), (2, -5)])
@pytest.mark.parametrize("of_fields, of_weight", [((3,), (3,)), ((3, 1), (1, 3)), ((1,), (3,))])
def test_each_sample_has_its_weights(name, d, link_dim, of_fields, of_weight, path):
    """All extents are equal, so that a wrong axis would fit."""
    U, W = (samples.gaussian(*of_fields, *[3] * d, k, 2, 2).requires_grad_() for k in (d, 3))
    weight, (call, reference) = samples.gaussian(*of_weight, 3, 3, 3).requires_grad_(), CALLS[name]
    found = call(U.movedim(-3, link_dim), W.movedim(-3, link_dim), weight, link_dim)
    batch = torch.broadcast_shapes(of_fields, of_weight)
    each = [
        x.expand(*batch, *x.shape[len(batch) :]).flatten(0, len(batch) - 1) for x in (U, W, weight)
    ]
    expected = torch.stack([reference(*x) for x in zip(*each)]).unflatten(0, batch)
    close(found, expected)
    G, inputs = torch.randn_like(found), (U, W, weight)
    for pair in zip(
        *(torch.autograd.grad(x, inputs, G, materialize_grads=True) for x in (found, expected))
    ):
        close(*pair)


@pytest.mark.parametrize("name", CALLS)
def test_a_batch_that_does_not_fit(name):
    U, W = samples.gaussian(2, 4, 4, 2, 2, 2), samples.gaussian(2, 4, 4, 3, 2, 2)
    with pytest.raises(ch.DomainError, match=rf"lattice\.{name}: weight has the batch shape \(3,"):
        CALLS[name][0](U, W, torch.ones(3, 1, 3, 3), -3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_real_links_give_real_products(dtype, path):
    U, weight = torch.randn(2, 3, 4, 2, 3, 3, dtype=dtype).requires_grad_(), torch.randn(5, 3, 1)
    found, expected = lattice.path_products(U, PATHS), plain_paths.path_products(U, PATHS)
    close(found, expected, 1e-6)
    close(*(torch.autograd.grad(x, U, expected)[0] for x in (found, expected)), 1e-6)
    sums = path_sums(U, None, weight.to(dtype))
    close(lattice.path_products(U, PATHS, weight=weight[..., 0]), sums, 1e-6)
    close(lattice.path_products(U, PATHS, weight=1j * weight[..., 0]), 1j * sums, 1e-6)
