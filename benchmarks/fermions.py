"""The Dirac operator, its solver, a force and a training step, for SU(3), against plain torch."""

import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import harness
import torch
from torch import Tensor
from tqdm import tqdm

from torch_chexp import fermions, lattice

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests" / "support"))
import plain_fermions
import plain_paths

MASS, CSW, SOURCES = -0.1, 1.769, 12
STEPS = [[], *([(mu, steps)] for mu in range(4) for steps in (1, -1))]
Pairs = dict[str, tuple[Callable[[], Any], Callable[[], Any] | None]]


def training_step(
    paths: ModuleType, D: Callable[[Tensor], Tensor], U: Tensor
) -> Callable[[], None]:
    """One layer M over the nearest sites, with the loss |M D v - v|^2 (arXiv:2302.05419)."""
    weight = (torch.randn(4, len(STEPS), 4).to(U) / 36).requires_grad_()
    optimiser, links = torch.optim.Adam([weight]), fermions.with_phases(U)
    v = torch.randn(*U.shape[:-3], 4, 3, dtype=U.dtype, device=U.device)

    def step() -> None:
        optimiser.zero_grad()
        error = torch.view_as_real(
            paths.transport_vectors(links, D(v), STEPS, weight) - v
        ).flatten()
        error.dot(error).backward()
        optimiser.step()

    return step


def pairs(U: Tensor) -> Pairs:
    D, plain = fermions.WilsonDirac(U, MASS, CSW), plain_fermions.dirac(U, MASS, CSW)
    psi, leaf = D.pseudofermion(), U.clone().requires_grad_()
    sources = torch.randn(SOURCES, *psi.shape, dtype=U.dtype, device=U.device)

    def force() -> object:
        action = fermions.WilsonDirac(leaf, MASS, CSW, exponential=True).action(psi)
        return torch.autograd.grad(action, leaf)

    steps = int(D.solve(psi, return_info=True)[1].steps)
    return {
        "`hopping`": (lambda: fermions.hopping(U, psi), lambda: plain_fermions.hopping(U, psi)),
        "`D(psi)`": (lambda: D(psi), lambda: plain(psi)),
        f"`D(psi)` for {SOURCES} sources": (lambda: D(sources), None),
        "exponential `clover_term`": (
            lambda: fermions.clover_term(U, MASS, CSW, exponential=True),
            lambda: plain_fermions.clover_term(U, MASS, CSW, exponential=True),
        ),
        f"`D.solve`, {steps} steps": (lambda: D.solve(psi), None),
        "force, exponential clover": (force, None),
        "training step": (training_step(lattice, D, U), training_step(plain_paths, plain, U)),
    }


if __name__ == "__main__":
    args = harness.options(__doc__)
    U = torch.eye(3, dtype=torch.complex128, device=args.device)
    U = U.expand(*[4 if args.quick else 16] * 4, 4, 3, 3)
    for _ in range(20):
        U = lattice.heatbath(U, 6.0)
    rows = []
    for dtype in torch.complex128, torch.complex64:
        for name, (ours, plain) in tqdm(pairs(U.to(dtype, copy=True)).items(), leave=False):
            # Ours runs several times in a turn, as it does in a loop.
            calls = {"ours": lambda f=ours: [f() is None for _ in range(8)], "plain": plain}
            time = harness.seconds({k: f for k, f in calls.items() if f}, args)
            row = {"call": name, "dtype": str(dtype).removeprefix("torch.")}
            row["ms"] = 1e3 * time["ours"] / 8
            if plain:
                row["times faster than torch"] = 8 * time["plain"] / time["ours"]
            rows.append(row)
    harness.report("fermions", rows, args)
