"""Lets torch.fx and torch.jit.trace record the public functions, and pickles name them."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, get_args

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling
from torch.fx import Proxy

from ..distributed.indices import locate
from ..lists import without_numpy
from ..torch_internals import is_tracing

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _without_tracer_warnings(function: Callable[..., Any], args: Any, options: Any) -> Any:
    """A trace would warn of every check on a shape."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torch.jit.TracerWarning)
        return function(*args, **options)


def traceable_method(method: _Function) -> _Function:
    """For torch.jit.trace alone, since FX cannot hold an object that computes as it is built."""

    def wrapper(*args: Any, **options: Any) -> Any:
        if not is_dynamo_compiling() and is_tracing():
            return _without_tracer_warnings(method, args, options)
        return method(*args, **options)

    wrapper.__code__ = wrapper.__code__.replace(co_name=method.__name__)
    return functools.wraps(method)(wrapper)  # type: ignore[return-value]


def traceable(function: _Function) -> _Function:
    """FX records the call as one node, since a proxy has no shape to check.

    This is also where an error's index of a matrix becomes that in the whole of a DTensor.
    """
    returns: Any = function.__annotations__["return"]
    results = len(get_args(returns)) if getattr(returns, "__origin__", None) is tuple else 0
    named = getattr(returns, "n_fields", 0)  # of a type in torch.return_types

    def wrapper(*args: Any, **options: Any) -> Any:
        if is_dynamo_compiling():
            return function(*args, **options)
        for x in (*args, *options.values()) if options else args:
            if type(x) is not Tensor and isinstance(x, Proxy):
                keywords = {name: without_numpy(value) for name, value in options.items()}
                given = without_numpy(args), keywords
                node: Any = x.tracer.create_proxy("call_function", wrapper, *given)
                if named:
                    return returns([node[k] for k in range(named)])
                return tuple(node[k] for k in range(results)) if results else node
        if is_tracing():
            return _without_tracer_warnings(function, args, options)
        try:
            return function(*args, **options) if options else function(*args)
        except RuntimeError as error:
            locate(error, (*args, *options.values()))
            raise

    # The compiler keeps a limited number of graphs for each code object.
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)
    return functools.wraps(function)(wrapper)  # type: ignore[return-value]


def publish(package: str, names: Iterable[str]) -> None:
    """Makes `package` the home of these functions and classes, which is what pickles store."""
    for name in names:
        if callable(member := getattr(sys.modules[package], name)):
            member.__module__ = package
