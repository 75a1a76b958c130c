"""What the command `flow` says and draws of its measurements."""

import bisect
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime.checks import DomainError
from ..lattice._smearing.scales import Curve

_LEAST_FOR_ERRORS = 5  # fields; pyerrors takes no fewer
_MOST_IN_LEGEND = 8


def _scale(name: str, times: Sequence[float], energy: Any, reference: float) -> Tensor:
    """NaN if the flow has not reached it."""
    try:
        return getattr(Curve(times, energy, reference), name)()
    except DomainError:
        return torch.tensor(math.nan)


def scales_of(times: Sequence[float], energy: Sequence[float], reference: float) -> list[float]:
    return [float(_scale(name, times, energy, reference)) for name in ("t0", "w0")]


def _shown(name: str, value: float) -> str:
    return f"{name} not reached" if math.isnan(value) else f"{name} = {value:.6g}"


class History(NamedTuple):
    path: str
    lattice: tuple[tuple[int, ...], int, str]  # its extents, N and boundary
    times: list[float]
    energy: list[float]
    charge: list[float]

    def add(self, t: float, energy: float, charge: float) -> None:
        self.times.append(t)
        self.energy.append(energy)
        self.charge.append(charge)

    def rows(self) -> Iterator[tuple[str, float, float, float, float]]:
        for t, energy, charge in zip(self.times, self.energy, self.charge):
            yield self.path, t, energy, t * t * energy, charge

    def line(self, reference: float, common: float) -> str:
        """Q is that at the `common` time of all files, if there is one yet."""
        t0, w0 = scales_of(self.times, self.energy, reference)
        k = bisect.bisect(self.times, (common or math.inf) + 1e-9) - 1
        scales = f"{_shown('t0', t0)}, {_shown('w0', w0)}"
        charge = f"Q = {self.charge[k]:.6g} at t = {self.times[k]:g}"
        return f"{self.path} ({self.lattice[2]}): {scales}, {charge}"


def _with_error(name: str, value: float, samples: Tensor, places: list[int], pyerrors: Any) -> str:
    """The samples fluctuate as the value does."""
    if pyerrors is None or math.isnan(value):
        return _shown(name, value)
    observable = pyerrors.Obs([samples.numpy()], ["files"], idl=[places])
    observable.gamma_method()
    tau = observable.e_tauint["files"]
    return f"{_shown(name, value)} +- {observable.dvalue:.2g} (tau_int = {tau:.2g})"


def _pyerrors(count: int) -> tuple[Any, str]:
    """Or None, and why there are no errors."""
    if count < _LEAST_FOR_ERRORS:
        return None, f"; errors need {_LEAST_FOR_ERRORS} files"
    try:
        import pyerrors
    except ImportError:
        return None, "; for errors, pip install pyerrors"
    return pyerrors, ""


def of_ensemble(found: dict[int, History], reference: float) -> str:
    """The scales of the mean energy. The keys are places in the Markov chain."""
    histories, (pyerrors, remark) = list(found.values()), _pyerrors(len(found))
    if len({x.lattice for x in histories}) > 1:
        return "The lattices differ, so they make no ensemble."
    times = min((x.times for x in histories), key=len)
    energy = torch.tensor([x.energy[: len(times)] for x in histories], dtype=torch.float64)
    places, parts = [k + 1 for k in found], []
    for name in "t0", "w0":
        mean = energy.mean(0).requires_grad_()
        scale, samples = _scale(name, times, mean, reference), energy[:, 0]
        if scale.requires_grad:
            samples = energy @ torch.autograd.grad(scale, mean)[0]
        parts.append(_with_error(name, float(scale.detach()), samples, places, pyerrors))
    squares = torch.tensor([x.charge[len(times) - 1] ** 2 for x in histories], dtype=torch.float64)
    parts.append(_with_error("<Q^2>", float(squares.mean()), squares, places, pyerrors))
    return f"ensemble of {len(found)}: {', '.join(parts)}{remark}"


def plotter(path: str) -> Callable[[list[History], float], None]:
    """Refuses now what would fail after the flow."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise DomainError("--plot needs matplotlib; pip install matplotlib") from None
    figure, suffix = Figure(layout="constrained"), os.path.splitext(path)[1][1:].lower() or "png"
    if suffix not in figure.canvas.get_supported_filetypes():
        raise DomainError(
            f"{path}: matplotlib cannot write .{suffix}; end the name in .png or .pdf"
        )

    def draw(histories: list[History], reference: float) -> None:
        top, bottom = figure.subplots(2, sharex=True)
        for history in histories:
            _, times, _, squared, charge = zip(*history.rows())
            name = os.path.basename(history.path).encode(errors="replace").decode()
            top.plot(times, squared, label=name.replace("$", r"\$"))
            bottom.plot(times, charge)
        top.axhline(reference, color="grey", linestyle=":")
        top.set_ylabel("t² E")
        bottom.set(xlabel="flow time t", ylabel="Q")
        if len(histories) <= _MOST_IN_LEGEND:
            top.legend()
        figure.savefig(os.path.expanduser(path), format=suffix)

    return draw
