"""Runs checks on several gloo ranks, over the loopback interface."""

import gc
import multiprocessing
import os
import sys
import tempfile
from contextlib import contextmanager
from datetime import timedelta
from unittest import mock

import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Replicate, Shard

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def _run_rank(rank, count, store, checks, args):
    os.environ.update(LOOPBACK)
    torch.set_num_threads(1)
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)
    torch.distributed.init_process_group("gloo", store, timedelta(seconds=120), count, rank)
    for check in checks:
        torch.manual_seed(0)
        check(*args)
    torch.distributed.barrier()
    # In torch 2.6 the end of a gloo group can deadlock with its own worker, which needs the GIL.
    sys.stdout.flush()
    os._exit(0)


def run_on_ranks(count, checks, *args):
    # All ranks of all tests are forked from one process, which has imported these.
    multiprocessing.set_forkserver_preload(["pytest", "torch._dynamo", "torch.distributed.tensor"])
    with tempfile.TemporaryDirectory() as folder:
        given = count, f"file://{folder}/store", checks, args
        torch.multiprocessing.start_processes(_run_rank, given, count, start_method="forkserver")


class Spread:
    """A mesh of `sizes`, whose dimensions split `axes`. None stands for copies."""

    def __init__(self, sizes, axes, meshes={}):  # noqa: B006 (each new mesh opens connections)
        if sizes not in meshes:
            meshes[sizes] = init_device_mesh("cpu", sizes)
        self.mesh, self.axes = meshes[sizes], axes
        self.placements = tuple(Replicate() if k is None else Shard(k) for k in axes)

    def __repr__(self):
        return f"mesh {self.mesh.shape} along {self.axes}"

    def block(self, x, placements=None):
        for k, placement in enumerate(placements or self.placements):
            if isinstance(placement, Shard):
                extent = x.shape[placement.dim]
                size = -(-extent // self.mesh.size(k))
                start = min(extent, size * self.mesh.get_local_rank(k))
                x = x.narrow(placement.dim, start, min(size, extent - start))
        return x

    def __call__(self, x, placements=None):
        """As a DTensor, without any message."""
        x, placements = x.detach().contiguous(), placements or self.placements
        block = self.block(x, placements).contiguous()
        return DTensor.from_local(block, self.mesh, placements, shape=x.shape, stride=x.stride())

    def replicated(self, x):
        return self(x, [Replicate()] * self.mesh.ndim)

    def assert_close(self, found, expected, what, tolerance=1e-11):
        assert found.shape == expected.shape and found.dtype == expected.dtype, (self, what)
        scale = expected.norm() if tolerance else 0
        if isinstance(found, DTensor):
            assert not any(p.is_partial() for p in found.placements), (self, what)
            found, expected = found.to_local(), self.block(expected, found.placements)
        assert found.shape == expected.shape, (self, what)
        if tolerance:
            assert (found - expected).norm() <= tolerance * scale, (self, what)
        else:
            assert torch.equal(found, expected), (self, what)


@contextmanager
def messages():
    """Lists (collective, bytes sent) of all functional collectives, DTensor's own too."""
    log, collectives = [], torch.ops._c10d_functional

    def spy(name):
        def call(x, *args):
            log.append((name, x.numel() * x.element_size()))
            return real(x, *args)

        real = getattr(collectives, name)
        return mock.patch.object(collectives, name, call)

    with (
        spy("all_gather_into_tensor"),
        spy("reduce_scatter_tensor"),
        spy("broadcast"),
        spy("all_to_all_single"),
        spy("all_reduce"),
    ):
        yield log
