"""Energy and charge along one flow."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, traceable
from ..._runtime.lists import known_to_host
from ..._runtime.progress import progress_bar
from .._fields import Boundary, Field, Lattice, slices
from .._observables.clover import CHARGE_UNIT, squares_by_site
from .flow_operators import general
from .gradient_flow import flow_on

_NAME = "lattice.flow_history"


def _read_times(lattice: Lattice, times: Any) -> tuple[Tensor, list[float] | None]:
    """Also as numbers, if they are constants that the host knows."""
    given = lattice.real("times", list(times) if isinstance(times, range) else times)
    if given.ndim != 1 or given.shape[0] == 0:
        raise checks.DomainError(
            f"{_NAME}: times has shape {tuple(given.shape)}; pass a list of one or more flow times"
        )
    known = known_to_host(list(times) if isinstance(times, range) else times)
    if known and not all(a <= b < math.inf for a, b in zip([0, *known], known)):
        raise checks.DomainError(
            f"{_NAME}: times are negative, fall or are not finite; pass times from 0 on, in "
            "rising order"
        )
    return lattice.split.part(given, (1, None)), known


def _sums_by_slice(V: Field, ends: Boundary) -> Tensor:
    """[*batch, slice, 2] of this rank's block."""
    squares, first = squares_by_site(V, V.d == 4, ends), len(V.batch)
    wide = squares.dtype if squares.is_mps else torch.float64
    sums = squares.sum(tuple(range(first, first + V.d - 1)), dtype=wide)
    return sums if V.d == 4 else torch.cat([sums, 0 * sums], sums.ndim - 1)


@traceable
def flow_history(
    U: Tensor,
    times: Sequence[float] | Tensor,
    *,
    c1: float | Tensor = 0.0,
    boundary: str = "periodic",
    progress: bool = False,
    step_size: float = 0.1,
    link_dim: int = -3,
) -> tuple[Tensor, Tensor]:
    """The energy and the charge of each slice of the last direction, along one gradient flow.

    The call synchronises with the host at each time. A gradient keeps one field for each.

    Args:
        U: A complex field, of shape (*batch, *sites, d, N, N).
        times: Flow times from 0 on, in rising order. A tensor gets a gradient.
        c1: The weight of the rectangles, as for `gradient_flow`.
        boundary: As for `wilson_flow`. With "open", the first and last slice hold zeros.
        progress: Whether to show a progress bar.
        step_size: The largest step. Steps begin at a fifth of it, where the field is rough, and
            are shorter with rectangles. The error falls with its cube.
        link_dim: The axis of the d directions, which may also stand just before the sites.

    Returns:
        The energy and the charge, each of shape (*batch, time, slice). `energy_density` is the
        mean of the first over the slices, without the two of an open boundary, and
        `topological_charge` is the sum of the second. The charge is zero unless d = 4.
    """
    given = {"times": times, "c1": c1, "boundary": boundary, "step_size": step_size}
    lattice = Lattice(_NAME, U, link_dim, **given)
    if not isinstance(step_size, (float, Real, torch.SymFloat, Tensor)):
        raise TypeError(f"{_NAME}: step_size is {step_size!r}; pass a float")
    if not (step_size := float(step_size)) > 0:
        raise checks.DomainError(f"{_NAME}: step_size is {step_size}; it must be above zero")
    ends, (stops, known) = Boundary(lattice, boundary, least=3), _read_times(lattice, times)
    V, flow = ends.links(), flow_on(lattice, ends, c1)._replace(step_size=step_size)
    start, sums, numbers = flow.time, [], known or range(1, stops.shape[0] + 1)
    shows = bool(progress) and lattice.split.is_first()
    with lattice.split.together(_NAME), progress_bar(shows, "flow", numbers[-1]) as show:
        for k, stop in enumerate(slices(stops, 0)):
            if k or not (known and known[0] == 0 and isinstance(c1, (float, int))):
                V = general.flowed(V, flow._replace(time=stop - start, start=start.detach()))
            start = stop.expand(V.batch)
            sums.append(_sums_by_slice(V, ends))
            if shows:
                show(numbers[k], f"t = {known[k]:.4g}" if known else "")
    totals = lattice.split.summed_in_slices(torch.stack(sums, len(V.batch)))
    energy, charge = slices(totals, -1)
    results = energy / math.prod(lattice.extents[:-1]), charge / CHARGE_UNIT
    first, second = [lattice.split.joined_slices(x.to(lattice.real_dtype)) for x in results]
    return first, second
