"""Functions of paths with their gradients, against plain torch and the special kernels."""

import sys
from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path
from types import ModuleType

import harness
import torch
from torch import Tensor
from tqdm import tqdm

import torch_chexp as ch
from torch_chexp import lattice

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests" / "support"))
import plain_paths

STEPS = [[], *([(mu, steps)] for mu in range(4) for steps in (1, -1))]
PLAQUETTES = [plain_paths.rectangle(mu, 1, nu, 1) for mu, nu in combinations(range(4), 2)]


def layer(module: ModuleType, U: Tensor, W: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return module.bilinear(W, module.transport(U, W, STEPS, first), second)


def with_gradients(function: Callable[..., Tensor], *inputs: Tensor) -> Callable[[], object]:
    gradient = torch.ones_like(function(*inputs))
    return lambda: torch.autograd.grad(function(*inputs), inputs, gradient)


if __name__ == "__main__":
    args = harness.options(__doc__)

    def field(extent: int) -> Tensor:
        shape = (*[4 if args.quick else extent] * 4, 4)
        X = ch.su.random_algebra(shape, n=3, dtype=torch.complex128, device=args.device)
        return ch.expm_su(X / 4).requires_grad_()

    U, W, large = field(8), field(8), field(16)
    weights = [torch.randn(4, k, 4).to(U).requires_grad_() for k in (len(STEPS), 4)]
    cases = {
        "`transport` and `bilinear`": (layer, U, W, *weights),
        "Symanzik `gauge_action`": (lambda m, U: m.gauge_action(U, 6.0, -1 / 12), U),
        "`hex_smear`": (lambda m, U: m.hex_smear(U), U),
        "`nhyp_smear`": (lambda m, U: m.nhyp_smear(U), U),
        "`field_strength`": (lambda m, U: m.field_strength(U), U),
        "4 x 4 `wilson_loop`": (lambda m, U: m.wilson_loop(U, 4, 4), U),
    }
    rows = []
    for name, (function, *inputs) in tqdm(cases.items(), leave=False):
        ours, plain = (
            with_gradients(partial(function, m), *inputs) for m in (lattice, plain_paths)
        )
        # Ours runs several times in a turn, as it does in a loop of training steps.
        time = harness.seconds(
            {"ours": lambda f=ours: [f() for _ in range(8)], "plain": plain}, args
        )
        rows.append(
            {
                "call": name,
                "times faster than torch": 8 * time["plain"] / time["ours"],
                "memory / torch's": harness.peak_bytes(ours) / harness.peak_bytes(plain),
                "ns per link": 1e9 * time["ours"] / 8 / U.shape[:-2].numel(),
            }
        )
    harness.report("paths", rows, args)
    pairs = {
        "plaquettes by `loop_traces` / `plaquette`": [
            with_gradients(lambda U: lattice.loop_traces(U, PLAQUETTES).real.mean(), U),
            with_gradients(lattice.plaquette, U),
        ],
        "16^4: Symanzik `gauge_action` / `wilson_action`": [
            with_gradients(partial(lattice.gauge_action, beta=6.0, c1=c1), large)
            for c1 in (-1 / 12, 0)
        ],
    }
    harness.report_ratios("paths_and_special_kernels", pairs, args)
