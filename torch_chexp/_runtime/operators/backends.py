"""Computes an operator, by native kernels or on the portable path. Nothing else chooses."""

import cmath
import functools
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .. import checks, native
from ..distributed.indices import Index
from .declaration import Declaration

# (the index of a finite matrix whose result is NaN, *arguments) -> the error to raise
Refusal = Callable[..., Exception]
_NOTHING = (None,)  # the operand at the place -1


def launch(kernel: str, own_axes: int = 2, /, **named: Any) -> None:
    """Runs a kernel, with operands and options by the names that its C++ gives them."""
    native.run(kernel, *native.in_order(kernel, named), own_axes)


def launch_on_cpu(kernel: str, /, **named: Any) -> None:
    """For a portable path that torch's operations cannot provide."""
    native.run_on_cpu(kernel, *native.in_order(kernel, named), 2, ())


def _taking(places: list[int]) -> Callable[[tuple[Any, ...]], tuple[Any, ...]]:
    return itemgetter(*places) if len(places) > 1 else itemgetter(slice(places[0], places[0] + 1))


class Launches:
    """fill(*arguments, *results) computes the operator with these kernels.

    Name also a kernel that has filled a cache which they read, since on a GPU any one may fail.
    Autocast stays on, so it must not multiply real matrices in torch. Their dtype and N are those
    of the first argument, or of like(*arguments, *results).
    """

    def __init__(
        self, fill: Callable[..., None], *kernels: str, like: Callable[..., Tensor] | None = None
    ) -> None:
        self.fill, self.kernels, self.like = fill, kernels, like


def chosen(like: Tensor, kernels: Launches, portable: Callable[..., None]) -> Callable[..., None]:
    """For the inner loop of an operator, in which either writes into that loop's own buffers."""
    return kernels.fill if native.supports(like, *kernels.kernels) else portable


class Launch:
    """One launch computes the operator.

    A keyword gives an operand or option of the kernel the argument or result of that name, or an
    option a constant. Names that agree but for case, or for an output's prefix, need no keyword,
    unless that is None to leave the operand out.
    """

    def __init__(self, kernel: str, /, *also_needed: str, **bindings: str | bool | None) -> None:
        # In this order a GPU that refuses the kernel which fills a cache does not compile its user.
        self.kernels, self._bindings = (*also_needed, kernel), bindings

    def bound_to(self, declaration: Declaration) -> Callable[..., None]:
        """The function `fill`, which has looked up all names."""
        kernel, names = self.kernels[-1], (*declaration.parameters, *declaration.results)
        assert len(set(names)) == len(names), f"{declaration.name} repeats a name"
        inputs, outputs, option_names = native.PARAMETERS[kernel]
        given: dict[str, Any] = {x.lower(): x for x in declaration.parameters}
        given |= {f"out_{x.lower()}": x for x in declaration.results} | self._bindings
        constants = {x: y for x, y in self._bindings.items() if not isinstance(y, str)}
        native.in_order(kernel, dict.fromkeys(self._bindings))  # refuses unknown names
        fixed = native.in_order(kernel, constants)[2]
        place = {x: names.index(y) for x, y in given.items() if x not in constants}
        flags = [(place[x], bit) for bit, x in enumerate(option_names) if x in place]
        read, written = (_taking([place.get(x, -1) for x in xs]) for xs in (inputs, outputs))
        own_axes, kinds = declaration.own_axes, declaration.types[: declaration.tensors]
        read_by_entry = [k for k, kind in enumerate(kinds) if kind not in ("Matrix", "Cache")]

        def fill(*args: Any) -> None:
            values, options = args + _NOTHING, fixed
            for k in read_by_entry:
                if (x := native.resolved(args[k])) is not args[k]:
                    values = (*values[:k], x, *values[k + 1 :])
            for k, bit in flags:
                options |= args[k] << bit
            native.run(kernel, read(values), written(values), options, own_axes)

        return fill


class synchronising(functools.partial[Any]):
    """Marks a portable path that synchronises with the host."""


def in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(x: Tensor, *args: Any) -> Any:
        device = "cpu" if x.is_cpu or x.is_meta else x.device.type
        if not (torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled(device)):
            return function(x, *args)
        with torch.autocast("cpu", enabled=False), torch.autocast(device, enabled=False):
            return function(x, *args)

    return call


def first_failure(given: Tensor, result: Tensor) -> Index | None:
    """The index of the first finite matrix whose result has been filled with NaN."""
    corner = result.as_strided(result.shape[:-2], result.stride()[:-2])
    if not cmath.isnan(corner.sum().item()):
        return None
    failures = (corner.real.isnan() & checks.finite(given)[..., 0, 0]).nonzero()
    return Index(failures[0].tolist(), corner.shape) if len(failures) else None


def without_kernels(declaration: Declaration, function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that makes its own results, on any device."""
    function = in_full_precision(function)

    def compute(*args: Any) -> Any:
        declaration.check(args)
        return function(*args)

    return compute


def with_kernels(
    declaration: Declaration,
    kernels: Launch | Launches,
    portable: Callable[..., Any],
    refusal: Refusal | None,
    takes_empty: bool,
) -> Callable[..., Any]:
    """Unless it `takes_empty` arguments, their results are zeros.

    A caller that gives the results to write `into` must have checked them and the arguments.
    """
    fill = kernels.bound_to(declaration) if isinstance(kernels, Launch) else kernels.fill
    names, portable, prepare = kernels.kernels, in_full_precision(portable), declaration.prepare
    is_single = len(declaration.results) == 1
    like = kernels.like if isinstance(kernels, Launches) else None
    checked = declaration.parameters.index("check") if refusal else 0

    def compute(*args: Any, into: Any = None) -> Any:
        first, result = args[0], prepare(args) if into is None else into
        results = (result,) if is_single else result
        if not (takes_empty or first.numel()):
            for x in results:
                x.zero_()
            return result
        if native.supports(like(*args, *results) if like else first, *names):
            fill(*args + results)
        else:
            values = portable(*args)
            for x, value in zip(results, (values,) if is_single else values):
                x.copy_(value)
        if refusal and args[checked] and (index := first_failure(first, results[-1])) is not None:
            raise refusal(index, *args)
        return result

    return compute
