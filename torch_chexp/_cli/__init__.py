"""The command `torch-chexp`, which is also `python -m torch_chexp`."""

import argparse
from collections.abc import Sequence

from .._runtime.gpu import kernels
from . import compile, report, self_check


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="torch-chexp",
        description="Without a command, compares each back end with plain torch.",
    )
    parser.set_defaults(run=self_check.run)
    commands = parser.add_subparsers(title="commands")
    for name, module in ("compile", compile), ("report", report):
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
        return args.run(args)
    except KeyboardInterrupt:
        return 130
