"""Stores what a user might, with the torch_chexp that is installed: write.py FOLDER.

version_1 was written by commit 032e420 and version_2 by 4947735, under torch 2.13.0. Never write a
folder again.
"""

import math
import sys
from pathlib import Path

import torch

import torch_chexp as ch


def raised(call):
    try:
        call()
    except ch.DomainError as error:
        return error.with_traceback(None)


def layers():
    return torch.nn.Sequential(
        ch.nn.ExpmSU(),
        ch.nn.LogmSU(check=False),
        ch.nn.Expm(),
        ch.nn.StoutSmear(torch.tensor([[0, 0.1], [0.05, 0]], dtype=torch.float64), steps=2),
        ch.nn.StoutCoupling(0.125, direction=1, parity=1),
    )


def constrained():
    return ch.nn.special_unitary(torch.nn.Linear(2, 2, bias=False, dtype=torch.complex128))


def main(folder):
    torch.manual_seed(0)
    A = torch.randn(1, 2, 2, 2, 2, 2, dtype=torch.complex128) / 2
    model, linear = layers(), constrained()
    with torch.no_grad():
        linear.parametrizations.weight.original.normal_()
        for parameter in model.parameters():
            parameter.mul_(0.75)
        torch.save({"A": A, "output": model(A), "weight": linear.weight}, folder / "values.pt")
    torch.save({"model": model.state_dict(), "linear": linear.state_dict()}, folder / "state.pt")

    program = torch.export.export(model, (A,))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # holds the writer's paths
    torch.export.save(program, folder / "program.pt2")

    model.public = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in (ch, ch.su, ch.lattice, ch.nn)
        for name in package.__all__
        if callable(getattr(package, name))
    }
    model.basis = ch.CayleyHamilton(A)
    model.errors = [
        raised(lambda: ch.logm_su(A)),
        raised(lambda: ch.power_series(4 * A, lambda n: math.cos(n), max_terms=16)),
    ]
    torch.save({"model": model, "weight": linear.parametrizations.weight}, folder / "model.pt")
    torch.save([ch.expm, model.basis, ch.nn.Expm()], folder / "plain.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
