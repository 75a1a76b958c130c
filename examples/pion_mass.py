"""The pion's correlator and effective mass on the gauge field of a file, from a point source."""

import argparse

import torch
from matplotlib import pyplot

from torch_chexp import DomainError, fermions, io

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="in the format of NERSC, ILDG, SciDAC, MILC or openQCD")
parser.add_argument("--extents", type=int, nargs=4, help="x y z t, if the file lacks them")
parser.add_argument("--mass", type=float, default=0.25)
parser.add_argument("--csw", type=float, default=0.0)
parser.add_argument("--exponential", action="store_true", help="of the clover term")
parser.add_argument("--device", default="cpu")
parser.add_argument("--plot", default="pion_mass.png")
args = parser.parse_args()

try:
    U = io.load(args.file, extents=args.extents, device=args.device).to(torch.complex128)
    D = fermions.WilsonDirac(U, args.mass, args.csw, exponential=args.exponential)
    n, slices = U.shape[-1], U.shape[3]
    correlator = U.real.new_zeros(slices)
    for spin in range(4):  # with all colours at once
        source = U.new_zeros(n, *U.shape[:4], 4, n)
        source[:, 0, 0, 0, 0, spin] = torch.eye(n)
        propagator, info = D.solve(source, return_info=True)
        correlator += propagator.abs().square().sum((0, 1, 2, 3, 5, 6))
        print(f"spin {spin}: {info.steps.max()} steps")
except (DomainError, OSError) as error:
    parser.exit(1, f"{error}\n")

# One state gives C(t) = A cosh(m (t - T / 2)), and then this is m at every t.
effective = torch.acosh((correlator.roll(1) + correlator.roll(-1)) / (2 * correlator)).cpu()
for t in range(slices // 2 + 1):
    print(f"C({t}) = {correlator[t]:.9g}" + f", effective mass {effective[t]:.5f}" * (t > 0))

figure, panels = pyplot.subplots(2, sharex=True, layout="constrained")
panels[0].semilogy(correlator.cpu(), "o")
panels[1].plot(range(1, slices), effective[1:], "o")
panels[0].set_ylabel("C(t)")
panels[1].set(xlabel="t", ylabel="effective mass")
figure.savefig(args.plot)
