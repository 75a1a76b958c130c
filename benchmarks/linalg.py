"""ch.linalg and su.eig against their namesakes in torch."""

import argparse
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


if __name__ == "__main__":
    args = harness.options(__doc__)
    sizes = tqdm((2, 3) if args.quick else (2, 3, 4, 8), leave=False)
    harness.report("linalg", [row for n in sizes for row in measure(n, args)], args)
