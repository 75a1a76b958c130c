"""Stores plans of paths and gauge files, with the installed package: write_lattice.py FOLDER.

version_2 was written by commit 4947735 under torch 2.13.0, by this and write.py. Never write a
folder again.
"""

import gzip
import io
import sys
from pathlib import Path

import torch

import torch_chexp as ch
from torch_chexp import lattice

PATHS = [[], [(1, -1)], [(0, 1), (3, 2)]]
LOOPS = [[(0, 1), (1, 1), (0, -1), (1, -1)], [(2, 2)]]
STAPLES = [[(1, 1), (0, 1), (1, -1)], [(2, -1), (0, 1), (2, 1)]]
FORMATS = "nersc", "ildg", "milc", "openqcd"


class Model(torch.nn.Module):
    """Calls every function of a field that can be exported."""

    def __init__(self):
        super().__init__()
        self.convolve = ch.nn.GaugeConv(4, 2, PATHS, dtype=torch.complex128)
        self.multiply = ch.nn.GaugeBilinear(2, 4, 1, dtype=torch.complex128)
        self.loops = ch.nn.LoopCoupling(STAPLES, 0, 1, [0.1, 0.2])
        self.stout = ch.nn.StoutCoupling([0.1, 0.05, 0.02], 1, 0, by_direction=True)

    def forward(self, U):
        links = U[0, 0, 0, 0]
        return (
            self.multiply(self.convolve(U, U), U),
            *self.loops(U),
            *self.stout.inverse(U),
            lattice.path_products(U, PATHS),
            lattice.loop_traces(U, LOOPS),
            lattice.transport(U, U[..., :1, :, :], PATHS),
            lattice.gauge_transform(U, U[..., 0, :, :]),
            lattice.staples(U),
            lattice.staples(U.movedim(-3, 0), 0, direction=2, summed=False),
            lattice.field_strength(U),
            lattice.plaquette(U),
            lattice.gauge_action(U, 2.0, -1 / 12),
            lattice.wilson_loop(U, 1, 2),
            lattice.polyakov_loop(U),
            lattice.energy_density(U),
            lattice.topological_charge(U),
            lattice.hex_smear(U),
            lattice.nhyp_smear(U),
            lattice.wilson_flow(U, 0.05, 2),
            lattice.gradient_flow(U, 0.02, c1=-1 / 12, tolerance=1e-3),
            *ch.su.stout(links, links.mH / 4),
            ch.su.eig(links)[0],
            ch.linalg.inv(links + 2),
            ch.linalg.svd(links + 2)[1],
        )


def with_gradient(model, U):
    U = U.detach().requires_grad_()
    results = model(U)
    parts = [torch.view_as_real(x) if x.is_complex() else x for x in results]
    (gradient,) = torch.autograd.grad(sum(x.sin().sum() for x in parts), U)
    return [x.detach() for x in (*results, gradient)]


def compressed(save, program, file):
    save(program, buffer := io.BytesIO())
    file.write_bytes(gzip.compress(buffer.getvalue(), mtime=0))


def main(folder):
    torch.manual_seed(0)
    U, model = ch.su.random_group(2, 2, 2, 2, 4, n=2, dtype=torch.complex128), Model()
    V = ch.su.random_group(2, 2, 2, 2, 4, n=3, dtype=torch.complex128)
    values = {"U": U, "results": with_gradient(model, U), "V": V, "state": model.state_dict()}
    torch.save(values | {"layers": dict(model.named_children())}, folder / "lattice.pt")

    program = torch.export.export(model, (U,))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # holds the writer's paths
    compressed(torch.export.save, program, folder / "lattice.pt2.gz")

    for name in FORMATS:
        header = {"header": {"ENSEMBLE_ID": "stored"}} if name in FORMATS[:2] else {}
        ch.io.save(folder / f"field.{name}", V, format=name, **header)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
