"""What the GPU's kernels execute for each matrix of norm 1. Run by tools/check_device.py."""

import device
import instrumented
import samples
import torch

instrumented.install()

import torch_chexp as ch  # noqa: E402
from torch_chexp._runtime.gpu import compiling, kernels, variants  # noqa: E402

BATCH = 192  # whole warps and whole blocks of teams
COLUMNS = (
    "Function, N, Threads, Arithmetic, Integer and control, Registers, Global bytes, Local bytes"
)


def row(name: str, n: int) -> list[str]:
    function, target = getattr(ch, name), kernels.target_of(torch.device("cpu"))
    A = samples.of_norm(samples.algebra(BATCH, n=n), 1).requires_grad_()
    U = function(A)
    calls = {
        name: lambda: function(A.detach()),
        f"{name}_derivative": lambda: torch.autograd.grad(U, A, U.detach(), retain_graph=True),
    }
    passes = []
    for kernel, call in calls.items():
        call()  # the first use of a kernel tries it
        each = {key: round(x / BATCH) for key, x in device.executor.count(call)[0].items()}
        used = compiling.resources(
            compiling.binary_for(variants.Variant(kernel, A.dtype, n), target).log
        )
        passes.append(
            [
                each["arithmetic"],
                each["integer_or_control"],
                used.registers,
                each["global_bytes"],
                used.local_bytes,
            ]
        )
    return [
        f"`{name}`" * (n == 2),
        str(n),
        str(each["threads"]),
        *(f"{a} / {b}" for a, b in zip(*passes)),
    ]


if __name__ == "__main__":
    torch.manual_seed(0)
    print("|", " | ".join(COLUMNS.split(", ")), "|")
    print("|---" * len(COLUMNS.split(", ")) + "|")
    for name in ("expm_su", "expm"):
        for n in (2, 3, 4, 6, 16):
            print("|", " | ".join(row(name, n)), "|")
