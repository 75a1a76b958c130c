"""Pickles name the module of a function or class. This keeps those names public and stable."""

import sys
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

from . import torch_internals as internals


def publish(package: str, names: Iterable[str]) -> None:
    """Makes `package` the home of its functions and classes with these names."""
    for name in names:
        if callable(member := getattr(sys.modules[package], name)):
            member.__module__ = package


def keep_former_module(path: str, *members: Callable[..., Any]) -> None:
    """Lets pickles find `members` in the module `path`, which no longer exists."""
    module = sys.modules[path] = ModuleType(path, "Serves pickles of earlier releases.")
    for member in members:
        setattr(module, member.__name__, member)
        # The restricted torch.load goes by the present names of what the user has allowed.
        internals.renamed_globals[path, member.__name__] = member.__module__, member.__name__
