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

    shape: Callable[..., Sequence[int]]  # from all arguments
    dtype: Callable[[torch.dtype], torch.dtype] | None = None  # if not that of the first


REAL = torch.dtype.to_real
ANY_DTYPE: Any = lambda _: None  # noqa: E731
KINDS = {
    "Tensor": Kind(lambda x, *_: x.shape),  # an operand of this kind is not checked
    "Matrix": Kind(lambda A, *_: A.shape),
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


def _allocator(kind: Kind) -> Callable[..., Tensor]:
    shape, dtype = kind
    if kind is KINDS["Matrix"]:
        return lambda A, *_: A.new_empty(*A.shape)  # torch reads separate sizes faster
    if dtype is None:
        return lambda *args: args[0].new_empty(shape(*args))
    return lambda *args: args[0].new_empty(shape(*args), dtype=dtype(args[0].dtype))


def split(text: str) -> tuple[str, list[list[str]], list[list[str]]]:
    """The name, and the [type, name] of each parameter and of each result."""
    name, *lists = re.split(r"\(|\) -> \(?", text.removesuffix(")"), maxsplit=2)
    parameters, results = ([x.split() for x in each.split(",")] for each in lists)
    return name, parameters, results


class Declaration:
    def __init__(self, text: str, own_kinds: Mapping[str, Kind]) -> None:
        kinds = KINDS | dict(own_kinds)
        self.name, parameters, results = split(text)
        self.types, self.parameters = zip(*parameters)
        self.results = tuple(name for _, name in results)
        self.tensors = sum(x in kinds for x in self.types)
        operands = list(enumerate(self.types[: self.tensors]))
        self._checked = [(k, *kinds[x]) for k, x in operands[1:] if x != "Tensor"]
        self._begins_with_matrices = self.types[0] != "Tensor"
        self.allocators = [_allocator(kinds[x]) for x, _ in results]
        arguments = ", ".join(f"{'Tensor' if x in kinds else x} {name}" for x, name in parameters)
        returns = f"({', '.join(['Tensor'] * len(results))})" if len(results) > 1 else "Tensor"
        self.signature = f"({arguments}) -> {returns}"  # the schema after the name

    def check(self, args: tuple[Any, ...]) -> None:
        """Guards the kernels' memory when an operator is called directly, or by a stored program."""
        shape, dtype = args[0].shape, args[0].dtype
        is_square = len(shape) > 1 and shape[-1] == shape[-2] and dtype in NATIVE_DTYPES
        if self._begins_with_matrices and not is_square:
            raise misfit(self.name)
        for k, shape_of, dtype_of in self._checked:
            x = args[k]
            if (
                x.shape != shape_of(*args)
                or x.dtype != ((dtype_of(dtype) or x.dtype) if dtype_of else dtype)
                or x.device != args[0].device
            ):
                raise misfit(self.name)

    def allocate(self, *args: Any) -> Any:
        """The uninitialised result, or a tuple of them."""
        if len(self.allocators) == 1:
            return self.allocators[0](*args)
        return tuple([allocate(*args) for allocate in self.allocators])
