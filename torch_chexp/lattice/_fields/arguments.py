"""Turns the arguments of a public function into fields, and fields into its results."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, constant_for, native, size_checks
from ..._runtime.distributed.indices import locate
from ..._runtime.lists import real_parameter, without_numpy
from ...linalg._projection import is_unitary_group
from ...su._drift import make_unitary
from .field import Field, Group, Kind, Layout
from .split import BY_BATCH, WHOLE, Split, agree_on_call, distributed

# Why a function refuses N = 1. Exported programs store these.
_SU_ONLY, _SU_BY_KEYWORD = 1, 2


def for_caller(field: Field, split: Split, dtype: torch.dtype) -> Tensor:
    """The tensor, or DTensor, that a public function returns for this rank's block."""
    x, own_axes = checks.narrowed(field.tensor, dtype), 2
    if field.kind is Kind.NUMBERS or field.kind is Kind.VECTORS:
        own_axes = int(field.kind is Kind.VECTORS)
        x = x.view(x.shape[: own_axes - 2])
    return x if split is WHOLE else split.joined(x, field.layout.trailing_axes(own_axes))


class Lattice:
    """That of a checked gauge field U[*batch, *sites, mu, N, N], or with mu before the sites.

    `links` keeps the caller's order, in the working precision. Of a DTensor it is this rank's
    block, while `batch` and `extents` are those of the whole. The ranks compare the call's other
    `arguments` if they share lattices, or if the call `draws` random numbers. With a field `beside`
    it, which may tell the split too, `links` stays whole; see `Pair`. `group` is the function's
    own, or the text that its caller has passed.
    """

    def __init__(
        self,
        function: str,
        U: Tensor,
        link_dim: int,
        *,
        group: Group | str = Group.SU,
        draws: bool = False,
        beside: Tensor | None = None,
        **arguments: Any,
    ) -> None:
        self.function, self.split, links = function, WHOLE, U
        is_plain = beside is None and checks.needs_nothing(U)
        if spread := [] if is_plain else distributed(U, beside):
            most = None if draws else _most_dimensions(U, link_dim)
            arguments = arguments if isinstance(group, Group) else {**arguments, "group": group}
            agree_on_call(function, spread, most, {"U": U, "link_dim": link_dim, **arguments})
        needs_su = _SU_ONLY * int(group is Group.SU)
        if not isinstance(group, Group):
            group = Group.U if is_unitary_group(function, group) else Group.SU
            needs_su = _SU_BY_KEYWORD * int(group is Group.SU)
        self.keeps_trace = group is Group.U
        if not is_plain:
            links = checks.complex_matrices(function, U)
        if type(link_dim) is not int:
            link_dim = checks.whole_number(function, "link_dim", link_dim)
        read = _known_geometry if is_plain else _geometry
        self.layout, self.batch, self.extents, self.n = read(function, U.shape, link_dim, needs_su)
        self.d, self.dtype, self._is_plain = (d := self.layout.d), U.dtype, is_plain
        self.real_dtype = torch.float64 if self.dtype == torch.complex128 else torch.float32
        # An exported program fixes d, and mostly N.
        if type(self.n) is not int:
            kind = self.layout.channel_axis, d, needs_su
            links = size_checks.repeated(links, "field", U.shape, function, *kind)
        if spread and beside is None:
            trailing = self.layout.trailing_axes()
            self.split = Split(function, [(spread[0], trailing)], (*self.batch, *self.extents), d)
            links = self.split.part(links, trailing)
            self.layout = Layout(d, self.layout.channel_axis, self.split.sites)
        self.links = Field(links, Kind.LINKS, self.layout, group)

    def direction(self, direction: Any) -> int:
        """Negative ones count from the last."""
        mu = checks.whole_number(self.function, "direction", direction)
        checks.count(self.function, "direction", mu, least=-self.d, most=self.d - 1)
        return mu % self.d

    def require_four_dimensions(self, alternative: str = "") -> None:
        if self.d != 4:
            raise checks.DomainError(
                f"{self.function}: the field has d = {self.d}; pass a four-dimensional one"
                + alternative
            )

    def require_special_group(self) -> None:
        """For a function that takes N = 1 only in some dimensions."""
        shape = *Layout(self.d).shape(self.batch, self.extents, self.d), self.n, self.n
        _require_links(shape, self.function, -3, self.d, _SU_ONLY)

    def unitary_links(self, check: bool, links: Field) -> Field:
        """Those that a Markov chain starts from. An error is raised on all ranks."""
        U = links.tensor
        with (self.split if check else WHOLE).together(self.function, always=True):
            try:
                return self.links.like(make_unitary(U.detach(), bool(check), self.function))
            except checks.DomainError as error:
                locate(error, [self.split.joined(U, self.layout.trailing_axes())])
                raise

    def result(self, field: Field) -> Tensor:
        return for_caller(field, self.split, self.dtype)

    def total(self, share: Tensor) -> Tensor:
        """A value for each lattice, from the sum over this rank's sites."""
        return self.split.joined(self.split.summed(share), BY_BATCH)

    def real(self, name: str, value: Any) -> Tensor:
        """A real parameter as a tensor that can meet the links, after `split.part`."""
        U = self.links.tensor
        if self._is_plain and type(value) is float and value and native.is_for_cpu(U):
            return _known_number(value, self.real_dtype)
        return constant_for(
            U, real_parameter(self.function, name, value, self.real_dtype, U.device)
        )

    def number(self, name: str, value: Any) -> Tensor:
        """One real number, or one for each of this rank's batch entries."""
        tensor = self.real(name, value)
        if not tensor.ndim:
            return self.split.part(tensor, BY_BATCH)
        if not fits(tensor.shape, self.batch) and tensor.shape != (1,):
            raise checks.DomainError(
                f"{self.function}: {name} has shape {tuple(tensor.shape)}; pass a number, or one "
                f"for each batch entry, of shape {self.batch}"
            )
        return self.split.part(tensor.reshape(()) if tensor.shape == (1,) else tensor, BY_BATCH)


