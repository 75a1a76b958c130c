"""The arguments of a public function of two fields."""

from typing import Any

import torch
from torch import Tensor

from ..._runtime import LISTS, beside, checks, constant_for, from_list
from .arguments import Lattice, for_caller
from .field import Field, Group, Kind, Layout
from .split import WHOLE, Split, agree_on_call, distributed

# Planning takes some seconds at these limits.
MAX_MATRICES, MAX_WEIGHTS = 16384, 1 << 20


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
        self._dtype = checks.promoted(given[0].dtype, given[1].dtype)
        if distributed(a, b):
            fields = [(x.tensor, x.layout.trailing_axes()) for x in (first, second)]
            spread = [(whole, trailing) for x, trailing in fields for whole in distributed(x)]
            sites = *torch.broadcast_shapes(*batches), *first.extents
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
        pair = Pair(function, first, second, "B", (A, B))
        left, right = pair.first.tensor, pair.second.tensor
        if axis == -3 and not hasattr(left, "placements"):
            d = min(4, left.ndim - 3)  # the fewer lattices, the fewer gradients of weights to add
        layout = Layout(d, axis)
        pair.first, pair.second = [Field(x, Kind.MATRICES, layout, Group.U) for x in (left, right)]
        return pair

    def weights(self, weight: Any, sizes: tuple[int, int]) -> Tensor:
        """weight[out, *sizes] for each lattice, in the fields' dtype."""
        field = self.first.tensor
        if isinstance(weight, LISTS):
            weight = from_list(self.function, weight, field.device)
        checks.dense(f"{self.function}: weight", weight)
        if weight.ndim != 3 or weight.shape[0] == 0 or tuple(weight.shape[1:]) != sizes:
            raise checks.DomainError(
                f"{self.function}: weight has shape {tuple(weight.shape)}; pass one of shape "
                f"(out_channels, {sizes[0]}, {sizes[1]})"
            )
        checks.limit(self.function, "weights", weight.numel(), MAX_WEIGHTS)
        checks.limit(self.function, "matrices to mix", weight.shape[0] * sizes[0], MAX_MATRICES)
        weight = self._split.part(beside(checks.aligned(weight), field), (3, None))
        weight = constant_for(field, checks.widened(weight, field.dtype))
        return weight.expand(*self.first.batch, -1, -1, -1)

    def result(self, field: Field) -> Tensor:
        return for_caller(Field(field.tensor, field.kind, self._layout), self._split, self._dtype)
