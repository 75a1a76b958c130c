"""What the lattice calls ask of a GPU, for SU(3). Run by `make device-counts`.

It writes results/device_counts.json, prints the table of docs/cuda.md, and fails if a call misses
its target. These are counts on the executor, and not times.
"""

import json
import math
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest import mock

import counting
import device
import instrumented
import torch

instrumented.install()

from torch_chexp import fermions, lattice, su  # noqa: E402
from torch_chexp._runtime import native  # noqa: E402
from torch_chexp._runtime.gpu import compiling, kernels, variants  # noqa: E402

# Rows of 24 sites do not fit the warps, and so cost a few sectors more than those of 16 or 32.
EXTENTS, LARGE = (3, 3, 4, 24), (16,) * 4
PATHS = [[], *([(mu, steps)] for mu in range(4) for steps in (1, -1))]
RESULTS = Path(__file__).resolve().parent.parent / "results" / "device_counts.json"
MAX_SECTOR_RATIO, MIN_FP_SHARE = 1.25, 0.5
# The most gauge fields that a call may move, and its most launches.
TARGETS = {
    "stout": (4, 3),
    "stout backward": (12, 5),
    "force": (6, 4),
    "flow step": (10, 6),
    "flow backward": (35, 12),
    "transport": (7, 4),
    "bilinear": (6, 4),
    "transport weights": (math.inf, 100),
    "hopping": (5, 4),
    "clover operator": (5, 4),
}
# It misses MIN_FP_SHARE, as it stages the links instead of copying them; see docs/cuda.md.
FP_SHARES = {"hopping": 0.43}

Call = Callable[[], object]


def prepared(name: str, extents: tuple[int, ...], dtype: torch.dtype) -> Call:
    """A backward pass comes with its forward pass done."""

    def field(channels: int) -> torch.Tensor:
        with native.forced("portable"):
            return su.random_group(*extents[-1:], channels, n=3, dtype=dtype).repeat(
                *extents[:-1], 1, 1, 1, 1
            )

    def backward(function: Callable[..., torch.Tensor], x: torch.Tensor) -> Call:
        G = torch.ones_like(result := function(x.requires_grad_()))
        return lambda: torch.autograd.grad(result, x, G)

    U = field(4)
    if name == "transport weights":
        W, weight = field(16), torch.randn(16, len(PATHS), 16, dtype=dtype)
        return backward(lambda weight: lattice.transport(U, W, PATHS, weight), weight)
    if name in ("transport", "bilinear"):
        W, weight = field(4), torch.randn(4, 4 if name == "bilinear" else 9, 4, dtype=dtype)
        if name == "bilinear":
            return lambda: lattice.bilinear(U, W, weight)
        return lambda: lattice.transport(U, W, PATHS, weight)
    psi = torch.randn(*extents, 4, 3, dtype=dtype)
    if name == "hopping":
        return lambda: fermions.hopping(U, psi)
    if name == "clover operator":
        with mock.patch.object(native, "supports", lambda *_: False):  # which is quicker here
            return partial(fermions.WilsonDirac(U, 0.1, 1.0), psi)
    if name == "force":
        one = torch.ones((), dtype=dtype.to_real())
        return lambda: torch.autograd.grad(lattice.wilson_action(U.requires_grad_(), 6.0), U, one)

    def smeared(U: torch.Tensor) -> torch.Tensor:
        return lattice.stout_smear(U, 0.1) if "stout" in name else lattice.wilson_flow(U, 0.02, 1)

    return backward(smeared, U) if "backward" in name else lambda: smeared(U)


def described(launches: list[tuple[str, int]]) -> list[dict[str, Any]]:
    loaded = {x.variant.symbol: x for x in kernels._decided.values() if x}
    rows = []
    for symbol, threads in launches:
        binary = compiling.binary_for(
            loaded[symbol].variant, kernels.target_of(torch.device("cpu"))
        )
        registers, _, spills = compiling.resources(binary.log)
        rows.append(
            {"kernel": symbol, "threads": threads, "registers": registers, "spills": spills}
        )
    return rows


def row(name: str, dtype: torch.dtype) -> dict[str, Any]:
    torch.set_num_threads(1)
    prepared(name, (1,) * 4, dtype)()  # the first use of a kernel tries it
    counts = launched = counting.count(prepared(name, EXTENTS, dtype))
    if name == "transport weights":
        with device.executor.capturing():  # which runs nothing
            launched = counting.count(prepared(name, LARGE, dtype))
    each = described(launched.kernel_launches)
    return {
        "call": name,
        "dtype": variants.dtype_name(dtype),
        "sector_ratio": round(counts.sector_ratio, 3),
        "fields_moved": round(counts.bytes_moved / (math.prod(EXTENTS) * 36 * dtype.itemsize), 1),
        "launches": launched.launches,
        "fp_share": round(counts.fp_share, 3),
        "waits": counts.waits,
        "requests_per_site": round(counts.kernels["requests"] * 32 / math.prod(EXTENTS)),
        "registers": max(x["registers"] for x in each),
        "spills": max(x["spills"] for x in each),
        "threads": [x["threads"] for x in each],
        "kernels": each,
        "torch_launches": launched.torch_launches,
    }


def misses(x: dict[str, Any]) -> list[str]:
    fields, launches = TARGETS[x["call"]]
    holds = {
        "sector_ratio": x["sector_ratio"] <= MAX_SECTOR_RATIO,
        "fields_moved": x["fields_moved"] <= fields,
        "launches": x["launches"] <= launches,
        "fp_share": x["fp_share"] >= FP_SHARES.get(x["call"], MIN_FP_SHARE),
        "waits": x["waits"] == 0,
        "spills": x["spills"] == 0,
    }
    return [f"{x['call']}, {x['dtype']}: {key} is {x[key]}" for key in holds if not holds[key]]


def print_table(rows: list[dict[str, Any]]) -> None:
    columns = {
        "Sectors over the ideal": "{sector_ratio:.2f}",
        "Fields moved": "{fields_moved:g}",
        "Launches": "{launches}",
        "Floating-point share": "{fp_share:.0%}",
        "Requests for a site": "{requests_per_site}",
        "Registers": "{registers}",
    }
    print("| Call |", " | ".join(columns), "|\n" + "|---" * (1 + len(columns)) + "|")
    for pair in zip(rows[::2], rows[1::2]):
        cells = (dict.fromkeys(form.format(**x) for x in pair) for form in columns.values())
        print(f"| `{pair[0]['call']}` |", " | ".join(map(" / ".join, cells)), "|")


if __name__ == "__main__":
    cases = [(name, dtype) for name in TARGETS for dtype in (torch.complex64, torch.complex128)]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        rows = list(pool.map(row, *zip(*cases)))
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(json.dumps(rows, indent=1) + "\n")
    print_table(rows)
    if missed := [line for x in rows for line in misses(x)]:
        sys.exit("Targets missed:\n" + "\n".join(missed))
