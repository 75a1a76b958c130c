"""The operators that make the two blocks of a clover term from the field strength, and pack them.

S is -(1/2) sum over mu < nu of g_mu g_nu F_mu,nu. Fields have their four site axes first.
"""

import math
from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from .._runtime import REAL, Call, Kind, Launches, Operator, Rules, checks, linear_map, native
from ..linalg._portable import matmul
from . import _packing as packing
from ._gamma import gamma, times_gamma
from ._launches import launch, with_plain_blocks
from ._operators import add

_D = 4


def _launch(
    kernel: str, given: Tensor, result: Tensor, n: int, adjoint: bool, **named: Any
) -> None:
    like = given if given.is_complex() else result
    sites = like.shape[:-3]
    for name, x in named.items():
        x = native.resolved(x)
        named[name] = x.as_strided(sites, x.stride() + (0,) * _D)
    like = like.new_empty((1, 1, n)).expand(*sites, 1, 1, n)
    given = with_plain_blocks(given, axes=1 + given.is_complex())
    launch(kernel, _D, like=like, given=given, adjoint=adjoint, out_result=result, **named)


def _spin_blocks(like: Tensor) -> Tensor:
    """[plane, (chirality, spin, spin)] of -g_mu g_nu / 2."""
    g = gamma(_D, dtype=like.dtype, device=like.device)
    products = torch.stack([times_gamma(mu, g[nu]) for mu, nu in combinations(range(_D), 2)]) / -2
    return torch.stack([products[:, :2, :2], products[:, 2:, 2:]], 1).flatten(1)


def _by_site(x: Tensor) -> Tensor:
    return x[(..., *[None] * (_D + 3))]


def _portable_blocks(F: Tensor, scale: Tensor, diagonal: Tensor) -> Tensor:
    n = F.shape[-1]
    by_colour = matmul(F.movedim(-3, -1), _spin_blocks(F)).unflatten(-1, (2, 2, 2))
    S = by_colour.movedim((-5, -4), (-3, -1))
    blocks = S.reshape(*F.shape[:-3], 2, 2 * n, 2 * n) * _by_site(scale)
    blocks.diagonal(0, -2, -1).add_(_by_site(torch.view_as_complex(diagonal.contiguous()))[..., 0])
    return blocks


def _portable_planes(G: Tensor, scale: Tensor) -> Tensor:
    n = G.shape[-1] // 2
    by_spin = G.reshape(*G.shape[:-2], 2, n, 2, n)
    planes = matmul(by_spin.movedim((-3, -1), (-5, -4)).flatten(-3), _spin_blocks(G).mH)
    return planes.movedim(-1, -3) * _by_site(scale)


def _fill_blocks(F: Tensor, scale: Tensor, diagonal: Tensor, result: Tensor) -> None:
    numbers = torch.view_as_complex(diagonal.clone(memory_format=torch.contiguous_format))
    _launch("clover_blocks", F, result, F.shape[-1], False, scale=scale, diagonal=numbers)


def _overlap(F: Tensor, G: Tensor, scale: Tensor) -> Tensor:
    """Re <S(F), G> for each lattice."""
    planes = _planes(G, torch.ones_like(scale))
    products = torch.view_as_real(F.resolve_conj()) * torch.view_as_real(planes)
    return products.sum(tuple(range(-_D - 4, 0)))


def _without_diagonal(F: Tensor, scale: Tensor) -> Tensor:
    return clover_blocks(F, scale, scale.new_zeros((*scale.shape, 2)))


def _blocks_vjp(call: Call, G: Tensor) -> tuple[Tensor | None, ...]:
    in_F = _planes(G, call.scale) if call.needs_grad("F") else None
    in_scale = _overlap(call.F, G, call.scale) if call.needs_grad("scale") else None
    if not call.needs_grad("diagonal"):
        return in_F, in_scale
    diagonals = torch.view_as_real(G.resolve_conj()).diagonal(0, -3, -2)
    return in_F, in_scale, diagonals.sum((*range(-_D - 3, -2), -1))


