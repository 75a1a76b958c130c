"""Landau and Coulomb gauge."""

from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, traceable
from .._fields import FieldOperator, Kind, Lattice, Shape
from .._paths.transport import rotated_links
from .stages import NAME, find_rotation, rounding

_DEFAULT_TOLERANCE = {torch.float64: 1e-14, torch.float32: 1e-9}

_operator = FieldOperator(
    "gauge_rotation(Links U, bool by_slice, bool logarithmic, float tolerance, int max_steps, "
    "bool progress) -> Rotation g",
    find_rotation,
    shapes={"Rotation": Shape(lambda U, *_: U.shape_with(1), Kind.MATRICES)},
    synchronises=True,
    blocks=True,
)


def _checked_tolerance(lattice: Lattice, tolerance: Any, logarithmic: bool) -> float:
    least = 4 * rounding(lattice.real_dtype, int(lattice.n), logarithmic)
    if tolerance is None:
        return max(_DEFAULT_TOLERANCE[lattice.real_dtype], least)
    if not least <= (tolerance := checks.plain_float(NAME, "tolerance", tolerance)):
        remedy = ", or pass complex128 links" * (lattice.real_dtype == torch.float32)
        raise checks.DomainError(
            f"{NAME}: tolerance is {tolerance}, which this precision cannot reach; make it "
            f"at least {least * 1.005:.3g}{remedy}"
        )
    return tolerance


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
    gauge and all but the last for Coulomb gauge. The call finds one solution, or Gribov copy, by
    descent from g = 1. It synchronises with the host at each step.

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
    lattice = Lattice(NAME, U, link_dim, max_steps=max_steps, **given)
    if not isinstance(gauge, str) or gauge.lower() not in ("landau", "coulomb"):
        raise checks.DomainError(f'{NAME}: gauge is {gauge!r}; pass "landau" or "coulomb"')
    by_slice, links = gauge.lower() == "coulomb", lattice.links.detach()
    steps = checks.whole_number(NAME, "max_steps", max_steps, least=0)
    bound, shows = (
        _checked_tolerance(lattice, tolerance, bool(logarithmic)),
        bool(progress) and lattice.split.is_first(),
    )
    with lattice.split.together(NAME):
        g = _operator(links, by_slice, bool(logarithmic), bound, steps, shows)
    matrices = checks.narrowed(g.channel(0), lattice.dtype)
    return lattice.result(rotated_links(links, g)), lattice.split.joined(
        matrices, (lattice.d + 2, 2)
    )
