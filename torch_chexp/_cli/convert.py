"""Writes a gauge file in another format or precision."""

import argparse

from .. import io
from .._runtime.checks import DomainError
from .._runtime.progress import progress_bar
from ..io._formats import FORMATS
from . import files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files.add_output_options(parser, "")


def run(args: argparse.Namespace) -> int:
    if not (format := files.format_of(args)):
        raise DomainError(f"{args.out} names no format; pass --format with {', '.join(FORMATS)}")
    files.require_device(args.device)
    files.require_free([args.out], args.force)
    with progress_bar(files.shows_progress(args), "convert", 2) as show:
        about = io.info(args.file, extents=args.extents)
        U = files.read(args.file, args, about)
        show(1, "writing")
        files.write(args, U, format, about)
    return 0