def _geometry(
    function: str, sizes: Sequence[int], link_dim: int, needs_su: int
) -> tuple[Layout, tuple[int, ...], tuple[int, ...], int]:
    """The layout, batch, extents and N of links of this shape."""
    shape = tuple(sizes)
    axis = link_dim - len(shape) if link_dim >= 0 else link_dim
    directions = shape[axis] if -len(shape) <= axis <= -3 else 0
    # A plain int, even where the compiler keeps sizes symbolic.
    d = 2 if directions == 2 else 3 if directions == 3 else 4 if directions == 4 else 0
    if not d or len(shape) < 3 + d or axis not in (-3, -3 - d):
        raise checks.DomainError(
            f"{function}: shape {shape} does not fit link_dim={link_dim}; the expected layout is "
            "[*batch, x_0, ..., x_{d-1}, mu, N, N] with link_dim=-3, or [*batch, mu, x_0, ..., "
            "x_{d-1}, N, N] with link_dim at mu, where mu has length d = 2, 3 or 4"
        )
    _require_links(shape, function, axis, d, needs_su)
    extents = shape[-3 - d : -3] if axis == -3 else shape[-2 - d : -2]
    return Layout(d, axis), shape[: -3 - d], extents, shape[-1]


_known_geometry = functools.lru_cache(maxsize=256)(_geometry)


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def _known_number(value: float, dtype: torch.dtype) -> Tensor:
    """Nothing may change it."""
    return torch.scalar_tensor(value, dtype=dtype, device="cpu")


def _require_links(
    shape: tuple[int, ...], function: str, link_dim: int, d: int, needs_su: int
) -> None:
    if shape[link_dim] != d:
        raise checks.DomainError(
            f"{function}: shape {shape} does not have the d = {d} directions that were traced; "
            "trace again with a field of this dimension"
        )
    if 0 in shape[-3 - d :]:
        raise checks.DomainError(
            f"{function}: shape {shape} has no links; extents and N must be at least 1"
        )
    if needs_su and shape[-1] == 1:
        remedy = "work with the angles of the links, or with field_strength(traceless=False)"
        raise checks.DomainError(
            f"{function}: N = 1 means SU(1), whose only element is 1, and not U(1); for a U(1) "
            "field " + ('pass group="u"' if needs_su == _SU_BY_KEYWORD else remedy)
        )


size_checks.CHECKS["field"] = _require_links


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
