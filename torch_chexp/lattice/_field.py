"""The layout of a gauge field: U[*batch, x_0, ..., x_{d-1}, mu, N, N], or mu before the sites."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._runtime import checks, size_checks
from .._runtime import torch_internals as internals
from .._runtime.indices import locate
from .._runtime.lists import LISTS, from_list, without_numpy
from .._runtime.operators import constant_for
from .._runtime.transfers import to_device
from ..su._drift import make_unitary
from ._halos import Halos, Reach
from ._split import BY_BATCH, WHOLE, Layout, Split, agree_on_call, distributed, field_layout


class Field:
    """A checked field. `links` keeps the caller's layout, in the working precision.

    Of a DTensor, `links` is this rank's block, of `own_batch` and `own_extents`, while `batch` and
    `extents` are those of the whole. The ranks compare the call's other `arguments` if they share
    lattices, or if the call `draws` random numbers. With a field `beside` it, which may tell
    the split too, `links` stays whole.
    """

    def __init__(
        self,
        function: str,
        U: Tensor,
        link_dim: int,
        *,
        needs_su: bool = True,
        draws: bool = False,
        beside: Tensor | None = None,
        **arguments: Any,
    ) -> None:
        self.function = function
        if spread := distributed(U, beside):
            d = None if draws else _most_dimensions(U, link_dim)
            agree_on_call(function, spread, d, {"U": U, "link_dim": link_dim, **arguments})
        self.links = checks.complex_matrices(function, U)
        self.dtype = U.dtype
        if type(link_dim) is not int:
            link_dim = checks.whole_number(function, "link_dim", link_dim)
        shape, ndim = tuple(U.shape), U.ndim
        self.link_dim = link_dim - ndim if link_dim >= 0 else link_dim
        directions = shape[self.link_dim] if -ndim <= self.link_dim <= -3 else 0
        # A plain int, even where the compiler keeps sizes symbolic.
        self.d = 2 if directions == 2 else 3 if directions == 3 else 4 if directions == 4 else 0
        self.batch_axes = ndim - 3 - self.d
        if not self.d or self.batch_axes < 0 or self.link_dim not in (-3, -3 - self.d):
            raise checks.DomainError(
                f"{function}: shape {tuple(U.shape)} does not fit link_dim={link_dim}; the "
                "expected layout is [*batch, x_0, ..., x_{d-1}, mu, N, N] with link_dim=-3, or "
                "[*batch, mu, x_0, ..., x_{d-1}, N, N] with link_dim at mu, where mu has length "
                "d = 2, 3 or 4"
            )
        self.n = shape[-1]
        self.batch = shape[: self.batch_axes]
        first_site_axis = self.batch_axes if self.link_dim == -3 else self.batch_axes + 1
        self.extents = shape[first_site_axis : first_site_axis + self.d]
        _require_links(shape, function, self.link_dim, self.d, needs_su)
        # An exported program fixes d, and mostly N.
        if type(self.n) is not int:
            kind = self.link_dim, self.d, int(needs_su)
            self.links = size_checks.repeated(self.links, "field", shape, function, *kind)
        self.real_dtype = torch.float64 if U.dtype == torch.complex128 else torch.float32
        self.layout, self.split = field_layout(self.d, self.link_dim), WHOLE
        self.own_batch, self.own_extents = self.batch, self.extents
        if spread and beside is None:
            sites = *self.batch, *self.extents
            self.split = Split(function, spread, sites, self.d, self.link_dim)
            self.links = self.split.part(self.links, self.layout)
            self.own_batch = tuple(self.links.shape[: self.batch_axes])
            self.own_extents = tuple(self.links.shape[first_site_axis : first_site_axis + self.d])

    def halos(self, reach: Reach, *, even: bool = False) -> Halos:
        return Halos(self.split.sites, self.link_dim, reach, even=even)

    def require_even_extents(self) -> None:
        require_even_extents(self.extents, self.function)

    def unitary_links(self, check: bool) -> Tensor:
        """Those that a Markov chain starts from. An error is raised on all ranks."""
        with self.split.together(self.function, always=True):
            try:
                return make_unitary(self.links.detach(), bool(check), self.function)
            except checks.DomainError as error:
                locate(error, [self.split.joined(self.links, self.layout)])
                raise

    def direction(self, U: Tensor, mu: int) -> Tensor:
        # With a negative axis, DTensor gives the gradient of select the wrong sharding.
        return U.select(self.links.ndim + self.link_dim, mu)

    def result(self, U: Tensor, layout: Layout | None = None) -> Tensor:
        """For the caller, from this rank's block."""
        return self.split.joined(checks.narrowed(U, self.dtype), layout or self.layout)

    def total(self, share: Tensor) -> Tensor:
        """A value for each lattice, from the sum over this rank's sites."""
        return self.split.joined(self.split.summed(share), BY_BATCH)

    def real(self, name: str, value: Any) -> Tensor:
        """A real parameter as a tensor that can meet the links, after `split.part`."""
        options: dict[str, Any] = {"dtype": self.real_dtype, "device": self.links.device}
        if is_number(value):
            # The compiler keeps a number variable in a product, but not in a tensor's constructor.
            if torch.compiler.is_compiling():
                return constant_for(self.links, torch.ones((), **options) * value)
            return constant_for(self.links, torch.scalar_tensor(float(value), **options))
        if isinstance(value, LISTS):
            value = from_list(self.function, value, self.links.device)
        if not isinstance(value, Tensor) or value.is_complex():
            raise TypeError(f"{self.function}: {name} must be real; pass a float or a real tensor")
        if value.is_cpu and not self.links.is_cpu:
            value = to_device(value, self.links.device, self.real_dtype)
        # A tangent may be wider than its value, and only a copy casts it then.
        return constant_for(self.links, value.to(**options, copy=internals.is_transformed()))

    def number(self, name: str, value: Any) -> Tensor:
        """One real number, or one for each of this rank's batch entries."""
        tensor = self.real(name, value)
        if not fits(tensor.shape, self.batch) and tensor.shape != (1,):
            raise checks.DomainError(
                f"{self.function}: {name} has shape {tuple(tensor.shape)}; pass a number, or one "
                f"for each batch entry, of shape {self.batch}"
            )
        return self.split.part(tensor.reshape(()) if tensor.shape == (1,) else tensor, BY_BATCH)


