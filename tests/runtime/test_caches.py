"""Columns, rings and streaming stores, which small fields reach if the caches are said to be small.

They must change no bit. Other tests compare the plain ways with references.
"""

from contextlib import contextmanager

import pytest
import samples
import torch

import torch_chexp as ch
from torch_chexp import _C, lattice

pytestmark = pytest.mark.large


@contextmanager
def machine(second_level, third_level, threads):
    caches, before = _C.assume_caches(second_level, third_level), torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        _C.assume_caches(*caches)
        torch.set_num_threads(before)


def with_gradient(function, U):
    U = U.detach().requires_grad_()
    value = function(U)
    return value.detach(), *torch.autograd.grad(value, U, value.detach())


def stencils(U):
    yield from with_gradient(lambda U: lattice.stout_smear(U, 0.05), U)
    yield from with_gradient(lambda U: lattice.wilson_flow(U, 0.03, 1), U)
    yield from with_gradient(lattice.energy_density, U)
    yield from with_gradient(lambda U: lattice.gauge_action(U, 2.0, c1=-1 / 12), U)
    yield lattice.plaquette(U)
    if not any(extent % 2 for extent in U.shape[1:-3]):
        yield lattice.heatbath(U, 3.0, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "extents, n, dtype",
    [
        ((1, 5, 8, 9, 16), 3, torch.complex128),
        ((1, 6, 10, 8, 6), 2, torch.complex64),
        ((3, 7, 17, 19), 3, torch.complex64),
        ((1, 1, 9, 67), 2, torch.complex128),
        ((2, 18, 70), 5, torch.complex128),
        ((37, 2, 3), 4, torch.complex64),
    ],
    ids=str,
)
def test_stencils_with_small_caches(extents, n, dtype, kernels):
    U = samples.group(*extents, len(extents) - 1, n=n).to(dtype)
    with machine(1 << 40, 1 << 40, threads=1):
        expected = list(stencils(U))
    view = U.mT.contiguous().mT.transpose(1, 2).contiguous().transpose(1, 2)
    for given, *sizes in (U, 1, 1, 1), (U, 1 << 15, 1 << 17, 3), (view, 1 << 12, 1 << 22, 2):
        with machine(*sizes):
            for found, wanted in zip(stencils(given), expected, strict=True):
                assert torch.equal(found, wanted)


@pytest.mark.parametrize("dtype", samples.REAL + samples.COMPLEX)
@pytest.mark.parametrize("n", [2, 3, 6, 7])
def test_streamed_results_touch_nothing_else(n, dtype, kernels):
    A = samples.gaussian(77, n, n, dtype=dtype)
    expected = ch.expm(A)
    for start, step in (64, 1), (65, 1), (64, 2):
        memory, wanted = torch.full((2, 40 * 256), 7, dtype=dtype)
        where = A.shape, (step * n * n, n, 1)
        wanted.as_strided(*where, wanted.storage_offset() + start).copy_(expected)
        with machine(1, 1, threads=2):
            ch.expm(A, out=memory.as_strided(*where, start))
        assert torch.equal(memory, wanted)
