"""The command `torch-chexp`, which is also `python -m torch_chexp`."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from .._runtime.gpu import kernels
from . import compile, convert, files, fix, flow, info, report, self_check

_ON_FILES = {"info": info, "convert": convert, "flow": flow, "fix": fix}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see {self.prog} --help\n")


def _run_on_files(args: argparse.Namespace) -> int:
    """Errors and warnings take one line each."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_: files.complain(args.command, f"warning: {text}")
        try:
            return args.run(args)
        except BrokenPipeError:  # as after `| head`; Python would meet it again on leaving
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except files.FAILURES as error:
            files.complain(args.command, error)
    return 1


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(
        prog="torch-chexp",
        description="Without a command, compares each back end with plain torch.",
    )
    parser.set_defaults(run=self_check.run)
    commands = parser.add_subparsers(title="commands", dest="command")
    for name, module in (_ON_FILES | {"compile": compile, "report": report}).items():
        summary = module.__doc__ and module.__doc__.partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(arguments)
    try:
        kernels.wish()
    except ValueError as error:
        parser.error(str(error).removeprefix("torch_chexp: "))
    try:
        return _run_on_files(args) if args.command in _ON_FILES else args.run(args)
    except KeyboardInterrupt:
        return 130