def is_number(value: Any) -> bool:
    return isinstance(value, (float, torch.SymFloat, Real))


def _require_links(
    shape: tuple[int, ...], function: str, link_dim: int, d: int, needs_su: bool
) -> None:
    if shape[link_dim] != d:
        raise checks.DomainError(
            f"{function}: shape {shape} does not have the d = {d} directions that were traced; "
            "trace again with a field of this dimension"
        )
    if any(size == 0 for size in shape[-3 - d :]):
        raise checks.DomainError(
            f"{function}: shape {shape} has no links; extents and N must be at least 1"
        )
    if needs_su and shape[-1] == 1:
        raise checks.DomainError(
            f"{function}: N = 1 means SU(1), whose only element is 1, and not U(1); for a U(1) "
            "field work with the angles of the links instead"
        )


size_checks.register("field", _require_links)


def require_even_extents(extents: tuple[int, ...], function: str) -> None:
    if any(extent % 2 for extent in extents):
        raise checks.DomainError(
            f"{function}: the lattice {extents} has an odd extent, so sites of one parity would "
            "be neighbours; use even extents"
        )


def _most_dimensions(U: Any, link_dim: Any) -> int:
    """d, before the arguments have been checked."""
    link_dim = without_numpy(link_dim)
    is_valid = isinstance(U, Tensor) and type(link_dim) is int and -U.ndim <= link_dim < U.ndim
    return U.shape[link_dim] if is_valid and 2 <= U.shape[link_dim] <= 4 else 4


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether `shape` broadcasts to `target`."""
    pairs = zip(reversed(shape), reversed(target))
    return len(shape) <= len(target) and all(a == 1 or a == b for a, b in pairs)


def slices(x: Tensor, axis: int) -> list[Tensor]:
    """x.unbind(axis), which DTensor lacks before torch 2.10."""
    if hasattr(x, "placements"):
        return [x.select(axis % x.ndim, k) for k in range(x.shape[axis])]
    return list(x.unbind(axis))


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
