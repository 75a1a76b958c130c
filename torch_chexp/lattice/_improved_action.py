"""The action with rectangles, and its force. `link_dim` is negative here."""

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.autograd import Call, Rules, Signature, node
from ._action import can_hand_over, handed_over
from ._field import site_sum, slices
from ._halos import Halos
from ._paths.operator import path_sums
from ._stencil import batch_of


def _weights(U: Tensor, factor: Tensor, c1: Tensor, link_dim: int) -> Tensor:
    pair = factor * (1 - 8 * c1), factor * c1
    weights = checks.as_complex(torch.stack(pair, pair[0].ndim))
    return weights[..., None, :, None].expand(*batch_of(U, link_dim), 1, 2, 1)


def improved_staples(U: Tensor, factor: Tensor, c1: Tensor, link_dim: int) -> Tensor:
    """`factor` times the gradient of (1 - 8 c1) sum_P Re tr + c1 sum_R Re tr."""
    inputs = U, _weights(U, factor, c1, link_dim)
    return path_sums('["improved_staples"]', inputs, U.shape[link_dim], link_dim)[0]


def _value(deficits: Tensor, coupling: Tensor, c1: Tensor) -> Tensor:
    plaquettes, _, rectangles, _ = slices(torch.view_as_real(deficits).flatten(-4), -1)
    return coupling * (plaquettes + c1 * (rectangles - 8 * plaquettes))


def _value_and_gradient(
    U: Tensor, coupling: Tensor, c1: Tensor, link_dim: int
) -> tuple[Tensor, Tensor]:
    inputs = U, _weights(U, -coupling, c1, link_dim)
    deficits, gradient, _ = path_sums(
        '["deficits_and_staples"]', inputs, U.shape[link_dim], link_dim
    )
    return _value(deficits, coupling, c1), gradient


def _hand_over(call: Call, g: Tensor) -> tuple[Tensor]:
    if (gradient := handed_over(call.cache, g)) is None:
        gradient = improved_staples(call.U, g * -call.coupling, call.c1, call.link_dim)
    return (gradient,)


_record = node(
    Signature("gauge_action", ("U", "coupling", "c1", "link_dim"), tensors=1, results=2),
    Rules(_hand_over, has_cache=True),
    hide_cache=True,
)


def _deficits_of_block(U: Tensor, link_dim: int, split: str) -> Tensor:
    halos, d = Halos(split, link_dim), U.shape[link_dim]
    by_site = halos.inside(path_sums('["site_deficits"]', (halos.padded(U),), d, link_dim)[0])
    by_site = torch.view_as_real(by_site.movedim(link_dim, -3 - d))[..., 0, 0, 0]
    return checks.as_complex(site_sum(by_site, d).to(by_site.dtype))[..., None, :, None]


def action(U: Tensor, coupling: Tensor, c1: Tensor, link_dim: int, split: str) -> Tensor:
    """As that of _action.py, which says why plain autograd takes another way."""
    if split:
        return _value(_deficits_of_block(U, link_dim, split), coupling, c1)
    if can_hand_over("path_sums", U, coupling, c1):
        return _record(_value_and_gradient, U, coupling.clone(), c1.clone(), link_dim)
    return _value(path_sums('["deficits"]', (U,), U.shape[link_dim], link_dim)[0], coupling, c1)
