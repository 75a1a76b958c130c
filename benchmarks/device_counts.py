"""What the CUDA kernels execute for each matrix of norm 1. Run by tools/check_device.py."""

import device
import instrumented
import samples
import torch

instrumented.install()

import torch_chexp as ch  # noqa: E402

BATCH = 96  # whole warps and whole blocks of teams
COLUMNS = ["arithmetic", "memory", "integer_or_control", "global_bytes", "shared_bytes", "threads"]


def report(name: str, n: int) -> None:
    function = getattr(ch, name)
    A = samples.of_norm(samples.algebra(BATCH, n=n), 1).requires_grad_()
    U = function(A)
    calls = {
        "forward": lambda: function(A.detach()),
        "backward": lambda: torch.autograd.grad(U, A, U.detach()),
    }
    for direction, call in calls.items():
        counts = device.executor.count(call)
        print(name, n, direction, *(round(counts[column] / BATCH) for column in COLUMNS))


if __name__ == "__main__":
    torch.manual_seed(0)
    print("function N pass", *COLUMNS)
    for name in ("expm_su", "expm"):
        for n in (2, 3, 4, 6, 10, 16):
            report(name, n)
