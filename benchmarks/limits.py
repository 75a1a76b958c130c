"""How near the exponential comes to the machine's limits, and where it is at its weakest."""

import argparse
import itertools
import math
from collections.abc import Callable
from functools import partial

import harness
import torch
from torch import Tensor
from tqdm import tqdm

import torch_chexp as ch
from torch_chexp._runtime import native


def on_target(target: str, A: Tensor) -> None:
    with native.forced(target):
        ch.expm(A)


def on_threads(threads: int, A: Tensor) -> None:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    ch.expm(A)
    torch.set_num_threads(before)


def ratios(args: argparse.Namespace) -> None:
    def algebra(count: int, norm: float = 1, n: int = 3) -> Tensor:
        return harness.algebra(
            count // (16 if args.quick else 1), n, norm, torch.complex128, args.device
        )

    A, field, tenth = algebra(16384), algebra(4 * 16**4), algebra(10**5)
    one, spiked, wide, large = A[0], A.clone(), algebra(2048, n=10), tenth.repeat(100, 1, 1)
    spiked[7] *= 1e12
    expm = partial(partial, ch.expm)
    pairs = {
        "16^4 x 4 field: expm_su / clone": (partial(ch.expm_su, field), field.clone),
        "16^4 x 4 field: expm / clone": (expm(field), field.clone),
        "16^4 x 4 field: expm_su with out= / without": (
            partial(ch.expm_su, field, out=ch.expm(field)),
            partial(ch.expm_su, field),
        ),
        "16^4 x 4 field: expm with out= / without": (expm(field, out=ch.expm(field)), expm(field)),
        "norm 4 pi / norm 1": (expm(4 * math.pi * A), expm(A)),
        "norm 4 pi / norm 1, N = 10": (expm(4 * math.pi * wide), expm(wide)),
        "one matrix of norm 1e12 / none": (expm(spiked), expm(A)),
        "10^7 matrices / 100 calls on 10^5": (
            expm(large),
            lambda: [ch.expm(tenth).shape for _ in range(100)],
        ),
        "one 3 x 3 matrix: expm / torch": (expm(one), partial(torch.linalg.matrix_exp, one)),
    }
    for n, count in (2, 4096), (4, 4096), (32, 16):
        rates = torch.rand(count, n, n, dtype=torch.float64, device=args.device)
        rates -= torch.diag_embed(rates.sum(-1))
        rates /= torch.linalg.matrix_norm(rates, keepdim=True)
        pairs[f"Markov generators of norm 8000 / 300, N = {n}"] = (
            expm(8e3 * rates),
            expm(300 * rates),
        )
    if args.device.type == "cpu":
        pairs["one thread / two"] = partial(on_threads, 1, A), partial(on_threads, 2, A)
        if "avx512" in ch.build_info()["cpu_targets"]:
            for name, x in (("3", A), ("10", wide)):
                pair = partial(on_target, "avx512", x), partial(on_target, "avx2", x)
                pairs[f"AVX-512 / AVX2, N = {name}"] = pair
    harness.report_ratios("limits", pairs, args)


def small_calls(args: argparse.Namespace) -> None:
    """Calls so small that Python and autograd take their time, against one of torch's own."""
    A = harness.algebra(8, 3, 1, torch.complex128, args.device)
    U = ch.su.random_group(4, 4, 2, n=3, dtype=A.dtype, device=args.device)
    product = harness.with_gradient(lambda X: X @ A.mH, A)

    def action(U: Tensor) -> Tensor:
        return ch.lattice.wilson_action(ch.lattice.stout_smear(U, 0.1), 6.0)

    pairs = {
        "expm of 8 matrices / A @ B.mH": (harness.with_gradient(ch.expm, A), product),
        "stout step and action on 4 x 4 / A @ B.mH": (harness.with_gradient(action, U), product),
    }
    harness.report_ratios("small_calls", pairs, args)


def weakest(args: argparse.Namespace) -> None:
    """The least speed-up over torch, among all sizes and dtypes, for each batch size."""
    sizes = (2, 20) if args.quick else (2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20, 24, 32)
    dtypes = torch.float32, torch.float64, torch.complex64, torch.complex128
    cases = [c for c in itertools.product((1, 9, 512), sizes, dtypes) if c[1] <= 20 or c[0] > 100]
    brief, worst = argparse.Namespace(**{**vars(args), "quick": True}), {}
    for count, n, dtype in tqdm(cases, leave=False):
        A = torch.randn(count, n, n, dtype=dtype, device=args.device)
        A /= torch.linalg.matrix_norm(A, keepdim=True)
        for mode, wrap in (("forward", partial), ("with gradient", harness.with_gradient)):
            calls = {"torch": wrap(torch.linalg.matrix_exp, A), "expm": wrap(ch.expm, A)}
            time = harness.seconds(calls, brief, rounds=5)
            found = time["torch"] / time["expm"], n, str(dtype).removeprefix("torch.")
            worst[count, mode] = min(worst.get((count, mode), found), found)
    columns = "batch", "mode", "least speed-up", "at N", "dtype"
    harness.report(
        "weakest", [dict(zip(columns, (*key, *found))) for key, found in worst.items()], args
    )


# Flops per complex128 matrix of norm 1, counted from csrc/core with a multiply-add as two.
def flops(kernel: str, n: int) -> float:
    product, entries, steps = 8 * n**3, n * n, 16 * (n - 1)
    if n > 6:  # the short scheme of nested.h: four products, and six sums of up to three matrices
        return 4 * product + 56 * entries + 8 * entries
    half = (n + 1) // 2
    if kernel == "expm":
        products = half - 1 + (n > 3)
        return products * product + 8 * (steps + entries * (n + (n == 6))) + 4 * entries
    if kernel == "expm_su":
        return (n - 2) * product * (n + 1) / (2 * n) + 4 * steps + entries * (4 * (n - 1) + 8)
    return (3 * n - 2) * product + 8 * entries


def roofline(args: argparse.Namespace) -> None:
    peak, rows = harness.multiply_adds(args), []
    for kernel, n in [
        ("expm", 2),
        ("expm", 3),
        ("expm_su", 3),
        ("expm_derivative", 3),
        ("expm", 4),
        ("expm", 10),
        ("expm", 20),
    ]:
        A = harness.algebra(harness.batch_size(n, args), n, 1, torch.complex128, args.device)
        call: Callable[[], Tensor] = partial(getattr(ch, kernel, ch.expm), A)
        moved = 2 * A.nbytes
        if kernel == "expm_derivative":
            cache = torch.ops.torch_chexp.expm_forward(A)[1]
            call = partial(torch.ops.torch_chexp.expm_derivative, A, cache, A.clone(), True)
            moved += A.nbytes + cache.nbytes
        time = harness.seconds({"kernel": call, "clone": A.clone, "peak": peak}, args)
        rate = flops(kernel, n) * len(A) / time["kernel"]
        rows.append(
            {
                "kernel": kernel,
                "N": n,
                "flops": round(flops(kernel, n), -1),
                "bytes": moved // len(A),
                "% of FMA peak": 100 * rate / (peak() / time["peak"]),
                "% of copy bandwidth": 100
                * moved
                / time["kernel"]
                / (2 * A.nbytes / time["clone"]),
            }
        )
    harness.report("roofline", rows, args)


if __name__ == "__main__":
    args = harness.options(__doc__)
    ratios(args)
    small_calls(args)
    weakest(args)
    if args.device.type == "cpu":
        roofline(args)
