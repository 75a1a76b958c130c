"""Reads the text that declares an operator, from which its checks and its allocation follow.

    stout(Matrix U, Matrix C) -> (Matrix link, Real log_det)

That is torch's schema, with a kind in place of each `Tensor` and a name for each result. Tensors
come first, and all begin with the same batch axes.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import NATIVE_DTYPES, misfit


class Kind(NamedTuple):
    """What a tensor holds. It is on the device of the first argument."""

    shape: Callable[..., Sequence[int]] | None = None  # from all arguments, if not the first's
    dtype: Callable[[torch.dtype], torch.dtype] | None = None  # likewise


REAL = torch.dtype.to_real
ANY_DTYPE: Any = lambda _: None  # noqa: E731
KINDS = {
    "Tensor": Kind(),  # an operand of this kind is not checked
    "Matrix": Kind(),
    "Vector": Kind(lambda A, *_: A.shape[:-1]),
    "Number": Kind(lambda A, *_: A.shape[:-2]),
    "RealVector": Kind(lambda A, *_: A.shape[:-1], REAL),
    "Real": Kind(lambda A, *_: A.shape[:-2], REAL),
    "RealFactor": Kind(lambda A, *_: (*A.shape[:-2], 1, 1), REAL),
    "Integer": Kind(lambda A, *_: A.shape[:-2], lambda _: torch.int64),
}


def like_first(x: Tensor, *_: Any) -> Tensor:
    """An uninitialised contiguous tensor of the first argument's shape."""
    return x.new_empty(*x.shape) if x.ndim else x.new_empty(())


def split(text: str) -> tuple[str, list[list[str]], list[list[str]]]:
    """The name, and the [type, name] of each parameter and of each result."""
    name, *lists = re.split(r"\(|\) -> \(?", text.removesuffix(")"), maxsplit=2)
    parameters, results = ([x.split() for x in each.split(",")] for each in lists)
    return name, parameters, results


class Declaration:
    def __init__(
        self, text: str, own_kinds: Mapping[str, Kind], own_axes: Any, allocate: Any
    ) -> None:
        kinds, self.own_axes = KINDS | dict(own_kinds), own_axes
        self.name, parameters, results = split(text)
        self.types, self.parameters = zip(*parameters)
        self.results = tuple(name for _, name in results)
        self.tensors = sum(x in kinds for x in self.types)
        operands = list(enumerate(self.types[: self.tensors]))
        self._checked = [(k, *kinds[x]) for k, x in operands[1:] if x != "Tensor"]
        self._begins_with_matrices = self.types[0] != "Tensor"
        self._made = [kinds[x] for x, _ in results]
        self.allocate = allocate or (lambda *args: self._results(args, checks=False))
        self._own_allocation = allocate
        # The shapes on a lattice take longer to work out than to look up.
        self.prepare = self._remembered if callable(own_axes) else self._results
        self._known: dict[object, list[tuple[Any, dict[str, Any]]]] = {}
        arguments = ", ".join(f"{'Tensor' if x in kinds else x} {name}" for x, name in parameters)
        returns = f"({', '.join(['Tensor'] * len(results))})" if len(results) > 1 else "Tensor"
        self.signature = f"({arguments}) -> {returns}"  # the schema after the name

    def _results(self, args: tuple[Any, ...], checks: bool = True, allocates: bool = True) -> Any:
        """The uninitialised result, or a tuple of them. The checks guard the kernels' memory."""
        first, results = args[0], []
        shape, dtype = first.shape, first.dtype
        is_square = checks and len(shape) > 1 and shape[-1] == shape[-2] and dtype in NATIVE_DTYPES
        if not is_square and checks and self._begins_with_matrices:
            raise misfit(self.name)
        for k, shape_of, dtype_of in self._checked if checks else ():
            x = args[k]
            if (
                x.shape != (shape_of(*args) if shape_of else shape)
                or x.dtype != ((dtype_of(dtype) or x.dtype) if dtype_of else dtype)
                or x.device != first.device
            ):
                raise misfit(self.name)
        if self._own_allocation or not allocates:
            return allocates and self._own_allocation(*args)
        for shape_of, dtype_of in self._made:
            sizes = (shape_of(*args) if shape_of else shape) or ((),)  # faster read one by one
            if dtype_of:
                results.append(first.new_empty(*sizes, dtype=dtype_of(dtype)))
            else:
                results.append(first.new_empty(*sizes))
        return results[0] if len(results) == 1 else tuple(results)

    def check(self, args: tuple[Any, ...]) -> None:
        self._results(args, allocates=False)

    def _remembered(self, args: tuple[Any, ...]) -> Any:
        key = args[self.tensors :]
        results: list[Tensor] = []
        for x in args[: self.tensors]:
            key += x.shape, x.dtype, x.device
        if (known := self._known.get(key)) is None:
            if len(self._known) >= 256:
                self._known.clear()
            found = self._results(args)
            results = found if len(self.results) > 1 else [found]
            dtypes = [{} if x.dtype == args[0].dtype else {"dtype": x.dtype} for x in results]
            self._known[key] = [(tuple(x.shape) or ((),), y) for x, y in zip(results, dtypes)]
            return found
        for sizes, options in known:
            results.append(args[0].new_empty(*sizes, **options))
        return results[0] if len(results) == 1 else tuple(results)
