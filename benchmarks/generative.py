"""What the log-determinant of a continuous flow costs, the heat kernel's score against
torch.linalg.eig, and the force of U(1) against plain torch on angles."""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import combinations, pairwise

import harness
import torch
from programs.continuous_flow import PLAQUETTES
from programs.diffusion import plain_score
from torch import Tensor

from torch_chexp import lattice, su

RECTANGLES = [[(0, a), (1, b), (0, -a), (1, -b)] for a, b in ((1, 1), (2, 1), (1, 2))]


class Potential(torch.nn.Module):
    def __init__(self, loops: int, hidden: list[int], kind: str) -> None:
        super().__init__()
        widths, self.kind = [loops * (1 + (kind != "real parts")), *hidden, 1], kind
        self.layers = torch.nn.ModuleList(torch.nn.Linear(*pair) for pair in pairwise(widths))

    def forward(self, W: Tensor) -> Tensor:
        x = W.real if self.kind == "real parts" else torch.cat([W.real, W.imag], -1)
        for layer in self.layers[:-1]:
            x = layer(x).tanh()
        # There is no rule for einsum, so with it autograd finds the Hessian.
        last = self.layers[-1]
        return torch.einsum("...h,oh->...o", x, last.weight) if "einsum" in self.kind else last(x)


def flow_row(hidden: list[int], kind: str, args: argparse.Namespace) -> harness.Row:
    row: harness.Row = {"hidden layers": str(hidden), "of": kind}
    for name, shape, loops in (
        ("64 x 16^2", (64, 16, 16, 2), RECTANGLES),
        ("16 x 4^4", (16, 4, 4, 4, 4, 4), PLAQUETTES),
    ):
        U = su.random_group(1 if args.quick else shape[0], *shape[1:], n=3, device=args.device)
        potential = Potential(len(loops), hidden, kind).to(args.device)

        def without(_: Tensor, U: Tensor, loops: list = loops, S: Potential = potential) -> tuple:
            return su.grad(
                lambda V: S(lattice.loop_traces(V, loops)).sum(), U, create_graph=True
            ), 0

        def with_it(_: Tensor, U: Tensor, loops: list = loops, S: Potential = potential) -> tuple:
            return lattice.loop_potential(U, loops, S)

        def step(f: Callable, U: Tensor = U) -> None:
            V, log_det = su.odeint(f, U, 0, 0.1, 1)
            (lattice.wilson_action(V, 4.0) - log_det).sum().backward()

        time = harness.seconds(
            {"with": partial(step, with_it), "without": partial(step, without)}, args
        )
        row[name] = time["with"] / time["without"]
    return row


def score_row(n: int, args: argparse.Namespace) -> harness.Row:
    row: harness.Row = {"N": n}
    for t in 0.01, 1.0, 4.0, 20.0:
        options = {"n": n, "t": t, "dtype": torch.complex128, "device": args.device}
        U = su.random_heat_kernel(harness.batch_size(n, args), **options)
        plain = partial(plain_score, U, torch.full((), t, dtype=torch.float64, device=args.device))
        time = harness.seconds({"plain": plain, "ours": partial(su.heat_kernel_score, U, t)}, args)
        row[f"t = {t:g}"] = time["plain"] / time["ours"]
    return row


def plaquette_angles(angles: Tensor) -> dict[tuple[int, int], Tensor]:
    a, d = angles.unbind(-1), angles.shape[-1]
    planes = combinations(range(d), 2)
    return {(m, n): a[m] + a[n].roll(-1, m - d) - a[m].roll(-1, n - d) - a[n] for m, n in planes}


def by_autograd(angles: Tensor) -> Tensor:
    angles = angles.detach().requires_grad_()
    action = 2 * sum((1 - P.cos()).sum() for P in plaquette_angles(angles).values())
    return torch.autograd.grad(action, angles)[0]


def by_hand(angles: Tensor) -> Tensor:
    d = angles.shape[-1]
    terms: list[list[Tensor]] = [[] for _ in range(d)]
    for (mu, nu), P in plaquette_angles(angles).items():
        sines = P.sin()
        terms[mu].append(sines - sines.roll(1, nu - d))
        terms[nu].append(sines.roll(1, mu - d) - sines)
    return 2 * torch.stack([sum(x[1:], x[0]) for x in terms], -1)


def force_row(shape: tuple[int, ...], dtype: torch.dtype, args: argparse.Namespace) -> harness.Row:
    U = su.random_group(*shape, len(shape) - 1, n=1, dtype=dtype, device=args.device, group="u")
    angles, action = U.angle()[..., 0, 0], partial(lattice.wilson_action, beta=2.0)
    calls = {
        "autograd": partial(by_autograd, angles),
        "by hand": partial(by_hand, angles),
        "su.grad": partial(su.grad, action, U, group="u"),
    }
    torch.testing.assert_close(2 * calls["su.grad"]().imag[..., 0, 0], by_hand(angles))
    time = harness.seconds(calls, args, rounds=101)
    row = {"fields": f"{shape[0]} x {shape[1]}^{len(shape) - 1}", "dtype": str(dtype)[6:]}
    return row | {
        f"{name} / su.grad": time[name] / time["su.grad"] for name in ("autograd", "by hand")
    }


if __name__ == "__main__":
    args = harness.options(__doc__)
    networks = [([], "real parts"), ([32], "real parts"), ([32], "both parts")]
    networks += [([32, 32], "both parts"), ([64, 64], "both parts"), ([32], "both parts, einsum")]
    harness.report("log_determinant", [flow_row(*x, args) for x in networks], args)
    harness.report("heat_kernel", [score_row(n, args) for n in (2, 3, 4)], args)
    shapes = (
        [(64, 16, 16)] if args.quick else [(16, 8, 8), (64, 16, 16), (256, 32, 32), (1, *[16] * 4)]
    )
    rows = [
        force_row(x, dtype, args) for x in shapes for dtype in (torch.complex64, torch.complex128)
    ]
    harness.report("u1_force", rows, args)
