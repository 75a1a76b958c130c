"""Random matrices from the heat kernel; csrc/core/functions/heat/sampling.h has the method."""

import math
from collections.abc import Sequence
from itertools import count

import torch
from torch import Tensor

from ..._runtime import Kind, Launch, Operator, checks, synchronising
from ...linalg._parts import from_parts
from ...linalg._perturbation import from_spectrum
from ...linalg._products import identity_like
from .._coordinates import Device
from .._philox import Draws
from .._random import GROUP_SAMPLERS, prepared_draw
from .angles import PER_ROW, log_density
from .arguments import check_size, times_for
from .series import gaps_of_pairs, log_of_flat_peak

_NAME = "su.random_heat_kernel"
_FIRST_TRY, _PER_TRY = 4, 3


def _uniforms(draws: Draws, round_: int, number: int, wanted: int) -> list[Tensor]:
    return [u for k in range((wanted + 1) // 2) for u in draws.uniform(round_, number + k)][:wanted]


def _sorted_and_centred(angles: list[Tensor]) -> Tensor:
    a = torch.stack(angles, -1).sort().values
    return a - a.mean(-1, keepdim=True)


def _try_haar(draws: Draws, round_: int, number: int, n: int) -> tuple[Tensor, Tensor]:
    first, *others = _uniforms(draws, round_, number, n)
    a = _sorted_and_centred([first * 0, *(2 * math.pi * u for u in others)])
    chords = torch.stack([2 * (gap / 2).sin() for gap in gaps_of_pairs(a)]).prod(0)
    return a, chords.square() / n**n


def _try_gaussian(draws: Draws, round_: int, number: int, n: int) -> tuple[Tensor, Tensor]:
    normals = [draws.normal(round_, number + k) * 0.5**0.5 for k in range((n + 1) // 2)]
    a = _sorted_and_centred([x for z in normals for x in (z.real, z.imag)][:n])
    a = a - a.mean(-1, keepdim=True)
    unit = n * (n - 1) / a.square().sum(-1)
    product = torch.stack([gap * gap * unit for gap in gaps_of_pairs(a)]).prod(0)
    return a, product / math.prod(k**k for k in range(1, n + 1))


def _some(draws: Draws, chosen: Tensor) -> Draws:
    return Draws(draws.key[chosen], draws.index[chosen], draws.dtype)


def _proposals(t: Tensor, from_haar: Tensor, draws: Draws, round_: int, n: int) -> Tensor:
    angles = t.new_empty(len(t), n)
    for attempt, chosen in (_try_haar, from_haar), (_try_gaussian, ~from_haar):
        left, number = chosen.nonzero()[:, 0], _FIRST_TRY
        while len(left):
            own = _some(draws, left)
            angles[left], share = attempt(own, round_, number + 1, n)
            left, number = left[share < own.uniform(round_, number)[0]], number + _PER_TRY
    repulsion = -torch.stack(_uniforms(draws, round_, 1, n * (n - 1) // 2)).prod(0).log()
    stretch = (t * (1 + repulsion / angles.square().sum(-1))).sqrt()
    return torch.where(from_haar[:, None], angles, angles * stretch[:, None])


def _portable(like: Tensor, t: Tensor, key: Tensor, index: Tensor) -> Tensor:
    n, t = like.shape[-1], t.flatten()
    draws, angles = Draws(key.flatten(), index.flatten(), t.dtype), t.new_zeros(len(t), n)
    log_peak = log_of_flat_peak(t, n)
    from_haar, log_bound = (t > 1) & (log_peak <= 0), log_peak + n * (n * n - 1) / 48 * t
    log_bound[from_haar] = log_density(angles[from_haar], t[from_haar])
    left = torch.arange(len(t), device=t.device)
    for round_ in count(1):
        own = _some(draws, left)
        angles[left] = a = _proposals(t[left], from_haar[left], own, round_, n)
        jacobian = torch.stack([(gap / 2).sin() / (gap / 2) for gap in gaps_of_pairs(a)]).prod(0)
        flat_over_curved = a.square().sum(-1) / t[left] + jacobian.square().log()
        odds = log_density(a, t[left]) - log_bound[left]
        odds = torch.where(from_haar[left], odds, odds + flat_over_curved)
        wraps = a[:, -1] - a[:, 0] > 2 * math.pi
        left = left[wraps | (odds < own.uniform(round_, 0)[0].log())]
        if not len(left):
            break
    return angles.view(like.shape)


_angles = Operator(
    "random_heat_kernel(Tensor like, Real t, Integer key, Integer index) -> Tensor angles",
    Launch("random_heat_kernel"),
    portable=synchronising(_portable),
    kinds=PER_ROW | {"Integer": Kind(lambda x, *_: x.shape[:-1], lambda _: torch.int64)},
    own_axes=1,
)


def random_heat_kernel(
    *batch: int | Sequence[int],
    n: int,
    t: float | Tensor,
    dtype: torch.dtype | None = None,
    device: Device = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Elements of SU(n) with exactly the density of `heat_kernel_log_density`.

    Their product with V is where Brownian motion from V is after the time t.

    Args:
        batch: The batch shape, as several integers or one sequence.
        n: The size of the matrices, up to 4.
        t: A number from zero on; or a tensor with one for each sample, along the first axes of the
            batch; or one that broadcasts to the batch. A negative entry gives NaN.
        dtype: A complex dtype; by default the complex form of torch's default.
        device: Where to draw them; by default that of a tensor `t`, or torch's.
        generator: The source of random numbers; by default torch's.

    Returns:
        Matrices of shape (*batch, n, n). They carry no gradient.
    """
    if device is None and isinstance(t, Tensor) and not t.is_cpu:
        device = t.device
    (like, key, index), dtype = prepared_draw(_NAME, batch, n, dtype, device, generator)
    n, shape = like.shape[-1], index.shape
    check_size(_NAME, n)
    time = times_for(_NAME, t, like, may_be_zero=True).detach()
    if time.ndim > len(shape) or any(
        a != 1 and a != b for a, b in zip(time.shape[::-1], shape[::-1])
    ):
        raise checks.DomainError(
            f"{_NAME}: t has shape {tuple(time.shape)}, which is more than the batch "
            f"{tuple(shape)}; pass the whole shape as the batch"
        )
    V = GROUP_SAMPLERS[False](like, key, index)
    if n == 1:
        return checks.narrowed(V, dtype)
    # The angles take other numbers than the eigenvectors: keys are below 2^62.
    angles = _angles(time.new_zeros(()).expand(*shape, n), time.expand(shape), key + 2**62, index)
    angles = angles.to(checks.real_dtype(like))
    # From U - 1, so that the step of a short time keeps its digits.
    steps = from_parts(-2 * (angles / 2).sin().square(), angles.sin())
    return checks.narrowed(from_spectrum(V, steps) + identity_like(V), dtype)
