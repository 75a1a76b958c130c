"""The density of the angles of Haar-random matrices."""

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Rules, rules_from
from .._runtime.operators import Operator, like_first
from .._runtime.tracing import traceable
from ..linalg._perturbation import gaps_of
from ..linalg._products import identity_like


def _composite(angles: Tensor) -> Tensor:
    n, axis = int(angles.shape[-1]), angles.ndim - 1
    gaps = [angles.narrow(axis, k, n - k) - angles.narrow(axis, 0, n - k) for k in range(1, n)]
    chords = (torch.cat(gaps, axis) * 0.5).sin().abs() * 2
    return chords.log().sum(axis) * 2


def _composite_gradient(angles: Tensor, g: Tensor) -> Tensor:
    identity = identity_like(angles)
    cotangents = (1 - identity) / (gaps_of(angles) * 0.5 + identity).tan()
    return cotangents.sum(angles.ndim - 1) * g[..., None]


def _check(angles: Tensor, g: Tensor) -> None:
    fits = (
        angles.ndim > 0 and angles.shape[-1] > 1 and angles.dtype in (torch.float32, torch.float64)
    )
    if not fits or (g.shape, g.dtype, g.device) != (angles.shape[:-1], angles.dtype, angles.device):
        raise checks.misfit("haar_log_density")


def _allocate(angles: Tensor) -> Tensor:
    return angles.new_empty(angles.shape[:-1])


def _value(angles: Tensor) -> Tensor:
    _check(angles, result := _allocate(angles))
    if not native.supports(angles, "haar_log_density"):
        return result.copy_(_composite(angles))
    native.run("haar_log_density", (angles, None), (result,), own_axes=1)
    return result


def _gradient(angles: Tensor, g: Tensor) -> Tensor:
    _check(angles, g)
    result = like_first(angles)
    if not native.supports(angles, "haar_log_density"):
        return result.copy_(_composite_gradient(angles, g))
    native.run("haar_log_density", (angles, native.resolved(g)), (result,), own_axes=1)
    return result


_density = Operator("haar_log_density(Tensor angles) -> Tensor", _value, _allocate, own_axes=1)
_pulled_back = Operator(
    "haar_log_density_gradient(Tensor angles, Tensor g) -> Tensor", _gradient, own_axes=1
)
_density.differentiate(Rules(lambda call, g: (_pulled_back(call.angles, g),), composite=_composite))
_pulled_back.differentiate(rules_from(_composite_gradient))


@traceable
def haar_log_density(angles: Tensor) -> Tensor:
    """The log-density of the angles under the Haar measure, up to a constant.

    Args:
        angles: Real values, of shape (..., N), in any order.

    Returns:
        The sum over j < k of log |exp(i a_j) - exp(i a_k)|^2, of shape (...). It is -inf where two
        angles are equal.
    """
    checks.dense("su.haar_log_density", angles)
    if angles.ndim == 0 or angles.is_complex():
        raise RuntimeError(
            f"su.haar_log_density: got {angles.dtype} of shape {tuple(angles.shape)}; pass real "
            "angles of shape (..., N), as su.eig returns them"
        )
    wide = checks.floating("su.haar_log_density", angles)
    if wide.shape[-1] < 2:
        return (angles * 0).sum(angles.ndim - 1)
    return checks.narrowed(_density(wide), angles.dtype)
