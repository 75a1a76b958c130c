"""The arguments of a public function of two fields."""

from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks
from .arguments import Lattice, for_caller
from .field import Field, Group, Kind, Layout
from .split import WHOLE, Split, agree_on_call, distributed
from .weights import beside_fields


class Pair:
    """This rank's blocks of two fields of one lattice and N, with batch axes broadcast and dtypes
    promoted. `given` are the caller's tensors, and `name` is that of the second."""

    def __init__(
        self, function: str, first: Field, second: Field, name: str, given: tuple[Tensor, Tensor]
    ) -> None:
        a, b, d = first.tensor, second.tensor, first.d
        checks.same_device(function, a, b)
        batches = first.batch, second.batch
        if (
            b.ndim < d + 3
            or any(x != y for x, y in zip((*first.extents, first.n), (*second.extents, second.n)))
            or any(x != y and x != 1 and y != 1 for x, y in zip(*[x[::-1] for x in batches]))
            or second.channels == 0
        ):
            layout = "the shape (*batch, *sites, C, N), " * (second.kind is Kind.VECTORS)
            raise checks.DomainError(
                f"{function}: {name}, of shape {tuple(given[1].shape)}, does not fit the first "
                f"field, of shape {tuple(a.shape)}; it needs {layout}the same sites and N, and "
                "batch axes that broadcast"
            )
        self.function, self._split, self._layout = function, WHOLE, first.layout
        self.batch = (
            batches[0] if batches[0] == batches[1] else tuple(torch.broadcast_shapes(*batches))
        )
        self._dtype = checks.promoted(given[0].dtype, given[1].dtype)
        if distributed(a, b):
            fields = [(x.tensor, x.layout.trailing_axes()) for x in (first, second)]
            spread = [(whole, trailing) for x, trailing in fields for whole in distributed(x)]
            sites = *self.batch, *first.extents
            self._split = Split(function, spread, sites, d)
            a, b = [self._split.part(x, trailing) for x, trailing in fields]
        if a.dtype != b.dtype:
            working = checks.promoted(a.dtype, b.dtype)
            a, b = a.to(working), b.to(working)
        if batches[0] != batches[1]:
            batch = torch.broadcast_shapes(a.shape[: -3 - d], b.shape[: -3 - d])
            a, b = [x.expand(*batch, *x.shape[-3 - d :]) for x in (a, b)]
        self.first = first.with_split(self._split.sites, a)
        self.second = second.with_split(self._split.sites, b)

    @staticmethod
    def with_links(
        function: str, U: Tensor, link_dim: int, name: str, kind: Kind | None, **arguments: Any
    ) -> "Pair":
        """Links, and the argument `name`. Without a `kind` that has one matrix at each site."""
        x = given = arguments[name]
        if kind is not Kind.MATRICES and isinstance(x, Tensor) and x.ndim > 1 and distributed(x):
            x = x.unsqueeze(x.ndim if kind else x.ndim - 2)  # so that its sites are recognised
        lattice = Lattice(function, U, link_dim, group=Group.U, beside=x, **arguments)
        if kind is Kind.VECTORS:
            x = checks.complex_tensor(f"{function}: {name}", given).unsqueeze(given.ndim)
        else:
            x = checks.complex_matrices(f"{function}: {name}", given)
            x = x if kind else x.unsqueeze(max(x.ndim + 1 + lattice.layout.channel_axis, 0))
        second = lattice.links.like(x, kind or Kind.MATRICES)
        return Pair(function, lattice.links, second, name, (U, given))

    @staticmethod
    def of_channels(function: str, A: Tensor, B: Tensor, link_dim: int, **others: Any) -> "Pair":
        """For a function that reads no other site."""
        if spread := distributed(A, B):
            # Where the channels stand last, only two axes are known to be sites.
            sites = 2 if link_dim in (-3, spread[0].ndim - 3) else 4
            agree_on_call(function, spread, sites, {"A": A, "B": B, **others, "link_dim": link_dim})
        left, right = checks.complex_matrices(function, A), checks.complex_matrices(function, B)
        link_dim = checks.whole_number(function, "link_dim", link_dim)
        axis = link_dim - A.ndim if link_dim >= 0 else link_dim
        # Channels do not tell d. Where they stand last, two axes before them serve as the sites.
        d = 2 if axis == -3 else -3 - axis
        if not 2 <= d <= min(4, A.ndim - 3) or A.shape[axis] == 0 or A.shape[-1] == 0:
            raise checks.DomainError(
                f"{function}: shape {tuple(A.shape)} does not fit link_dim={link_dim}; the "
                "expected layout is [*batch, *sites, channel, N, N] with link_dim=-3, or [*batch, "
                "channel, *sites, N, N] with link_dim at the channels, for 2 to 4 site axes"
            )
        first, second = [Field(x, Kind.MATRICES, Layout(d, axis), Group.U) for x in (left, right)]
        return Pair(function, first, second, "B", (A, B))

    def channels_with_weights(self, weight: Tensor) -> tuple[Field, Field, Tensor]:
        """As `with_weights`, after `of_channels`. Where the channels stand last, nothing else says
        where the batch ends, so the batch axes of the weight are the first axes of the fields."""
        if self.first.layout.channel_axis != -3:
            first, second, weight = self.with_weights(weight)
            return first.with_split(""), second.with_split(""), weight
        others = len(self.batch) - (weight.ndim - 3)
        if others < 0:
            raise checks.DomainError(
                f"{self.function}: weight has {weight.ndim - 3} batch axes, and the fields at most "
                f"{len(self.batch)}; give the fields such axes too, which may have length 1"
            )
        first, second, weight = self.with_weights(
            weight[(..., *[None] * others, *[slice(None)] * 3)]
        )
        # The fewer lattices, the fewer gradients of weights to add.
        more = 0 if hasattr(first.tensor, "placements") else min(2, others)
        if 0 in first.batch:
            more = 0
        first, second = [
            Field(x.tensor, Kind.MATRICES, Layout(2 + more), Group.U) for x in (first, second)
        ]
        for _ in range(more):
            weight = weight.select(weight.ndim - 4, 0)
        return first, second, weight

    def with_weights(self, weight: Tensor) -> tuple[Field, Field, Tensor]:
        """The fields, and a weight from `read_weight`, broadcast to one batch."""
        pair = [self.first, self.second]
        (first, second), weight = beside_fields(
            self.function, self._split, pair, self.batch, weight
        )
        return first, second, weight

    def result(self, field: Field) -> Tensor:
        return for_caller(Field(field.tensor, field.kind, self._layout), self._split, self._dtype)
