"""Complex numbers from their parts and back, in ways that every supported torch can compile, shard
and export."""

import torch
from torch import Tensor

from .._runtime import Operator, like_first, self_adjoint

_conjugate: Operator = Operator(
    "conjugate(Tensor x) -> Tensor conjugate",
    lambda x: like_first(x).copy_(x.conj()),
    derivative=self_adjoint(lambda _, x: _conjugate(x), saves_inputs=False),
    own_axes=0,
)


def conjugated(x: Tensor) -> Tensor:
    return _conjugate(x) if x.is_complex() else x


def _part(x: Tensor, index: int) -> Tensor:
    return torch.view_as_real(x).select(x.ndim, index).clone(memory_format=torch.contiguous_format)


def real_part(x: Tensor) -> Tensor:
    return _part(x, 0) if x.is_complex() else x


def imaginary_part(x: Tensor) -> Tensor:
    return _part(x, 1)


def from_parts(real: Tensor, imaginary: Tensor) -> Tensor:
    return torch.view_as_complex(torch.stack([real, imaginary], real.ndim))


def times_i(real: Tensor) -> Tensor:
    return from_parts(torch.zeros_like(real), real)


def phases(angles: Tensor) -> Tensor:
    """exp(i angles)"""
    return from_parts(angles.cos(), angles.sin())
