"""The density of the angles of Haar-random matrices."""

import torch
from torch import Tensor

from .._runtime import Kind, Launch, Operator, Rules, checks, traceable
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


_PER_ROW = {"Real": Kind(lambda angles, *_: angles.shape[:-1], torch.dtype.to_real)}
_density = Operator(
    "haar_log_density(Tensor angles) -> Real result",
    Launch("haar_log_density"),
    portable=_composite,
    derivative=Rules(lambda call, g: (_pulled_back(call.angles, g),)),
    kinds=_PER_ROW,
    own_axes=1,
)
_pulled_back: Operator = Operator(
    "haar_log_density_gradient(Tensor angles, Real g) -> Tensor result",
    Launch("haar_log_density", gradient="g"),
    portable=_composite_gradient,
    derivative=Rules(),
    kinds=_PER_ROW,
    own_axes=1,
)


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
