"""Open boundaries, weights, flow histories and gauge fixing, for SU(3)."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import harness
import numpy as np
import torch
from torch import Tensor

from torch_chexp import lattice, su
from torch_chexp.lattice._fields import Field, Kind, Layout
from torch_chexp.lattice._gauges.descent import Descent, descend
from torch_chexp.lattice._gauges.systems import lattices_of, slices_of

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests" / "support"))
import plain_paths
from plain_lattice import shifted

OPEN = {"boundary": "open"}
Call = Callable[[], Any]


class PlainRotation:
    """The linear gauge in plain torch, for the same conjugate gradients."""

    def __init__(self, U: Field, start: Tensor) -> None:
        self.U, self.g, self.moved = U.tensor, start[..., 0, :, :], start[..., 0, :, :]
        self.search, self.basis = (
            self.U.new_zeros(*start.shape[:-3], 4),
            su.generators(3, dtype=torch.complex128).to(start),
        )

    def trial(self, length: Tensor) -> tuple[Tensor, Tensor]:
        search = torch.view_as_real(self.search).flatten(-2)
        X = torch.tensordot((length[..., None] * search).to(self.U), self.basis, 1)
        self.moved = torch.linalg.matrix_exp(X) @ self.g
        V = plain_paths.gauge_transform(self.U, self.moved).unbind(-3)
        M = sum(x - shifted(x, mu, len(V), -1) for mu, x in enumerate(V))
        divergence = 2 * torch.tensordot(M, self.basis.conj(), ([-2, -1], [1, 2])).real
        functional = sum((1 - x.diagonal(0, -2, -1).real).sum(-1) for x in V)
        products = [(divergence * x).sum(-1) / 2 for x in (divergence, search)]
        pairs = torch.view_as_complex(divergence.unflatten(-1, (4, 2)))
        return pairs, torch.stack([functional, *products], -1)

    def accept(self) -> None:
        self.g = self.moved

    def matrices(self) -> Tensor:
        return self.g.unsqueeze(-3)


def plain_fix(U: Tensor, gauge: str) -> None:
    systems = (slices_of if gauge == "coulomb" else lattices_of)(Field(U, Kind.LINKS, Layout(4)))
    descent = Descent(PlainRotation, systems, torch.eye(3).to(U).expand(systems.shape_with(1)))
    descend(descent, np.full(systems.batch, 1e-14), 10000, lambda *_: None)


def iterations(call: Call) -> int:
    with mock.patch.object(Descent, "_turn", autospec=True, side_effect=Descent._turn) as turn:
        call()
    return turn.call_count


def gauge_fixing(U: Tensor, args: Any) -> list[harness.Row]:
    rows = []
    for gauge, logarithmic in ("landau", False), ("coulomb", False), ("landau", True):
        ours = partial(lattice.fix_gauge, U, gauge, logarithmic=logarithmic)
        calls = {"ours": ours, "staples": partial(lattice.staples, U)}
        if not logarithmic:
            calls["plain"] = partial(plain_fix, U, gauge)
        time, count = harness.seconds(calls, args, rounds=1 + 2 * logarithmic), iterations(ours)
        row = {"gauge": gauge + ", logarithmic" * logarithmic, "iterations": count}
        row |= {
            "seconds": time["ours"],
            "iteration / staples": time["ours"] / count / time["staples"],
        }
        if not logarithmic:
            row["times faster than torch"] = time["plain"] / time["ours"]
        rows.append(row)
    return rows


def with_options(U: Tensor) -> dict[str, tuple[Call, Call]]:
    weights, cut = torch.rand(*U.shape[:4], 6).to(U.real), U.clone()
    cut[..., -1, -1, :, :] = 0
    calls = {
        "`wilson_action` with gradient": lambda U, **x: harness.with_gradient(
            partial(lattice.wilson_action, beta=6.0, **x), U
        ),
        "`wilson_flow`, 4 steps": lambda U, **x: partial(lattice.wilson_flow, U, 0.05, 4, **x),
        "`heatbath`": lambda U, **x: partial(lattice.heatbath, U, 6.0, **x),
    }
    pairs = {}
    for name, call in calls.items():
        pairs[f"{name}: open / periodic"] = call(cut, **OPEN), call(U)
        pairs[f"{name}: weighted / periodic"] = call(U, weights=weights), call(U)
    improved = partial(lattice.gauge_action, beta=6.0, c1=-1 / 12)
    pairs["`gauge_action` with gradient: open / periodic"] = (
        harness.with_gradient(partial(improved, **OPEN), cut),
        harness.with_gradient(improved, U),
    )
    return pairs


def flows(U: Tensor, end: int) -> dict[str, tuple[Call, Call]]:
    times = [k / 10 for k in range(10 * end + 1)]

    def by_hand() -> None:
        V = U
        for t in times:
            V = lattice.wilson_flow(V, 0.05, 2) if t else V
            lattice.energy_density(V), lattice.topological_charge(V)

    history = partial(lattice.flow_history, U, times)
    return {
        "`flow_history` / steps of 0.05 with the same measurements": (history, by_hand),
        "`gradient_flow` / `flow_history`": (partial(lattice.gradient_flow, U, end), history),
    }


if __name__ == "__main__":
    args = harness.options(__doc__)
    U = su.random_group(
        *[4 if args.quick else 16] * 4, 4, n=3, dtype=torch.complex128, device=args.device
    )
    for _ in range(100):
        U = lattice.heatbath(U, 6.0, overrelaxation=3)
    harness.report_ratios("boundaries", with_options(U) | flows(U, 1 if args.quick else 4), args)
    harness.report("gauge_fixing", gauge_fixing(U, args), args)
