"""The layout of a gauge field: U[*batch, x_0, ..., x_{d-1}, mu, N, N], or mu before the sites."""

import itertools
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from . import _checks
from ._operators import constant_for


class Field:
    """A checked field. `links` keeps the caller's layout, in the working precision."""

    def __init__(self, function: str, U: Tensor, link_dim: int) -> None:
        self.function = function
        self.links = _checks.complex_matrices(function, U)
        self.dtype = U.dtype
        _checks.count(function, "link_dim", link_dim, least=None)
        self.link_dim = link_dim - U.ndim if link_dim >= 0 else link_dim
        self.d = int(U.shape[self.link_dim]) if -U.ndim <= self.link_dim <= -3 else 0
        self.batch_axes = U.ndim - 3 - self.d
        if not 2 <= self.d <= 4 or self.batch_axes < 0 or self.link_dim not in (-3, -3 - self.d):
            raise _checks.DomainError(
                f"{function}: shape {tuple(U.shape)} does not fit link_dim={link_dim}; the "
                "expected layout is [*batch, x_0, ..., x_{d-1}, mu, N, N] with link_dim=-3, or "
                "[*batch, mu, x_0, ..., x_{d-1}, N, N] with link_dim at mu, where mu has length "
                "d = 2, 3 or 4"
            )
        self.n = U.shape[-1]
        self.batch = tuple(U.shape[: self.batch_axes])
        self.extents = tuple(self.canonical(U).shape[self.batch_axes : -3])
        if self.n == 0 or any(extent == 0 for extent in self.extents):
            raise _checks.DomainError(
                f"{function}: shape {tuple(U.shape)} has no links; extents and N must be at least 1"
            )
        self.real_dtype = torch.float64 if U.dtype == torch.complex128 else torch.float32

    def canonical(self, U: Tensor) -> Tensor:
        return U.movedim(self.link_dim, -3)

    def direction(self, U: Tensor, mu: int) -> Tensor:
        # With a negative axis, DTensor gives the gradient of select the wrong sharding.
        return U.select(self.links.ndim + self.link_dim, mu)

    def result(self, U: Tensor) -> Tensor:
        return _checks.narrowed(U, self.dtype)

    def real(self, name: str, value: Any) -> Tensor:
        """A real parameter as a tensor that can meet the links."""
        options: dict[str, Any] = {"dtype": self.real_dtype, "device": self.links.device}
        is_number = isinstance(value, (Real, torch.SymFloat))
        if is_number:
            return constant_for(self.links, torch.ones((), **options) * value)
        if isinstance(value, (list, tuple)):
            value = torch.tensor(value, **options)
        if not isinstance(value, Tensor) or value.is_complex():
            raise TypeError(f"{self.function}: {name} must be real; pass a float or a real tensor")
        return constant_for(self.links, value.to(**options))

    def number(self, name: str, value: Any) -> Tensor:
        """One real number, or one for each batch entry."""
        tensor = self.real(name, value)
        if not fits(tensor.shape, self.batch) and tensor.shape != (1,):
            raise _checks.DomainError(
                f"{self.function}: {name} has shape {tuple(tensor.shape)}; pass a number, or one "
                f"for each batch entry, of shape {self.batch}"
            )
        return tensor.reshape(()) if tensor.shape == (1,) else tensor


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether `shape` broadcasts to `target`."""
    pairs = zip(reversed(shape), reversed(target))
    return len(shape) <= len(target) and all(a == 1 or a == b for a, b in pairs)


def shifted(links: Tensor, mu: int, d: int, step: int = 1) -> Tensor:
    """links(x + step mu), for the links [*batch, *sites, N, N] of one direction."""
    axis = links.ndim - 2 - d + mu
    extent = links.shape[axis]
    cut = step % extent
    return torch.cat([links.narrow(axis, cut, extent - cut), links.narrow(axis, 0, cut)], axis)


def site_sum(values: Tensor, d: int) -> Tensor:
    """The sum over the last d axes, accumulated in double precision where the device has it."""
    wide = values.dtype if values.device.type == "mps" else torch.float64
    return values.sum(tuple(range(-d, 0)), dtype=wide)


class Checkerboard:
    """The sites of one parity in tensors [*batch, *sites, a, b], for even extents.

    The lattice is cut into cells of 2^d sites. Half of a cell's corners have the parity.
    """

    def __init__(self, field: Field, parity: int) -> None:
        d, first = field.d, field.batch_axes
        parities = [sum(corner) % 2 for corner in itertools.product((0, 1), repeat=d)]
        self._order = [k for p in (parity, 1 - parity) for k in range(2**d) if parities[k] == p]
        self._first, self._field = first, field
        self._cells = [extent // 2 for extent in field.extents]
        self._corner_axes = [first + 2 * mu + 1 for mu in range(d)]
        self._gathered_axes = list(range(first, first + d))

    def _half(self, x: Tensor, which: int) -> Tensor:
        split = [size for cells in self._cells for size in (cells, 2)]
        x = x.reshape(*self._field.batch, *split, *x.shape[-2:])
        x = x.movedim(self._corner_axes, self._gathered_axes)
        corners = x.flatten(self._first, self._gathered_axes[-1]).unbind(self._first)
        # Every corner is stacked, as DTensor cannot make the gradient of an unused one.
        ordered, half = (
            torch.stack([corners[k] for k in self._order], self._first),
            len(corners) // 2,
        )
        return ordered.narrow(self._first, which * half, half)

    def take(self, x: Tensor) -> Tensor:
        """[*batch, corner, *cells, a, b]"""
        return self._half(x, 0)

    def put(self, x: Tensor, values: Tensor) -> Tensor:
        """`x` with `values` in place of `take(x)`."""
        ordered = values.unbind(self._first) + self._half(x, 1).unbind(self._first)
        corners = [ordered[self._order.index(k)] for k in range(len(ordered))]
        joined = torch.stack(corners, self._first).unflatten(self._first, (2,) * self._field.d)
        return joined.movedim(self._gathered_axes, self._corner_axes).reshape(x.shape)
