"""Energy and charge along one flow."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks, traceable
from ..._runtime.lists import known_to_host
from ..._runtime.progress import progress_bar
from .._fields import Boundary, Field, Lattice, slices
from .._observables.clover import CHARGE_UNIT, squares_by_site
from .flow_operators import general
from .gradient_flow import operands_of_flow
from .integration import Flow

_NAME = "lattice.flow_history"
STEP_SIZE = 0.1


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


def _by_slice(lattice: Lattice, V: Field, ends: Boundary) -> tuple[Tensor, Tensor]:
    squares, first = squares_by_site(V, V.d == 4, ends), len(V.batch)
    wide = squares.dtype if squares.is_mps else torch.float64
    sums = squares.sum(tuple(range(first, first + V.d - 1)), dtype=wide)
    energy, *dual = slices(lattice.split.summed_in_slices(sums), -1)
    charge = dual[0] / CHARGE_UNIT if dual else 0 * energy
    energy = energy / math.prod(lattice.extents[:-1])
    return energy.to(lattice.real_dtype), charge.to(lattice.real_dtype)


def measurements(
    lattice: Lattice,
    ends: Boundary,
    stops: Tensor,
    from_zero: bool,
    c1: float | Tensor,
    step_size: float,
) -> Iterator[tuple[Tensor, Tensor]]:
    """The energy and the charge [*batch, this rank's slice] at each of the `stops`, of which the
    first may be known to be zero."""
    V, operands = ends.links(), operands_of_flow(lattice, ends, c1)
    start = lattice.real("0", 0.0).expand(V.batch)
    for k, stop in enumerate(slices(stops, 0)):
        if k or not from_zero:
            flow = Flow(time=stop - start, start=start.detach(), step_size=step_size, **operands)
            V = general.flowed(V, flow)
        start = stop.expand(V.batch)
        yield _by_slice(lattice, V, ends)


@traceable
def flow_history(
    U: Tensor,
    times: Sequence[float] | Tensor,
    *,
    c1: float | Tensor = 0.0,
    boundary: str = "periodic",
    progress: bool = False,
    step_size: float = STEP_SIZE,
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
    given: dict[str, Any] = {"times": times, "c1": c1, "boundary": boundary, "step_size": step_size}
    lattice = Lattice(_NAME, U, link_dim, **given)
    if not (step_size := checks.plain_float(_NAME, "step_size", step_size)) > 0:
        raise checks.DomainError(f"{_NAME}: step_size is {step_size}; it must be above zero")
    ends, (stops, known) = Boundary(lattice, boundary, least=3), _read_times(lattice, times)
    numbers, shows = known or range(1, stops.shape[0] + 1), progress and lattice.split.is_first()
    # Even a flow of no length gives a tensor c1 its gradient.
    from_zero, rows = numbers[0] == 0 and not isinstance(c1, Tensor), []
    # Torch 2.6 cannot compile even an unwanted bar.
    bar: Any = progress_bar(True, "flow", numbers[-1]) if shows else nullcontext()
    with lattice.split.together(_NAME), bar as show:
        for k, row in enumerate(measurements(lattice, ends, stops, from_zero, c1, step_size)):
            rows.append(row)
            if shows:
                show(numbers[k], f"t = {known[k]:.4g}" if known else "")
    energy, charge = [torch.stack([row[k] for row in rows], len(lattice.batch)) for k in (0, 1)]
    return lattice.split.joined_slices(energy), lattice.split.joined_slices(charge)
