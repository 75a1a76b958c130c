"""Constants in a form that can meet a user's tensor."""

from typing import Any

import torch
from torch import Tensor

from . import torch_internals as internals

_DTENSOR_DROPS_CONJUGATION = torch.__version__ < "2.9"


def constant_for(x: Tensor, constant: Tensor) -> Tensor:
    """`constant` in a form that can meet `x`: replicated, if `x` is a DTensor."""
    if not hasattr(x, "placements") or hasattr(constant, "placements"):
        return constant
    if constant.is_complex() and _DTENSOR_DROPS_CONJUGATION:
        raise NotImplementedError(
            "torch_chexp: this call multiplies complex DTensors, whose gradients are wrong before "
            "torch 2.9; upgrade torch, or pass x.to_local()"
        )
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(constant, x.device_mesh)  # type: ignore[attr-defined]


def number_for(x: Tensor, number: Any) -> Any:
    """`number` in a form for arithmetic with `x`. In forward mode, a Python float could give an
    `x` without axes a tangent in double precision."""
    if x.ndim or isinstance(number, Tensor) or not internals.is_transformed():
        return number
    # The compiler keeps a number variable in a product, but not in a tensor's constructor.
    return constant_for(x, torch.ones((), dtype=x.dtype, device=x.device) * number)
