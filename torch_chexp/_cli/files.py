"""What the commands on gauge files share: their options, and careful reading and writing."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import io
from .._runtime.checks import DomainError
from ..io._formats import FORMATS
from ..io._load import DTYPES
from . import arguments

# What a user can cause. Torch reports a lack of memory as a RuntimeError.
FAILURES = (ValueError, RuntimeError, OSError, MemoryError)
_SUFFIXES = {f".{name}": name for name in FORMATS} | {".lime": "ildg"}


def complain(command: str, what: BaseException | str) -> None:
    """In one line."""
    if isinstance(what, OSError) and what.filename and what.strerror:
        what = f"{what.filename}: {what.strerror}"
    text = " ".join(str(what).split()) or type(what).__name__
    for prefix in "io.load: ", "io.info: ", "io.save: ":
        text = text.removeprefix(prefix)
    for ours, theirs in (
        ("extents=(x, y, z, t)", "--extents X Y Z T"),
        ("`extents`", "--extents"),
        ("check=False", "--unchecked"),
        ("max_steps", "--max-steps"),
    ):
        text = text.replace(ours, theirs)
    print(f"torch-chexp {command}: {text}", file=sys.stderr, flush=True)


def add_input_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--extents",
        type=arguments.positive,
        nargs=4,
        metavar=tuple("XYZT"),
        help="if a file lacks them",
    )
    add("--unchecked", action="store_true", help="do not verify the checksum and the plaquette")
    add("--device", type=arguments.device, default="cpu", help="such as cuda (default: cpu)")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: only on a terminal")


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--force", "--overwrite", action="store_true", help="replace existing files"
    )


def add_output_options(parser: argparse.ArgumentParser, otherwise: str) -> None:
    add = parser.add_argument
    add("file", metavar="FILE")
    add("out", metavar="OUT", help="compressed by gzip if it ends in .gz")
    add(
        "--format",
        type=str.lower,
        choices=FORMATS,
        help=f"default: by the suffix of OUT{otherwise}",
    )
    add("--precision", type=int, choices=DTYPES, help="of OUT, in bits (default: that of FILE)")
    add_force(parser)
    add_input_options(parser)


def shows_progress(args: argparse.Namespace) -> bool:
    return sys.stderr.isatty() if args.progress is None else args.progress


def is_same_file(a: str, b: str) -> bool:
    a, b = (os.path.realpath(os.path.expanduser(x)) for x in (a, b))
    return a == b or (os.path.exists(a) and os.path.exists(b) and os.path.samefile(a, b))


def require_free(outputs: Sequence[str | None], force: bool, kept: Sequence[str] = ()) -> None:
    """Before any work is done. Not even `force` replaces the files that are `kept`."""
    paths = [x for x in outputs if x is not None]
    for k, given in enumerate(paths):
        path = os.path.expanduser(given)
        folder = os.path.dirname(os.path.realpath(path))
        if any(is_same_file(path, x) for x in (*kept, *paths[:k])):
            raise DomainError(f"{given} is named twice; give the output another name")
        if not path or path.endswith(os.sep) or os.path.isdir(path):
            raise DomainError(f"'{given}' is a folder; name a file")
        if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            raise DomainError(f"{given}: its folder is missing or read-only; choose another")
        if os.path.lexists(path) and not force:
            raise DomainError(f"{given} exists; choose another name, or pass --force to replace it")


def read(
    path: str, args: argparse.Namespace, about: dict[str, Any], precision: int | None = None
) -> Tensor:
    dtype, check = DTYPES.get(precision or 0), not args.unchecked
    options: dict[str, Any] = {"extents": args.extents, "boundary": about["boundary"]}
    return io.load(path, dtype=dtype, device=args.device, check=check, **options)


def format_of(args: argparse.Namespace) -> str | None:
    name = args.out.lower().removesuffix(".gz")
    return args.format or _SUFFIXES.get(os.path.splitext(name)[1])


def write(args: argparse.Namespace, U: Tensor, format: str, about: dict[str, Any]) -> None:
    """With the header of the input, if the format has room for it."""
    if format == "openqcd" and args.precision == 32:
        warnings.warn(f"{args.out}: openqcd has 64 bits, whatever --precision says", stacklevel=1)
    U = U.to(DTYPES[64 if format == "openqcd" else args.precision or about["precision"]])
    try:
        io.save(args.out, U, format=format, header=about["header"])
    except DomainError:
        io.save(args.out, U, format=format)
        warnings.warn(f"{args.out}: {format} has no room for the header's entries", stacklevel=1)


def require_device(device: torch.device) -> None:
    try:
        torch.ones(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).strip().partition("\n")[0][:120]
        raise DomainError(f"cannot use the device {device} ({cause}); pass another") from None
