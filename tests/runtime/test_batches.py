"""Every function treats each entry of a batch alone, in any layout."""

import math

import pytest
import torch
from catalogue import FUNCTIONS, close, every_function

import torch_chexp as ch
from torch_chexp._runtime import native


def value_and_gradient(f, x, gradient):
    x = x.detach().requires_grad_()
    value = f.call(x)
    return value.detach(), torch.autograd.grad(value, x, gradient)[0]


def assert_same(f, result, expected, backend=None):
    if f.bitwise and backend != "portable":
        assert torch.equal(result, expected)
    else:
        close(result, expected, 1e4 * torch.finfo(result.dtype).eps)


def varied(f, count, n):
    """A sample whose entries take different branches of the kernels."""
    x = f.sample(count, n)
    if f.name.startswith("expm"):
        x = x * torch.logspace(-4, 1, count)[torch.randperm(count), None, None] * 8 / n
        x[::5] = x[::5].triu()
        x[1::7] = x[1::7] - x[1::7].mH
    return x


@every_function
@pytest.mark.parametrize("n", [2, 3, 4, 5, 8])
@pytest.mark.parametrize("single", [False, True])
def test_results_do_not_depend_on_the_batch(f, n, single, kernels):
    x = varied(f, 37, n)
    if single:
        x = x.to(torch.complex64 if x.is_complex() else torch.float32)
    plain = f.call(x)
    G = torch.randn_like(plain)
    together = value_and_gradient(f, x, G)
    assert torch.equal(plain, together[0])
    for chosen in (torch.randperm(37), torch.randperm(37)[:6], [0], [11], [36]):
        for part, whole in zip(value_and_gradient(f, x[chosen], G[chosen]), together):
            assert_same(f, part, whole[chosen])


@pytest.mark.large
@every_function
def test_results_do_not_depend_on_the_threads(f):
    x, before = varied(f, 2500, 3), torch.get_num_threads()
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(f.call(x))
    torch.set_num_threads(before)
    assert_same(f, *results)


@every_function
@pytest.mark.parametrize("n", [2, 3, 7])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_nan_and_inf_stay_in_their_entry(f, n, bad, backend):
    x = f.sample(11, n)
    G = torch.randn_like(f.call(x))
    expected = value_and_gradient(f, x, G)
    # The last link of a field may leave an open lattice.
    x[3].view(-1)[0], x[8].view(-1)[-2 - n * n * (x.ndim > 3)] = bad, bad
    others = [k for k in range(11) if k not in (3, 8)]
    results = value_and_gradient(f, x, G)
    # In a field, a bad link spoils only what it touches.
    spoilt = (
        ~results[0][[3, 8]].reshape(2, -1).isfinite() if x.ndim > 3 else results[0][[3, 8]].isnan()
    )
    assert spoilt.any(1).all() if x.ndim > 3 else spoilt.all()
    for result, clean in zip(results, expected):
        assert_same(f, result[others], clean[others], backend)


def views(x):
    reverse = tuple(range(x.ndim))[::-1]
    yield x.permute(reverse).contiguous().permute(reverse)
    yield x.transpose(1, -1).contiguous().transpose(1, -1)
    yield x.mT.contiguous().mT
    yield x.repeat_interleave(2, 0)[::2]
    yield x.repeat_interleave(2, -1)[..., 1::2]
    yield x[:1].expand_as(x)
    yield torch._neg_view(-x)
    if x.is_complex():
        yield x.conj().resolve_conj().conj()
    if x.ndim == 4:
        yield x.contiguous(memory_format=torch.channels_last)


@every_function
@pytest.mark.parametrize("n", [2, 3, 5])
def test_layouts(f, n, backend):
    # A few fields already have more matrices than a tile.
    columns = 7 if f.sample(1, n).ndim <= 3 else 2
    x = f.sample(3 * columns, n).unflatten(0, (3, columns))
    G = torch.randn_like(f.call(x))
    usual = value_and_gradient(f, x.contiguous(), G.contiguous())
    for view, gradient in zip(views(x), [*reversed(list(views(G)))] * 2):
        dense, dense_gradient = (
            y.clone(memory_format=torch.contiguous_format) for y in (view, gradient)
        )
        is_usual = torch.equal(dense, x) and torch.equal(dense_gradient, G)
        expected = usual if is_usual else value_and_gradient(f, dense, dense_gradient)
        for result, wanted in zip(
            (f.call(view), value_and_gradient(f, view, gradient)[1]), expected
        ):
            close(result, wanted)
        assert torch.equal(view, dense)


@every_function
def test_empty_and_absent_batch_axes(f, path):
    x = f.sample(2)
    value = f.call(x)
    close(f.call(x[1]), value[1])
    empty = value_and_gradient(f, x[:0], value[:0])
    assert empty[0].shape == value[:0].shape and empty[1].shape == x[:0].shape


def test_more_batch_axes_than_a_launch_has():
    A = torch.randn((2,) * 16).permute(*range(15, -1, -1))
    assert torch.equal(ch.expm(A), ch.expm(A.contiguous()))


@pytest.mark.parametrize("count", [1, 15, 17, 63, 64, 65, 127, 129, 257])
@pytest.mark.parametrize("n", [3, 6])
def test_batch_sizes_around_tiles_and_blocks(count, n, kernels):
    angles = torch.rand(count, n, dtype=torch.float64)
    close(ch.expm(torch.diag_embed(1j * angles)), torch.diag_embed(torch.exp(1j * angles)), 1e-15)


@pytest.mark.parametrize("f", [f for f in FUNCTIONS if not f.composite], ids=lambda f: f.name)
@pytest.mark.parametrize("n, single", [(2, True), (3, False), (4, False), (5, True), (7, False)])
def test_kernels_agree_with_the_portable_path(f, n, single, kernels):
    x = varied(f, 3, n)
    if single:
        x = x.to(torch.complex64 if x.is_complex() else torch.float32)
    with native.forced("portable"):
        G = torch.randn_like(f.call(x))
        expected = value_and_gradient(f, x, G)
    for result, wanted in zip(value_and_gradient(f, x.mT.contiguous().mT, G), expected):
        close(result, wanted, 2e-4 if single else 1e-9)
