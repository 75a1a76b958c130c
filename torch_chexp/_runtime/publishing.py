"""Pickles name the module of a function or class. This keeps those names public and stable."""

import sys
from collections.abc import Iterable


def publish(package: str, names: Iterable[str]) -> None:
    """Makes `package` the home of its functions and classes with these names."""
    for name in names:
        if callable(member := getattr(sys.modules[package], name)):
            member.__module__ = package
