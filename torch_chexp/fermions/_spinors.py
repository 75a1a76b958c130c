"""Turns a caller's spinors into an operator's, and back.

Operators take [*batch, source, *sites, spin, colour], with the batch of the links. The sources are
the caller's batch axes along which the links are broadcast.
"""

import math
from typing import Any

from torch import Tensor

from .._runtime import checks
from ..lattice._fields import Lattice
from ..lattice._fields.split import WHOLE, Split, distributed


def require_spins(lattice: Lattice) -> None:
    if lattice.d == 3:
        raise checks.DomainError(
            f"{lattice.function}: the field has d = 3; pass one in four dimensions or in two"
        )


def recognisable(psi: Any) -> Any:
    """With as many axes after its sites as links have, for the ranks to compare their calls."""
    return psi.unsqueeze(psi.ndim) if distributed(psi) else psi


class Spinors:
    """The argument `name` of a call on `links`, which are whole and have `trailing` axes."""

    def __init__(
        self, function: str, name: str, psi: Any, lattice: Lattice, links: Tensor, trailing: Any
    ) -> None:
        d, self._function = lattice.d, function
        x = checks.complex_tensor(f"{function}: {name}", psi)
        checks.same_device(function, links, x)
        wanted, batch = (*lattice.extents, d, lattice.n), tuple(x.shape[: -2 - d])
        if (
            x.ndim < d + 2
            or any(a != b for a, b in zip(x.shape[-2 - d :], wanted))
            or any(a != b and a != 1 and b != 1 for a, b in zip(batch[::-1], lattice.batch[::-1]))
        ):
            raise checks.DomainError(
                f"{function}: {name} has shape {tuple(x.shape)}; pass a spinor of shape (*batch, "
                f"*sites, spin, colour) that ends in {wanted}, with a batch that broadcasts "
                f"against that of the links, {lattice.batch}"
            )
        self.dtype = checks.promoted(lattice.dtype, psi.dtype)
        self.working = checks.promoted(links.dtype, x.dtype)
        self.split, self._d = WHOLE, d
        self.shape = (*_broadcast(batch, lattice.batch), *wanted)
        if distributed(links, x):
            fields = (links, trailing), (x, self._trailing())
            spread = [(whole, axes) for y, axes in fields for whole in distributed(y)]
            self.split = Split(function, spread, self.shape[:-2], d)
        self._given = x

    def _trailing(self) -> tuple[int, int]:
        return self._d + 2, 2

    def beside(self, U: Tensor) -> Tensor:
        """This rank's block for an operator, whose links are U. Call this before the others."""
        d, block = self._d, self.split.part(self._given, self._trailing())
        self._links_batch = own = tuple(U.shape[: -3 - d])
        self._batch = batch = _broadcast(tuple(block.shape[: -2 - d]), own)
        own = (1,) * (len(batch) - len(own)) + own
        self._shared = [k for k in range(len(batch)) if own[k] == 1 and batch[k] != 1]
        return self._for_operator(block)

    def _last_axes(self) -> list[int]:
        return list(range(len(self._batch) - len(self._shared), len(self._batch)))

    def _for_operator(self, block: Tensor) -> Tensor:
        own = block.shape[-2 - self._d :]
        x = block if block.dtype == self.working else block.to(self.working)
        if x.ndim != len(self._batch) + len(own) or tuple(x.shape) != (*self._batch, *own):
            x = x.expand(*self._batch, *own)
        if self._shared != self._last_axes():
            x = x.movedim(self._shared, self._last_axes())
        return x.reshape(
            *self._links_batch, math.prod([self._batch[k] for k in self._shared]), *own
        )

    def another(self, name: str, psi: Any) -> Tensor:
        """A spinor with the shape of the result, for the operator."""
        x = checks.complex_tensor(f"{self._function}: {name}", psi)
        checks.same_device(self._function, self._given, x)
        if tuple(x.shape) != self.shape:
            raise checks.DomainError(
                f"{self._function}: {name} has shape {tuple(x.shape)}; it must have that of the "
                f"solution, {self.shape}"
            )
        return self._for_operator(self.split.part(x, self._trailing()))

    def _for_caller(self, x: Tensor) -> Tensor:
        batch, shared = self._batch, self._shared
        order = [k for k in range(len(batch)) if k not in shared] + shared
        x = x.reshape((*[batch[k] for k in order], *x.shape[len(self._links_batch) + 1 :]))
        return (
            x if shared == self._last_axes() else x.movedim(self._last_axes(), shared).contiguous()
        )

    def result(self, x: Tensor, *, narrowed: bool = True) -> Tensor:
        x = self._for_caller(x)
        return self.split.joined(
            checks.narrowed(x, self.dtype) if narrowed else x, self._trailing()
        )

    def by_source(self, x: Tensor) -> Tensor:
        """A result with one number for each source."""
        return self.split.joined(self._for_caller(x), (0, None))


def _broadcast(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...]:
    length = max(len(a), len(b))
    pairs = zip((1,) * (length - len(a)) + a, (1,) * (length - len(b)) + b)
    return tuple([y if x == 1 else x for x, y in pairs])
