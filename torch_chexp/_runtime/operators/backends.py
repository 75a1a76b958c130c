"""Computes an operator, by native kernels or on the portable path. Nothing else chooses."""

import contextlib
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .. import checks, native
from ..distributed.indices import Index
from .declaration import Declaration

# (the index of a finite matrix whose result is NaN, *arguments) -> the error to raise
Refusal = Callable[..., Exception]


def launch(kernel: str, own_axes: int = 2, /, **named: Any) -> None:
    """Runs a kernel, with operands and options by the names that its C++ gives them."""
    inputs, outputs, options = native.in_order(kernel, named)
    native.run(kernel, inputs, outputs, options=options, own_axes=own_axes)


def launch_on_cpu(kernel: str, /, **named: Any) -> None:
    """For a portable path that torch's operations cannot provide."""
    native.run_on_cpu(kernel, *native.in_order(kernel, named))


class Launches:
    """fill(*arguments, *results) computes the operator with these kernels.

    Name also a kernel that has filled a cache which they read, since on a GPU any one may fail.
    """

    def __init__(self, fill: Callable[..., None], *kernels: str) -> None:
        self.fill, self.kernels = fill, kernels


class Launch:
    """One launch computes the operator.

    A keyword gives an operand or option of the kernel the argument or result of that name, or an
    option a constant. Names that agree but for case, or for an output's prefix, need no keyword,
    unless that is None to leave the operand out.
    """

    def __init__(self, kernel: str, /, *also_needed: str, **bindings: str | bool | None) -> None:
        self.kernels, self._bindings = (kernel, *also_needed), bindings

    def bound_to(self, declaration: Declaration, own_axes: int) -> Callable[..., None]:
        """The function `fill`, which has looked up all names."""
        kernel, names = self.kernels[0], (*declaration.parameters, *declaration.results)
        assert len(set(names)) == len(names), f"{declaration.name} repeats a name"
        inputs, outputs, option_names = native.PARAMETERS[kernel]
        given: dict[str, Any] = {x.lower(): x for x in declaration.parameters}
        given |= {f"out_{x.lower()}": x for x in declaration.results} | self._bindings
        constants = {x: y for x, y in self._bindings.items() if not isinstance(y, str)}
        native.in_order(kernel, dict.fromkeys(self._bindings))  # refuses unknown names
        fixed = native.in_order(kernel, constants)[2]
        place = {x: names.index(y) for x, y in given.items() if x not in constants}
        flags = [(place[x], bit) for bit, x in enumerate(option_names) if x in place]
        operands = itemgetter(*(place.get(x, -1) for x in (*inputs, *outputs)))
        count, kinds = len(inputs), declaration.types[: declaration.tensors]
        read_by_entry = [k for k, kind in enumerate(kinds) if kind != "Matrix"]

        def fill(*args: Any) -> None:
            values, options = [*args, None], fixed
            for k in read_by_entry:
                values[k] = native.resolved(values[k])
            for k, bit in flags:
                options |= values[k] << bit
            found = operands(values)
            native.run(kernel, found[:count], found[count:], options=options, own_axes=own_axes)

        return fill


@contextlib.contextmanager
def _autocast_off(device: str) -> Iterator[None]:
    with torch.autocast("cpu", enabled=False), torch.autocast(device, enabled=False):
        yield


def _in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(x: Tensor, *args: Any) -> Any:
        device = "cpu" if x.is_cpu or x.is_meta else x.device.type
        if not (torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled(device)):
            return function(x, *args)
        with _autocast_off(device):
            return function(x, *args)

    return call


def _first_failure(given: Tensor, result: Tensor) -> Index | None:
    """The index of the first finite matrix whose result has been filled with NaN."""
    corner = result[..., 0, 0].real
    if not corner.sum().isnan():
        return None
    failures = (corner.isnan() & checks.finite(given)[..., 0, 0]).nonzero()
    return Index(failures[0].tolist(), corner.shape) if len(failures) else None


def without_kernels(declaration: Declaration, function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that makes its own results, on any device."""
    function = _in_full_precision(function)

    def compute(*args: Any) -> Any:
        declaration.check(args)
        return function(*args)

    return compute


def with_kernels(
    declaration: Declaration,
    kernels: Launch | Launches,
    portable: Callable[..., Any],
    allocate: Callable[..., Any],
    *,
    own_axes: int,
    refusal: Refusal | None,
    takes_empty: bool,
) -> Callable[..., Any]:
    """Unless it `takes_empty` arguments, their results are zeros."""
    if isinstance(kernels, Launch):
        fill = kernels.bound_to(declaration, own_axes)
    else:
        fill = _in_full_precision(kernels.fill)
    names, portable, check = kernels.kernels, _in_full_precision(portable), declaration.check
    is_single = len(declaration.results) == 1
    checked = declaration.parameters.index("check") if refusal else 0

    def compute(*args: Any) -> Any:
        check(args)
        first, result = args[0], allocate(*args)
        results = (result,) if is_single else result
        if not (takes_empty or first.numel()):
            for x in results:
                x.zero_()
            return result
        if native.supports(first, *names):
            fill(*args, *results)
        else:
            values = portable(*args)
            for x, value in zip(results, (values,) if is_single else values):
                x.copy_(value)
        if refusal and args[checked] and (index := _first_failure(first, results[-1])) is not None:
            raise refusal(index, *args)
        return result

    return compute
