"""Rotates the field of a file into Landau or Coulomb gauge.

It works in double precision, and writes nothing unless it has converged.
"""

import argparse
import os

import numpy as np

from .. import io, lattice
from .._runtime.checks import DomainError
from ..io._contents import Unfit
from ..io._formats import FORMATS
from . import arguments, files

_TOLERANCE = 1e-14


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files.add_output_options(parser, ", or that of FILE")
    add = parser.add_argument
    add(
        "--gauge",
        type=str.lower,
        choices=("landau", "coulomb"),
        default="landau",
        help="default: landau",
    )
    add("--logarithmic", action="store_true", help="take the logarithm of a link as its field")
    add("--tolerance", type=arguments.above_zero, default=_TOLERANCE, help="default: %(default)s")
    add("--max-steps", type=arguments.positive, default=10000, help="default: 10000")
    add("--rotation", metavar="NPY", help="also write the rotation g[x, y, z, t, N, N] for NumPy")


def run(args: argparse.Namespace) -> int:
    files.require_device(args.device)
    files.require_free([args.out], args.force)
    files.require_free([args.rotation], args.force, kept=[args.file, args.out])
    about = io.info(args.file, extents=args.extents)
    format = files.format_of(args) or about["format"]
    try:
        FORMATS[format].module.real_for(about["N"], about["extents"], 64)
    except Unfit as cause:
        raise DomainError(f"{args.out}: {cause}") from None
    if about["boundary"] == "schroedinger":
        raise DomainError(
            f"{args.file}: a rotation would change its fixed boundary values; pass a periodic or "
            "open field"
        )
    is_rounded = format == "milc" or (
        format != "openqcd" and (args.precision or about["precision"]) == 32
    )
    if is_rounded and args.tolerance < _TOLERANCE:
        raise DomainError(
            f"{args.out}: 32 bits cannot hold a gauge to {args.tolerance:g}; raise --tolerance, or "
            "pass --precision 64 with a format that has it"
        )
    U, g = lattice.fix_gauge(
        files.read(args.file, args, about, 64),
        args.gauge,
        logarithmic=args.logarithmic,
        tolerance=args.tolerance / (8 if is_rounded else 1),  # the rest is for rounding
        max_steps=args.max_steps,
        progress=files.shows_progress(args),
    )
    files.write(args, U, format, about)
    if args.rotation:
        with open(os.path.expanduser(args.rotation), "wb") as file:
            np.save(file, g.cpu().numpy())
    traces = U.diagonal(0, -2, -1).real[..., : 3 if args.gauge == "coulomb" else 4, :]
    links = "spatial links" if args.gauge == "coulomb" else "links"
    print(f"{args.out}: {args.gauge} gauge, mean Re tr U / N of the {links} {traces.mean():.10f}")
    return 0
