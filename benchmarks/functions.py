"""logm, hermitian_map, polar and ordered_product against the ways to them in torch."""

import argparse
import functools
import itertools
from collections.abc import Callable
from functools import partial

import harness
import torch
from torch import Tensor
from tqdm import tqdm

import torch_chexp as ch

Function = Callable[[Tensor], Tensor]
DTYPES = torch.float64, torch.complex128


def logarithm_by_eig(A: Tensor) -> Tensor:
    values, V = torch.linalg.eig(A)
    X = torch.linalg.solve(V, V * values.log()[..., None, :], left=False)
    return X if A.is_complex() else X.real


def logarithm_by_eigh(H: Tensor) -> Tensor:
    values, V = torch.linalg.eigh(H)
    return V * values.log()[..., None, :] @ V.mH


def unitary_factor_by_svd(A: Tensor) -> Tensor:
    U, _, Vh = torch.linalg.svd(A)
    return U @ Vh


def speed_ups(ours: Function, theirs: Function, x: Tensor, args: argparse.Namespace) -> str:
    """Forward, and with gradient."""
    times = [
        harness.seconds({"ours": call(ours, x), "torch": call(theirs, x)}, args)
        for call in (partial, harness.with_gradient)
    ]
    return " / ".join(f"{time['torch'] / time['ours']:.3g}" for time in times)


def measure(n: int, dtype: torch.dtype, args: argparse.Namespace) -> harness.Row:
    options = {"dtype": dtype, "device": args.device}
    M, steps = (
        torch.randn(harness.batch_size(n, args), n, n, **options),
        torch.randn(1000, n, n, **options),
    )
    X, tall = M / n**0.5, M[..., : (n + 1) // 2].contiguous()
    cases: dict[str, tuple[Function, Function, Tensor]] = {
        "logm": (ch.logm, logarithm_by_eig, ch.expm(0.8 * X)),
        "hermitian_map": (
            partial(ch.linalg.hermitian_map, f=torch.log),
            logarithm_by_eigh,
            ch.expm((X + X.mH) / 2),
        ),
        "polar": (lambda A: ch.linalg.polar(A)[0], unitary_factor_by_svd, M),
        "ordered_product": (
            ch.linalg.ordered_product,
            lambda A: functools.reduce(torch.matmul, A.unbind()),
            ch.expm(steps - steps.mH),
        ),
        "tall svd": (
            lambda A: ch.linalg.svd(A, False).S,
            lambda A: torch.linalg.svd(A, False).S,
            tall,
        ),
        "tall matmul": (lambda A: ch.linalg.matmul(M, A), lambda A: M @ A, tall),
    }
    row: harness.Row = {"N": n, "dtype": str(dtype).removeprefix("torch.")}
    return row | {name: speed_ups(*case, args) for name, case in cases.items()}


if __name__ == "__main__":
    args = harness.options(__doc__)
    settings = list(itertools.product((3,) if args.quick else (2, 3, 4, 8, 20), DTYPES))
    harness.report("functions", [measure(*x, args) for x in tqdm(settings, leave=False)], args)
