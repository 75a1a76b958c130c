"""Where torch itself is wrong or crashes, and Ctrl-C. Each test has a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

START = f"""
import sys
sys.path.append({str(Path(__file__).parents[1] / "support")!r})
import numpy as np, torch, torch_chexp as ch
from catalogue import FUNCTIONS, close
torch.manual_seed(0)
"""


def run(program):
    command = [sys.executable, "-c", START + program]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr


def test_large_determinants_after_set_num_threads():
    run("""
U = ch.su.random_group(2, 2, 2, n=13, dtype=torch.complex128).requires_grad_()
V = ch.expm_su(ch.su.random_algebra(2, n=170, dtype=torch.complex128) / 10)
found = []
for threads in 1, 2:
    torch.set_num_threads(threads)
    log_det = ch.lattice.stout_coupling(U, 0.1, 0, 0)[1]
    found.append((log_det, *torch.autograd.grad(log_det, U)))
    close(ch.su.project_group(V), V)
    close(ch.expm_su(ch.logm_su(V)), V)
    close(ch.power_series(V, [1], lowest_power=-1), V.mH)
    assert np.allclose(np.linalg.det(ch.su.random_group(2, n=170, dtype=V.dtype).numpy()), 1)
for pair in zip(*found):
    close(*pair)
""")


def test_data_at_an_odd_multiple_of_eight_bytes():
    run("""
torch.set_num_threads(1)
x = torch.randn(3, 70, 2, 2, dtype=torch.complex128)
odd = torch.frombuffer(bytearray(8 + x.nbytes), dtype=x.dtype, offset=8).view(x.shape)
torch.view_as_real(odd).copy_(torch.view_as_real(x))
for call in (
    ch.linalg.ordered_product,
    lambda A: ch.linalg.svd(A[..., :1, :]).S,
    lambda A: ch.linalg.matmul(A, A[..., :1]),
):
    close(call(odd), call(x))
for f in FUNCTIONS:
    x = f.sample(9)
    if x.is_complex():
        odd = torch.frombuffer(bytearray(8 + x.nbytes), dtype=x.dtype, offset=8).view(x.shape)
        torch.view_as_real(odd).copy_(torch.view_as_real(x))
        assert odd.data_ptr() % 16 == 8
        close(torch.vmap(f.call)(odd.conj()), f.call(x.conj()))
        results = [f.call(y.requires_grad_()) for y in (odd, x)]
        close(*results)
        close(*(torch.autograd.grad(r, y, r)[0] for r, y in zip(results, (odd, x))))
""")


@pytest.mark.parametrize("count, n, terms", [(8, 32, 10**7), (10**5, 3, 10**7), (10**4, 32, 10**4)])
def test_a_signal_ends_a_call_that_would_take_hours(count, n, terms):
    run(f"""
import signal
A, r = torch.eye({n}, dtype=torch.complex64).expand({count}, -1, -1), torch.ones({terms})
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 1)
try:
    ch.power_series(A, r)
except KeyboardInterrupt:
    close(ch.power_series(A[:9], r[:5]), 5 * A[:9])
else:
    sys.exit("the call ended by itself")
""")
