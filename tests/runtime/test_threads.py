"""Torch's threads, Python's threads and forks."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import samples
import torch

import torch_chexp as ch
from torch_chexp import _C
from torch_chexp._runtime import threads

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


PRELUDE = """
import os, signal, sys, threading, time, torch
signal.alarm(240)
torch.set_num_threads(2)
A = torch.randn(2000, 20, 20, dtype=torch.complex128)
A.exp()  # starts torch's pool

def threads():
    return len(os.listdir("/proc/self/task"))

def helped(count):
    '''Whether other threads do a good part of the work.'''
    torch.set_num_threads(count)
    time.sleep(0.2)  # idle workers spin at first
    total, own = time.process_time(), time.thread_time()
    for _ in range(3):
        result = ch.expm(A)
    total, own = time.process_time() - total, time.thread_time() - own
    assert result.numpy().tobytes() == results.setdefault("first", result).numpy().tobytes()
    return own < 0.9 * total

def load():
    global ch, results
    import torch_chexp as ch
    from torch_chexp._runtime import threads
    address, results = threads._address, {}
    threads._address = lambda name: 0 if name in sys.argv else address(name)
    threads.borrow()

def check():
    assert not helped(1) and helped(2) and helped(3) and not helped(1)

def in_a_child(work):
    if (child := os.fork()) == 0:
        signal.alarm(120)
        work()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
"""
SCENES = {
    "pool": """
load()
before = threads()
assert helped(2) and threads() == before
check()
""",
    "new Python thread": """
load()
torch.set_num_threads(1)
def work():
    before = threads()
    ch.expm(A)
    results["more"] = threads() - before
thread = threading.Thread(target=work)
thread.start(), thread.join()
assert results["more"] == 0
""",
    "fork": """
load()
assert helped(2)
in_a_child(lambda: (ch.expm(A), check(), in_a_child(check)))
check()
""",
    "import after fork": "in_a_child(lambda: (load(), ch.expm(A), check()))",
}


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("hidden", ["nothing", "torch_parallel_for"])  # as before torch 2.10
@pytest.mark.parametrize("scene", SCENES)
def test_as_many_threads_as_torch_is_set_to(scene, hidden):
    command = [sys.executable, "-c", PRELUDE + SCENES[scene], hidden]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


FORKS = """
import os, signal, sys, threading
signal.alarm(240)

def in_a_child(work):
    if (child := os.fork()) == 0:
        signal.alarm(60)
        work()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

def start_the_pool():
    import torch
    torch.set_num_threads(2)
    torch.ones(1 << 20).exp()

def check(threads, every_function=False):
    import torch, torch_chexp as ch
    assert torch.get_num_threads() == threads
    U = ch.su.random_group(16, 16, 16, 16, 4, n=2).requires_grad_()
    assert torch.autograd.grad(ch.lattice.plaquette(U), U)[0].abs().sum() > 0
    if every_function:
        from catalogue import FUNCTIONS
        for f in FUNCTIONS:
            # So many numbers that torch's own operations take several threads.
            x = f.sample(1)
            x = x.repeat(40_000 // x.numel(), *[1] * (x.ndim - 1)).requires_grad_()
            y = f.call(x)
            assert torch.autograd.grad(y, x, y.detach())[0].isfinite().all(), f.name

def usual():
    import torch_chexp
    from torch_chexp._runtime import threads
    start_the_pool()
    kept = 2 if threads._address("omp_pause_resource_all") else 1
    in_a_child(lambda: (check(kept, every_function=True), in_a_child(lambda: check(kept))))
    check(2)
    done = []
    work = lambda: (start_the_pool(), in_a_child(lambda: check(kept)), done.append(True))
    thread = threading.Thread(target=work)
    thread.start(), thread.join()
    assert done

def old_openmp():
    from torch_chexp._runtime import threads
    address = threads._address
    threads._address = lambda name: 0 if name == "omp_pause_resource_all" else address(name)
    start_the_pool()
    in_a_child(lambda: (check(1), in_a_child(lambda: check(1))))
    check(2)

def late_import():
    start_the_pool()
    in_a_child(lambda: (check(1), in_a_child(lambda: check(1))))

def fork_server():
    in_a_child(lambda: (start_the_pool(), check(2)))

globals()[sys.argv[1]]()
"""


@pytest.mark.skipif(not threads._has_gnu_openmp(), reason="only GNU OpenMP hangs")
@pytest.mark.parametrize("scene", ["usual", "old_openmp", "late_import", "fork_server"])
def test_torch_operations_between_the_kernels_survive_a_fork(scene):
    support = Path(samples.__file__).parent
    program = f"import sys; sys.path.append({str(support)!r})" + FORKS
    result = subprocess.run([sys.executable, "-c", program, scene], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_module_brings_no_openmp_or_torch_of_its_own():
    binary = Path(_C.__file__).read_bytes()
    assert b"PyInit__C" in binary
    assert not re.search(rb"lib(gomp|i?omp|torch|c10)", binary)
