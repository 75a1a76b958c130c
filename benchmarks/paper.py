"""The paper's figure of cost and worst error against N, with today's libraries beside its methods.

The figure is on one thread, like the paper's. A table for SU(3) follows, on --threads threads.
"""

import argparse
import ctypes
import importlib.util
import itertools
import math
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import harness
import scipy.linalg
import torch
from harness import pyplot
from torch import Tensor
from tqdm import tqdm

import torch_chexp as ch

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests" / "support"))
import references

PAPER = ["CH, squaring", "CH, direct", "Taylor", "Pade 6"]
Method = Callable[[Tensor], Tensor]


def methods() -> dict[str, Method]:
    library = harness.compile_library("paper_methods.cpp")

    def baseline(index: int, A: Tensor) -> Tensor:
        A = A.cpu()
        result = torch.empty_like(A)
        pointers = (ctypes.c_void_p(x.data_ptr()) for x in (A, result))
        if not library.exponentiate(index, A.shape[-1], ctypes.c_int64(len(A)), *pointers):
            raise ValueError(f"paper_methods.cpp is not compiled for N = {A.shape[-1]}")
        return result

    found: dict[str, Method] = {name: partial(baseline, k) for k, name in enumerate(PAPER)}
    found["torch"] = torch.linalg.matrix_exp
    found["SciPy"] = lambda A: torch.from_numpy(scipy.linalg.expm(A.cpu().numpy()))
    if importlib.util.find_spec("jax"):
        import jax

        jax.config.update("jax_enable_x64", True)
        compiled = jax.jit(jax.vmap(jax.scipy.linalg.expm))
        found["JAX"] = lambda A: torch.from_dlpack(compiled(A.cpu().numpy()).block_until_ready())
    else:
        print("JAX is not installed, and is left out")
    return {**found, "torch_chexp": ch.expm}


def measure(
    found: dict[str, Method], n: int, multiple: int, args: argparse.Namespace
) -> list[harness.Row]:
    count, checked = (64, 8) if args.quick else (2048 if n <= 4 else 512 if n <= 10 else 128, 128)
    A = harness.algebra(count, n, multiple * math.pi, torch.complex128, args.device)
    exact = references.exp(A[:checked])
    time = harness.seconds(
        {name: partial(method, A) for name, method in found.items()}, args, rounds=3
    )
    case = {"norm / pi": multiple, "N": n}
    return [
        {**case, "quantity": "time", **{name: time[name] / time["Pade 6"] for name in found}},
        {
            **case,
            "quantity": "error",
            **{k: references.error(f(A)[:checked], exact) for k, f in found.items()},
        },
    ]


def draw(rows: list[harness.Row], names: list[str], args: argparse.Namespace) -> None:
    figure, grid = pyplot.subplots(
        2, 3, sharex=True, sharey="row", figsize=(10, 6), layout="constrained"
    )
    labels = {"time": "time / Pade 6", "error": "worst relative error"}
    for (quantity, multiple), axes in zip(itertools.product(labels, (1, 3, 4)), grid.flat):
        chosen = [
            row for row in rows if (row["quantity"], row["norm / pi"]) == (quantity, multiple)
        ]
        for name in names:
            style = "k.-" if name == "torch_chexp" else ".-" if name in PAPER else ".:"
            axes.semilogy(
                [row["N"] for row in chosen], [row[name] for row in chosen], style, label=name
            )
        axes.grid(alpha=0.3)
        axes.set_xticks([2, 4, 6, 8, 10, 15, 20])
        axes.set(
            title=f"norm {multiple}π" if quantity == "time" else "",
            xlabel="N",
            ylabel=labels[quantity],
        )
        axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(args.output / "paper.png", dpi=90)


def closed_form(A: Tensor) -> Tensor:
    """exp A on su(3) by the formula of Morningstar and Peardon, as users write it. NaN at zero."""
    Q = -1j * A
    Q2 = Q @ Q
    c0, c1 = (Q2 * Q.mT).sum((-2, -1)).real / 3, Q2.diagonal(0, -2, -1).sum(-1).real / 2
    theta = torch.acos((c0.abs() / (2 * (c1 / 3) ** 1.5)).clamp(max=1))
    u = torch.where(c0 < 0, -1, 1) * (c1 / 3).sqrt() * torch.cos(theta / 3)
    w = c1.sqrt() * torch.sin(theta / 3)
    cosine, sinc = torch.cos(w), torch.sinc(w / math.pi)
    twice, back, u2, w2 = torch.exp(2j * u), torch.exp(-1j * u), u * u, w * w
    h0 = (u2 - w2) * twice + back * (8 * u2 * cosine + 2j * u * (3 * u2 + w2) * sinc)
    h1 = 2 * u * twice - back * (2 * u * cosine - 1j * (3 * u2 - w2) * sinc)
    h2 = twice - back * (cosine + 3j * u * sinc)
    f0, f1, f2 = ((h / (9 * u2 - w2))[..., None, None] for h in (h0, h1, h2))
    return f0 * torch.eye(3, device=A.device) + f1 * Q + f2 * Q2


def su3_table(args: argparse.Namespace) -> None:
    A = harness.algebra(harness.batch_size(3, args), 3, 1, torch.complex128, args.device)
    found = {"closed form": closed_form, "closed form, compiled": torch.compile(closed_form)}
    found.update({"expm": ch.expm, "expm_su": ch.expm_su})
    forward = harness.seconds({name: partial(f, A) for name, f in found.items()}, args)
    both = harness.seconds({name: harness.with_gradient(f, A) for name, f in found.items()}, args)
    exact = references.exp(A[:256])
    rows = [
        {
            "method": name,
            "time / expm_su": forward[name] / forward["expm_su"],
            "with gradient": both[name] / both["expm_su"],
            "worst error": references.error(f(A)[:256], exact),
            "finite at zero": bool(f(0 * A).isfinite().all()),
        }
        for name, f in found.items()
    ]
    harness.report("su3", rows, args)


if __name__ == "__main__":
    args = harness.options(__doc__)
    found = methods()
    torch.set_num_threads(1)
    cases = list(
        itertools.product((1, 3, 4), (2, 3, 10) if args.quick else (*range(2, 11), 15, 20))
    )
    rows = [
        row for multiple, n in tqdm(cases, leave=False) for row in measure(found, n, multiple, args)
    ]
    harness.report("paper", sorted(rows, key=lambda row: row["quantity"], reverse=True), args)
    draw(rows, list(found), args)
    torch.set_num_threads(args.threads)
    su3_table(args)
