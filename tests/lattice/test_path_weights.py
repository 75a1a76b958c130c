"""Weights of paths and channels, and the sums over sites in their gradients."""

import plain_paths
import pytest
import samples
import torch
from catalogue import close
from path_checks import PATHS, compare, sample, values_and_gradients

from torch_chexp import lattice
from torch_chexp._runtime import native
from torch_chexp.lattice._stencil import programmed
from torch_chexp.lattice._stencil.gpu import totals

large = pytest.mark.large


@large
@pytest.mark.parametrize("shape", [(4, 6, 4, 8, 4), (3, 211, 9, 2), (5, 3, 7, 3, 4)])
def test_gradients_have_the_same_bits_for_any_threads(shape):
    inputs, before, results = (sample(*shape), sample(*shape[:-1], 3)), torch.get_num_threads(), []
    weight = samples.gaussian(4, len(PATHS), 3)
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(
            values_and_gradients(lambda U, W, w: lattice.transport(U, W, PATHS, w), *inputs, weight)
        )
    torch.set_num_threads(before)
    assert all(map(torch.equal, *results))


@pytest.mark.parametrize("n", [2, 4])
def test_little_memory_for_slots_and_partial_sums(n, kernels, monkeypatch):
    monkeypatch.setattr(native.gpu, "_MAX_WORKSPACE_BYTES", 1000 * n * n)
    for name in "_SUMS_PER_SITE", "_LEAST_SUMS":
        monkeypatch.setattr(programmed, name, 2)
    U, W = sample(3, 3, 5, 2, n=n), sample(3, 3, 5, 2, n=n)
    for weight in samples.gaussian(1, 3, 2), samples.gaussian(4, 3, 2):
        compare(lambda m, U, W, w: m.transport(U, W, PATHS[1:4], w), U, W, weight)


@pytest.mark.parametrize("has_sites_fastest", [False, True])
def test_overlaps_of_all_channels(has_sites_fastest, kernels):
    a, b = sample(2, 13, 11, 5), sample(2, 13, 11, 2)
    expected = torch.einsum("bxykij,bxycij->bkc", a, b.conj())
    close(totals.overlap_sums(a, b, 2, has_sites_fastest), expected)


@pytest.mark.parametrize("extents", [(7, 2, 2), (2, 2, 7), (2, 7, 2)])
def test_a_long_axis_among_those_of_a_partial_sum(extents, kernels, monkeypatch):
    monkeypatch.setattr(programmed, "_LEAST_SUMS", 5)
    A, B = sample(*extents, 2), sample(*extents, 3)
    compare(lambda m, A, B, w: m.bilinear(A, B, w), A, B, samples.gaussian(9, 2, 3))
    # A race on the CPU seldom shows, so look at what would cause it.
    sums = programmed._partial_sums(A, 3, count=54, most=54)[0]
    is_summed = [size == 1 for size in sums.shape[:3]]
    assert is_summed == sorted(is_summed)


@pytest.mark.parametrize(
    ("n", "channels", "outputs"), [(1, 4, 9), (2, 9, 4), (3, 6, 5), (3, 3, 8), (7, 4, 5)]
)
def test_weights_of_many_channels(n, channels, outputs, kernels):
    U, W = sample(3, 2, 2, n=n), sample(3, 2, channels, n=n)
    weight = samples.gaussian(outputs, 3, channels)
    compare(lambda m, U, W, w: m.transport(U, W, PATHS[:3], w), U, W, weight)
    compare(lambda m, U, psi, w: m.transport_vectors(U, psi, PATHS[:3], w), U, W[..., 0], weight)
    compare(lambda m, A, B, w: m.bilinear(A, B, w), U, W, weight[:, :2])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_weights_cut_from_a_flat_parameter(dtype):
    U, W = sample(3, 2, 2, n=3), sample(3, 2, 2, n=3)
    weight = torch.randn(9, dtype=dtype)[1:].view(2, 2, 2)
    assert weight.data_ptr() % 16
    close(
        lattice.transport(U, W, PATHS[:2], weight), plain_paths.transport(U, W, PATHS[:2], weight)
    )
    close(lattice.bilinear(U, W, weight), plain_paths.bilinear(U, W, weight))


@large
def test_weighted_transport_stores_no_transported_fields(kernels):
    U, W = sample(6, 6, 6, 6, 4, n=3), sample(6, 6, 6, 6, 8, n=3)
    paths = [[(mu, steps)] for mu in range(4) for steps in (1, -1, 2, -2)]
    inputs = [x.requires_grad_() for x in (U, W, samples.gaussian(8, 16, 8))]
    with torch.profiler.profile(profile_memory=True) as profile:
        torch.autograd.grad(lattice.transport(U, W, paths, inputs[2]), inputs, W.detach())
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    assert 2 < torch.tensor(changes).cumsum(0).max() / W.nbytes < 4


def test_an_empty_batch_gives_weights_a_zero_gradient(path):
    U, weight = sample(0, 3, 2, 2), sample(2)
    for call in lattice.bilinear, lambda U, W, w: lattice.transport(U, W, PATHS[:2], w):
        assert not values_and_gradients(call, U, U, weight)[3].any()
