"""What drives a flow: the staples of its action."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._actions.improved import improved_staples, weighted_improved_staples
from .._actions.staples import uniform_staples
from .._actions.weighted import weighted_staples
from .._fields import Field


class Force(NamedTuple):
    """It has rectangles with `c1`, and either both tables of a `Boundary` or neither."""

    c1: Tensor | None = None
    weights: Field | None = None
    link_factors: Field | None = None
    keeps_trace: bool = False  # for U(N)

    def staples(self, U: Field, factor: Tensor) -> Field:
        """Times a factor for each lattice."""
        c1, weights, link_factors, _ = self
        if weights is None or link_factors is None:
            return uniform_staples(U, factor) if c1 is None else improved_staples(U, factor, c1)
        if c1 is None:
            C = weighted_staples(U, weights.scaled(factor))
        else:
            C = weighted_improved_staples(U, factor, c1, weights, link_factors)
        parts = torch.view_as_real(C.tensor) * link_factors.tensor[..., None]
        return C.like(torch.view_as_complex(parts))


WILSON = Force()


def largest_weight(weights: Field) -> Tensor:
    """In each of this rank's blocks, of those that are finite."""
    sizes = weights.tensor.detach().abs().nan_to_num(0.0, 0.0).flatten(len(weights.batch))
    return sizes.amax(-1) if sizes.shape[-1] else sizes.sum(-1)