def _planes_vjp(call: Call, H: Tensor) -> tuple[Tensor | None, ...]:
    in_G = _without_diagonal(H, call.scale) if call.needs_grad("G") else None
    return in_G, _overlap(H, call.G, call.scale) if call.needs_grad("scale") else None


def _sites_of(x: Tensor, channels: int) -> tuple[int, ...]:
    is_valid = x.ndim >= _D + 3 and x.is_complex() and x.shape[-3] == channels
    if not is_valid or (channels == 2 and x.shape[-1] % 2):
        raise checks.misfit("clover_blocks")
    return tuple(x.shape[:-3])


_KINDS = {
    "Scale": Kind(lambda x, *_: x.shape[: -_D - 3], REAL),
    "Parts": Kind(lambda x, *_: (*x.shape[: -_D - 3], 2), REAL),
    "Blocks": Kind(lambda F, *_: (*_sites_of(F, 6), 2, 2 * F.shape[-1], 2 * F.shape[-1])),
    "Planes": Kind(lambda G, *_: (*_sites_of(G, 2), 6, G.shape[-1] // 2, G.shape[-1] // 2)),
    "Packed": Kind(lambda X: (*_sites_of(X, 2), packing.packed_size(X.shape[-1] // 2)), REAL),
}
_OPTIONS: dict[str, Any] = {"kinds": _KINDS, "own_axes": lambda *_: _D + 3}

# diagonal + scale S, where `diagonal` is the real and the imaginary part of a number.
clover_blocks: Operator = Operator(
    "clover_blocks(Matrix F, Scale scale, Parts diagonal) -> Blocks blocks",
    Launches(_fill_blocks, "clover_blocks"),
    portable=_portable_blocks,
    derivative=Rules(
        _blocks_vjp,
        lambda call, dF, dscale, ddiagonal: add(
            clover_blocks(dF, call.scale, ddiagonal), _without_diagonal(call.F, dscale)
        ),
    ),
    **_OPTIONS,
)
# Its adjoint in F.
_planes: Operator = Operator(
    "clover_planes(Matrix G, Scale scale) -> Planes planes",
    Launches(
        lambda G, scale, F: _launch("clover_blocks", G, F, F.shape[-1], True, scale=scale),
        "clover_blocks",
        like=lambda *args: args[-1],
    ),
    portable=_portable_planes,
    derivative=Rules(
        _planes_vjp, lambda call, dG, dscale: add(_planes(dG, call.scale), _planes(call.G, dscale))
    ),
    **_OPTIONS,
)


def _colours(packed: Tensor, n: int) -> tuple[int, ...]:
    if packed.ndim <= _D or packed.is_complex() or packed.shape[-1] != packing.packed_size(n):
        raise checks.misfit("unpack_blocks")
    return (*packed.shape[:-1], 2, 2 * n, 2 * n)


pack: Operator = Operator(
    "pack_blocks(Matrix X) -> Packed packed",
    Launches(
        lambda X, packed: _launch("pack_blocks", X, packed, X.shape[-1] // 2, False),
        "pack_blocks",
        like=lambda X, _: X[..., : X.shape[-1] // 2],
    ),
    portable=packing.portable_pack,
    derivative=linear_map(
        lambda _, x, adjoint: unpack(x, math.isqrt(x.shape[-1] // 8)) if adjoint else pack(x),
        saves_inputs=False,
    ),
    **_OPTIONS,
)
unpack: Operator = Operator(
    "unpack_blocks(Tensor packed, int n) -> Unpacked blocks",
    Launches(
        lambda packed, n, X: _launch("pack_blocks", packed, X, n, True),
        "pack_blocks",
        like=lambda _, n, X: X[..., :n],
    ),
    portable=packing.portable_unpack,
    derivative=linear_map(
        lambda call, x, adjoint: pack(x) if adjoint else unpack(x, call.n), saves_inputs=False
    ),
    kinds={"Unpacked": Kind(_colours, torch.dtype.to_complex)},
    own_axes=lambda *_: _D + 1,
)
