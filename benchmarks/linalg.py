"""ch.linalg and su.eig against their namesakes in torch."""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import torch
from torch import Tensor
from tqdm import tqdm

import torch_chexp as ch


def with_gradient(function: Callable[..., Any], *inputs: Tensor) -> Callable[[], Any]:
    """Through every result. With each as its own gradient, the phases of vectors do not matter."""
    inputs = tuple(x.detach().requires_grad_() for x in inputs)
    results = function(*inputs)
    gradients = [y.detach() for y in (results if isinstance(results, tuple) else (results,))]
    return lambda: torch.autograd.grad(function(*inputs), inputs, gradients)


def measure(n: int, args: argparse.Namespace) -> list[harness.Row]:
    options: dict[str, Any] = {"dtype": torch.complex128, "device": args.device}
    count = harness.batch_size(n, args)
    A, B = torch.randn(2, count, n, n, **options)
    inputs = {"matmul": (A, B), "det": (A,), "inv": (A,), "eigh": (A + A.mH,), "svd": (A,)}
    inputs["eig"] = (ch.su.random_group(count, n=n, **options),)
    rows: list[harness.Row] = [{"N": n, "pass": name} for name in ("forward", "with gradient")]
    for name, given in inputs.items():
        ours, theirs = (
            getattr(ch.su if name == "eig" else ch.linalg, name),
            getattr(torch.linalg, name),
        )
        for row, call in zip(rows, (partial, with_gradient)):
            time = harness.seconds(
                {"ours": call(ours, *given), "torch": call(theirs, *given)}, args
            )
            row[name] = time["torch"] / time["ours"]
    return rows


def weakest(name: str, count: int, args: argparse.Namespace) -> harness.Row:
    """The least speed-up among all sizes and dtypes."""
    sizes = (3, 32) if args.quick else (2, 3, 4, 6, 7, 8, 12, 16, 20, 24, 32)
    dtypes = torch.float32, torch.float64, torch.complex64, torch.complex128
    brief, found = argparse.Namespace(**{**vars(args), "quick": True}), []
    for n, dtype in itertools.product(sizes, dtypes):
        A = torch.randn(count, n, n, dtype=dtype, device=args.device)
        given = {"matmul": (A, A), "eigh": (A + A.mH,)}.get(name, (A,))
        calls = {"ours": getattr(ch.linalg, name), "torch": getattr(torch.linalg, name)}
        time = harness.seconds({k: partial(f, *given) for k, f in calls.items()}, brief, rounds=5)
        found.append((time["torch"] / time["ours"], n, str(dtype).removeprefix("torch.")))
    columns = "function", "batch", "least speed-up", "at N", "dtype"
    return dict(zip(columns, (name, count, *min(found))))


if __name__ == "__main__":
    args = harness.options(__doc__)
    sizes = tqdm((2, 3) if args.quick else (2, 3, 4, 8, 20), leave=False)
    harness.report("linalg", [row for n in sizes for row in measure(n, args)], args)
    cases = list(itertools.product(("matmul", "det", "inv", "eigh", "svd"), (1, 200)))
    harness.report("linalg_weakest", [weakest(*x, args) for x in tqdm(cases, leave=False)], args)
