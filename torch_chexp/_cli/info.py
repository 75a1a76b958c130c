"""Describes and verifies gauge files."""

import argparse

from .. import io, lattice
from . import files

_LONGEST_ENTRY = 160


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE")
    parser.add_argument("--quick", action="store_true", help="do not load the links")
    files.add_input_options(parser)


def _describe(path: str, args: argparse.Namespace) -> None:
    about = io.info(path, extents=args.extents)
    rows = {"file": path} | {key: value for key, value in about.items() if key != "header"}
    rows["extents"] = " ".join(map(str, about["extents"]))
    print(*(f"{key}: {value}" for key, value in rows.items()), sep="\n")
    for key, text in about["header"].items():
        line = "".join(x if x.isprintable() else " " for x in f"{key} = {' '.join(text.split())}")
        print(f"  {line[:_LONGEST_ENTRY]}{'...' * (len(line) > _LONGEST_ENTRY)}")
    if not args.quick and about["boundary"] == "schroedinger":
        print("plaquette: unknown, since the file lacks the second boundary")
    elif not args.quick:
        U = files.read(path, args, about)
        boundary = about["boundary"] if U.shape[3] > 1 else "periodic"
        digits = 7 if about["precision"] == 32 else 12
        print(f"plaquette: {float(lattice.plaquette(U, boundary=boundary)):.{digits}f}", flush=True)


def run(args: argparse.Namespace) -> int:
    files.require_device(args.device)
    status = 0
    for path in args.files:
        try:
            _describe(path, args)
        except BrokenPipeError:
            raise
        except files.FAILURES as error:
            files.complain("info", error)
            status = 1
    return status
