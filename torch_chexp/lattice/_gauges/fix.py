"""Landau and Coulomb gauge."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime import Launches, checks, synchronising, traceable
from ..._runtime.progress import progress_bar
from .._fields import Field, FieldOperator, Kind, Lattice, Layout, Shape
from .._paths.transport import rotated_links
from .descent import Descent
from .rotations import Composed, Fused, Logarithmic, Rotation
from .systems import Numbers, Systems

_NAME = "lattice.fix_gauge"
_DEFAULT_TOLERANCE = {torch.float64: 1e-14, torch.float32: 1e-9}
# The logarithmic gauge starts from the linear one, whose steps are cheaper, at this violation.
_HANDOVER = 1e-7


def _rounding(dtype: torch.dtype, n: int) -> float:
    """What rounding the rotation and the links can add to the violation."""
    return 25 * n * torch.finfo(dtype).eps ** 2


def _first(where: Numbers, batch: tuple[int, ...], by_slice: bool) -> str:
    """Names that system, as the start of a sentence."""
    lattice, t = np.argwhere(where)[0]
    index = tuple(int(x) for x in np.unravel_index(lattice, batch)) if batch else ()
    return f"slice {t} of " * by_slice + (f"the field at index {index}" if index else "the field")


def _falling(show: Callable[[float, str], None], target: float) -> Callable[[int, float], None]:
    """Progress is the share of the decades from 1 to the target."""

    def report(step: int, violation: float) -> None:
        share = math.log(min(violation, 1)) / math.log(min(target, 0.5))
        show(share, f"step {step}, violation {violation:.1e}")

    return report


def _rotation(linear: type[Rotation], given: Field, *options: Any) -> Tensor:
    directions, logarithmic, tolerance, max_steps, progress = options
    if not 0 <= given.d - directions <= 1 or given.n < 2:
        raise checks.misfit("gauge_rotation")
    links = given.sites_first.detach()
    links = links.reshape(math.prod(given.batch), *links.shape[len(given.batch) :])
    U = Field(links, Kind.LINKS, Layout(given.d, -3, given.layout.split))
    g = torch.eye(U.n, dtype=links.dtype, device=links.device).expand(U.shape_with(1))
    if not len(links):
        return g.reshape(_shape_of_rotation(given))
    systems, steps = Systems(U, directions), 0
    target = (tolerance**0.5 - _rounding(links.real.dtype, U.n) ** 0.5) ** 2
    with progress_bar(progress, "gauge fixing", 1) as show:
        descent, report = Descent(linear(U, directions, g), systems), _falling(show, target)
        if logarithmic:
            before = Descent(Logarithmic(U, directions, g), systems).violation
            if (is_foreign := np.isnan(before) & np.isfinite(descent.violation)).any():
                raise checks.DomainError(
                    f"{_NAME}: {_first(is_foreign, given.batch, systems.by_slice)} has a link that "
                    "is neither in SU(N) nor zero, and so has no logarithm; use su.project_group, "
                    "or the linear gauge"
                )
            is_near = (before <= target) | (before < descent.violation)
            steps = descent.run(np.where(is_near, np.inf, max(_HANDOVER, target)), max_steps, report)
            descent = Descent(Logarithmic(U, directions, descent.rotation.matrices()), systems)
        steps += descent.run(target, max_steps - steps, report)
    violation = descent.violation
    if (failed := (violation > target) & np.isfinite(violation)).any():
        worst = violation == violation[failed].max()
        remedy = "raise max_steps or tolerance" if steps == max_steps else "raise tolerance"
        raise checks.DomainError(
            f"{_NAME}: after {steps} steps {_first(worst, given.batch, systems.by_slice)} has "
            f"reached {violation[worst][0]:.3g}, and not tolerance={tolerance:g}; {remedy}"
        )
    is_finite = systems.at_sites(np.isfinite(violation))[..., None, None, None] > 0
    return checks.nan_unless(is_finite, descent.rotation.matrices()).reshape(_shape_of_rotation(given))


def _shape_of_rotation(U: Field, *_: Any) -> tuple[int, ...]:
    return U.shape_with(1)


def _fill(*args: Any) -> None:
    args[-1].tensor.copy_(_rotation(Fused, *args[:-1]))


_operator = FieldOperator(
    "gauge_rotation(Links U, int directions, bool logarithmic, float tolerance, int max_steps, "
    "bool progress) -> Rotation g",
    Launches(_fill, "gauge_step", "gauge_divergence"),
    portable=synchronising(lambda *args: _rotation(Composed, *args)),
    shapes={"Rotation": Shape(_shape_of_rotation, Kind.MATRICES)},
    synchronises=True,
    blocks=True,
)


def _checked_tolerance(lattice: Lattice, tolerance: Any) -> float:
    least = 4 * _rounding(lattice.real_dtype, int(lattice.n))
    if tolerance is None:
        return _DEFAULT_TOLERANCE[lattice.real_dtype]
    if not isinstance(tolerance, (float, Real, torch.SymFloat, Tensor)):
        raise TypeError(f"{_NAME}: tolerance is {tolerance!r}; pass a float")
    if not least <= float(tolerance):
        remedy = ", or pass complex128 links" * (lattice.real_dtype == torch.float32)
        raise checks.DomainError(
            f"{_NAME}: tolerance is {float(tolerance)}, which this precision cannot reach; make it "
            f"at least {least:.2g}{remedy}"
        )
    return float(tolerance)


@traceable
def fix_gauge(
    U: Tensor,
    gauge: str = "landau",
    *,
    logarithmic: bool = False,
    tolerance: float | None = None,
    max_steps: int = 10000,
    progress: bool = False,
    link_dim: int = -3,
) -> tuple[Tensor, Tensor]:
    """Rotates a field into Landau or Coulomb gauge, by Fourier-accelerated conjugate gradients.

    The divergence Delta(x) is the sum of A_mu(x) - A_mu(x - mu), over all directions for Landau
    gauge and all but the last for Coulomb gauge. The call finds one local minimum, or Gribov copy,
    from g = 1. It synchronises with the host at each step.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N). Zero links count as absent.
        gauge: "landau" or "coulomb".
        logarithmic: Whether A is `logm_su(U)` rather than `su.project_algebra(U)`.
        tolerance: The most that the mean of tr Delta Delta^H / N may be, for each field, or in
            Coulomb gauge for each slice. By default 1e-14, or 1e-9 in complex64.
        max_steps: The most iterations.
        progress: Whether to show a progress bar.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        `gauge_transform(U, g)`, and the rotation g in SU(N), of shape (*batch, *sites, N, N).
        Neither has a gradient. g is NaN for a field or slice whose divergence is not finite.

    Raises:
        DomainError: If a field or slice does not converge, or the dtype cannot reach `tolerance`.
    """
    given: dict[str, Any] = {"gauge": gauge, "logarithmic": logarithmic, "tolerance": tolerance}
    lattice = Lattice(_NAME, U, link_dim, max_steps=max_steps, **given)
    if not isinstance(gauge, str) or gauge.lower() not in ("landau", "coulomb"):
        raise checks.DomainError(f'{_NAME}: gauge is {gauge!r}; pass "landau" or "coulomb"')
    directions, links = lattice.d - (gauge.lower() == "coulomb"), lattice.links.detach()
    steps = checks.whole_number(_NAME, "max_steps", max_steps, least=0)
    bound, shows = _checked_tolerance(lattice, tolerance), bool(progress) and lattice.split.is_first()
    with lattice.split.together(_NAME):
        g = _operator(links, directions, bool(logarithmic), bound, steps, shows)
    matrices = checks.narrowed(g.channel(0), lattice.dtype)
    return lattice.result(rotated_links(links, g)), lattice.split.joined(matrices, (lattice.d + 2, 2))
