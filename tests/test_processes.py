"""Threads, forked workers and two gloo ranks."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import samples
import torch
from functions import FUNCTIONS, close, real_view

import torch_chexp as ch

pytestmark = pytest.mark.slow


def test_python_threads():
    inputs = [samples.algebra(2000, n=n) for n in (2, 3, 5, 8)] * 4

    def work(A):
        A = A.clone().requires_grad_()
        return torch.autograd.grad(ch.logm_su(ch.expm(A)), A, A.detach())[0]

    with ThreadPoolExecutor(4) as pool:
        for result, A in zip(pool.map(work, inputs, timeout=120), inputs):
            assert torch.equal(result, work(A))


def test_forked_data_loader_workers():
    inputs = list(samples.algebra(4, 5000, n=3))
    expected = [ch.expm(A) for A in inputs]  # starts the parent's thread pool before the fork
    loader = torch.utils.data.DataLoader(
        inputs,
        batch_size=None,
        collate_fn=ch.expm,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=120,
    )
    assert torch.equal(torch.stack(list(loader)), torch.stack(expected))


def check_sharding():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.tensor import DTensor, Shard
    from torch.distributed.tensor.debug import CommDebugMode

    mesh = init_device_mesh("cpu", (2,))
    for f in FUNCTIONS:
        x = f.sample(24).unflatten(0, (4, 6)).requires_grad_()
        value = f.call(x)
        G = torch.randn_like(value)
        (gradient,) = torch.autograd.grad(value, x, G)
        for axis in (0, 1):
            parts = [
                y.detach().chunk(2, axis)[mesh.get_rank()].contiguous()
                for y in (x, G, value, gradient)
            ]
            given, incoming = (DTensor.from_local(y, mesh, [Shard(axis)]) for y in parts[:2])
            with CommDebugMode() as communication:
                result = f.call(given.requires_grad_())
                results = result, torch.autograd.grad(result, given, incoming)[0]
            assert communication.get_total_counts() == 0, f.name
            for result, expected in zip(results, parts[2:]):
                assert result.placements == (Shard(axis),), f.name
                close(result.to_local(), expected, 1e-9)


def check_data_parallel(rank):
    model = ch.nn.special_unitary(torch.nn.Linear(3, 3, bias=False, dtype=torch.complex128))
    x = samples.gaussian(2, 5, 3)
    (expected,) = torch.autograd.grad(real_view(model(x)).sin().mean(), list(model.parameters()))
    parallel = torch.nn.parallel.DistributedDataParallel(model)
    real_view(parallel(x[rank])).sin().mean().backward()
    close(next(model.parameters()).grad, expected)


def run_rank(rank, store):
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", f"file://{store}", timedelta(seconds=120), 2, rank)
    check_sharding()
    check_data_parallel(rank)
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


def test_two_ranks(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.multiprocessing.spawn(run_rank, (tmp_path / "store",), nprocs=2)


def run(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)


def test_import_loads_nothing_heavy():
    result = run(
        "import sys, torch; old = set(sys.modules); import torch_chexp; print(*set(sys.modules) - "
        "old)"
    )
    loaded = result.stdout.split()
    assert "torch_chexp.nn" in loaded
    assert not [
        name for name in loaded if name.startswith(("torch._dynamo", "torch.distributed", "sympy"))
    ]


def test_a_missing_private_name_is_a_clear_error():
    result = run("import torch; del torch._C._after_autograd_keyset; import torch_chexp")
    assert "ImportError: torch_chexp supports torch" in result.stderr
