"""The rotation g of a gauge field U[system, *sites, mu, N, N], on its way to a minimum.

With V = gauge_transform(U, g), the linear gauge minimises the sum of N - Re tr V, and the
logarithmic one that of |log V|^2 / 2. In both the gradient is the divergence Delta. Elements of the
algebra are held as their components, in pairs that are complex numbers [system, *sites, pair],
which halves the Fourier transforms. An odd number of components ends in a zero.
"""

from typing import Any, Protocol

import torch
from torch import Tensor

from ..._functions.logarithm import logm_su
from ..._runtime import checks
from ..._runtime.native import Sites
from ...su import to_matrix, to_vector
from ...su._update import move
from .._fields import Field, Halos, Kind
from .._fields.scratch import copy_field, scratch_field
from .._paths.transport import rotated_links
from .._stencil import Expression, Stencil, formula, step


class Rotation(Protocol):
    search: Tensor  # the direction X of the next step, which the caller writes

    def __init__(self, U: Field, start: Tensor) -> None: ...

    def trial(self, length: Tensor) -> tuple[Tensor, Tensor]:
        """At exp(length X) g: Delta, and each site's terms of the functional, |Delta|^2 and
        <Delta, X>. `length` broadcasts to the sites. Both are valid until the next trial."""

    def accept(self) -> None:
        """Makes the last trial the new g."""

    def matrices(self) -> Tensor:
        """g, with one channel."""


class Fused:
    """The linear gauge in two launches, on fields that stay in the kernels' layout."""

    def __init__(self, U: Field, start: Tensor) -> None:
        self._halos = halos = Halos(U.layout.split, [(1, 1)] * U.d)
        self._stencil = stencil = Stencil.around(U, halos)
        self._links = stencil.links
        if not halos.split:
            copy_field(U, links := stencil.scratch())
            self._links = links
        like = stencil.links.one_channel(0).sites_first
        self._current, self._moved = (
            scratch_field(like, U.d, like.dtype, Sites.ALL, as_view=bool(halos.split)) for _ in "gh"
        )
        copy_field(U.like(start), halos.view_inside(self._current))
        pairs = [stencil.real_by_site(U.n**2 // 2, 2).zero_() for _ in "XD"]
        self.search, self._divergence = (self._inside(torch.view_as_complex(x)) for x in pairs)
        self._components = [x.flatten(-2)[..., : U.n**2 - 1] for x in pairs]
        self._terms, self._lengths = stencil.real_by_site(3), stencil.real_by_site().zero_()
        self._start = U.like(start)

    def _inside(self, x: Tensor) -> Tensor:
        return self._stencil.inside(x.movedim(-1, 0)).movedim(0, -1)

    def trial(self, length: Tensor) -> tuple[Tensor, Tensor]:
        stencil, (search, divergence) = self._stencil, self._components
        if self._halos.split:
            stencil.inside(self._lengths).copy_(length)
        lengths = self._lengths if self._halos.split else length.expand(stencil.shape)
        moved = self._moved
        stencil.run(
            "gauge_step", links=self._current, search=search, length=lengths, out_rotation=moved
        )
        stencil.needs_halos(moved)
        operands: dict[str, Any] = {"links": self._links, "rotation": moved, "search": search}
        stencil.run(
            "gauge_divergence", **operands, out_divergence=divergence, out_terms=self._terms
        )
        return self._divergence, self._inside(self._terms)

    def accept(self) -> None:
        self._current, self._moved = self._moved, self._current

    def matrices(self) -> Tensor:
        copy_field(self._halos.view_inside(self._current), result := self._start.new())
        return result.tensor


@formula("divergence(Channels A) -> Matrices", channels=lambda _: 1)
def _divergence(A: list[Expression]) -> Expression:
    return Expression.sum(x - x.at(step(mu, -1)) for mu, x in enumerate(A))


class Composed:
    """The linear gauge by other operators."""

    def __init__(self, U: Field, start: Tensor) -> None:
        self._links, self._current, self._moved = U, start, start
        self.search = U.tensor.new_zeros(*start.shape[:-3], U.n**2 // 2)

    def _potential(self, V: Tensor) -> tuple[Tensor, Tensor]:
        """A, up to what a projection removes, and the terms of the functional."""
        return V, (1 - V.diagonal(0, -2, -1).real).sum((-2, -1))

    def trial(self, length: Tensor) -> tuple[Tensor, Tensor]:
        U, g, length = self._links, self._current, length[..., None]
        search = torch.view_as_real(self.search).flatten(-2)[..., : U.n**2 - 1]
        moved = move(g, to_matrix(length * search).unsqueeze(-3))
        self._moved = g.where(length[..., None, None] == 0, moved)
        V = rotated_links(U, U.like(self._moved, Kind.MATRICES))
        A, functional = self._potential(V.tensor)
        divergence = to_vector(_divergence(U.like(A, Kind.MATRICES)).channel(0))
        products = [(divergence * x).sum(-1) / 2 for x in (divergence, search)]
        pairs = torch.nn.functional.pad(divergence, (0, 1 - U.n % 2)).unflatten(
            -1, (U.n**2 // 2, 2)
        )
        return torch.view_as_complex(pairs.contiguous()), torch.stack([functional, *products], -1)

    def accept(self) -> None:
        self._current = self._moved

    def matrices(self) -> Tensor:
        return self._current


class Logarithmic(Composed):
    """A zero link has A = 0, as in the linear gauge."""

    def __init__(self, U: Field, start: Tensor) -> None:
        super().__init__(U, start)
        is_zero = checks.is_zero(U.tensor)
        self._is_zero = is_zero if bool(is_zero.any()) else None

    def _potential(self, V: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_zero is not None:
            V = torch.eye(V.shape[-1], dtype=V.dtype, device=V.device).where(self._is_zero, V)
        A = logm_su(V, check=False)
        return A, torch.linalg.vector_norm(torch.view_as_real(A).flatten(-4), dim=-1).square() / 2
