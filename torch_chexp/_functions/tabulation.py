"""From a function n -> r_n to the table of the coefficients that a batch of matrices needs."""

import cmath
import math
import warnings
from collections.abc import Callable
from numbers import Complex
from typing import Any

import torch
from torch import Tensor

from .._runtime import Operator, checks, constant_for, internals
from . import convergence, parameters
from .polynomial import polynomials

# The first table stops short of 171!, which overflows in many a callable.
FIRST_TERMS = 160
# How far to look for the next coefficient after a run of zeros.
LOOK_AHEAD = 2560
MAX_TERMS = 40960


def _series_length(
    A: Tensor,
    values: Tensor,
    changes: Tensor,
    function: str,
    start: int,
    precision: torch.dtype,
    stored: bool,
    at_zeros: str,
) -> Tensor:
    """How many of `values` to use, for A (*outer, M, N, N) and coefficients (*outer, F, K).

    `changes` are those of the coefficients with their parameters, and `stored` says that they are
    parameters themselves. If both end in zeros, `at_zeros` says to "read on", "warn" or "stop".
    """
    counts = values.new_zeros(values.shape[:-1], dtype=torch.int64)
    if A.numel() == 0 or counts.numel() == 0:
        return counts + min(values.shape[-1], start + 1)
    limits = torch.finfo(precision)
    rows = torch.stack([values, changes]).flatten(1, -2).cpu()
    rows = convergence.without_false_zeros(rows, start, limits.tiny)
    if stored:
        rows[1] = torch.where(rows[0].isinf(), rows[0], rows[1])
    if at_zeros != "stop" and convergence.ends_in_zeros(rows, start).all(0).any():
        if at_zeros == "read on":
            raise convergence.NeedsMoreTerms(
                f"{function}: the coefficients that a trace has read end in zeros; trace again "
                "with these parameters"
            )
        warnings.warn(
            f"{function}: compiled code has read {rows.shape[-1] - start} coefficients, and takes "
            "the zeros at their end for the end of the series; pass `max_terms` to confirm that",
            stacklevel=1,
        )
    terms = convergence.terms_needed(A, rows, function=function, start=start, epsilon=limits.eps)
    counts.copy_(terms.counts.reshape(2, *counts.shape).amax(0))
    if limits.eps > convergence.DOUBLE_EPSILON:
        used = torch.where(_place(values) < counts[..., None], values, 0)[..., : int(counts.max())]
        used = used.unsqueeze(-3).expand(*A.shape[:-2], *used.shape[-2:])
        result = polynomials.kernel(A, used, False)
        convergence.check_cancellation(A, used, result, terms.log_bound, limits.eps)
    return counts


series_length = Operator(
    "series_length(Tensor A, Tensor values, Tensor changes, str function, int start, "
    "ScalarType precision, bool stored, str at_zeros) -> Tensor counts",
    _series_length,
    allocate=lambda A, values, *_: values.new_empty(values.shape[:-1], dtype=torch.int64),
    own_axes=3,
    synchronises=True,
)


def _place(table: Tensor) -> Tensor:
    return torch.arange(table.shape[-1], device=table.device)


def _local(x: Tensor) -> Tensor:
    return x.to_local() if hasattr(x, "placements") else x  # type: ignore[attr-defined]


def _table(values: list[Any], device: torch.device) -> Tensor:
    """(*F, K) in double precision, and complex only if a value is."""
    if all(type(value) is float for value in values):
        return torch.tensor(values, dtype=torch.float64, device=device)
    runs: list[Any] = []  # of numbers, or of tensors
    for value in values:
        if not runs or isinstance(value, Tensor) != isinstance(runs[-1][-1], Tensor):
            runs.append([])
        runs[-1].append(value)
    is_complex = any(checks.is_complex(value) for value in values)
    dtype = torch.complex128 if is_complex else torch.float64
    shape = torch.broadcast_shapes((), *[x.shape for x in values if isinstance(x, Tensor)])

    def fitted(x: Tensor) -> Tensor:
        return x if x.device == device and x.shape == shape else x.to(device).expand(shape)

    parts = [
        checks.widened(torch.stack([fitted(x) for x in run], -1), dtype)
        if isinstance(run[0], Tensor)
        else torch.tensor(run, dtype=dtype, device=device).expand(*shape, -1)
        for run in runs
    ]
    return torch.cat(parts, -1)


class _Reader:
    """The coefficients from the power `first` on, as far as they have been read."""

    values: list[Any]
    nudged: list[Any]

    def __init__(self, function: str, coefficient: Callable[[int], Any], first: int) -> None:
        self.function, self.coefficient, self.first = function, coefficient, first
        self.values, self.nudged = [], []
        self.overflowed = self.differentiable = self.stored = False
        self._in_double = parameters.InDouble()

    def read(self, count: int) -> None:
        with self._in_double:
            while len(self.values) < count and not self.overflowed:
                self.values.append(self._checked(self.first + len(self.values)))
        for k in range(len(self.nudged), len(self.values)):
            value = moved = self.values[k]
            if isinstance(value, Tensor) and internals.may_be_differentiated(value):
                moved, again = parameters.nudged(self.coefficient, self.first + k)
                self.differentiable, self.stored = True, self.stored or again is value
            self.nudged.append(moved)

    def _checked(self, n: int) -> Any:
        try:
            value = self.coefficient(n)
            if (type(value) is float and math.isfinite(value)) or isinstance(value, Tensor):
                return value
            if not isinstance(value, Complex) and not hasattr(value, "imag"):
                raise TypeError(
                    f"{self.function}: coefficient {n} is not a number; return one, or a tensor"
                )
            value = float(value.real) if value.imag == 0 else complex(value)
        except OverflowError:
            value = math.inf
        if math.isfinite(value) if isinstance(value, float) else cmath.isfinite(value):
            return value
        if n < max(self.first, 0) + 8:
            raise checks.DomainError(
                f"{self.function}: coefficient {n} is not finite, so the series diverges; "
                "rescale it"
            )
        self.overflowed = True
        return math.inf

    def ends_in_plain_zeros(self) -> bool:
        tail = self.values[-max(len(self.values) // 4, 1) :]
        return all(not isinstance(x, Tensor) and x == 0 for x in tail)

    def precision(self) -> torch.dtype:
        """The coarsest that any tensor on the way to a coefficient had."""
        kinds = self._in_double.dtypes + [x.dtype for x in self.values if isinstance(x, Tensor)]
        for coarse in (torch.bfloat16, torch.float16):
            if coarse in kinds:
                return coarse
        single = torch.float32 in kinds or torch.complex64 in kinds
        return torch.float32 if single else torch.float64

    def _rows(self, values: list[Any], device: torch.device) -> tuple[Tensor, torch.Size]:
        """(functions, K) from the power 0 on, and the shape of the functions."""
        padded = [0.0] * max(self.first, 0) + values[max(-self.first, 0) :]
        table = _local(_table(padded, device).detach())
        return checks.as_complex(table).reshape(-1, table.shape[-1]), table.shape[:-1]

    def lengths(self, A: Tensor, at_zeros: str) -> Tensor:
        """How many of the values read each function needs, of shape (*F)."""
        values, functions = self._rows(self.values, A.device)
        changes = torch.zeros_like(values)
        if self.differentiable:
            changes = self._rows(self.nudged, A.device)[0] - values
        matrices = _local(A.detach()).reshape(-1, *A.shape[-2:]) if A.shape[-1] else A[None]
        options = self.function, max(self.first, 0), self.precision(), self.stored, at_zeros
        return series_length(matrices, values, changes, *options).reshape(functions) - self.first


def _lengths(reader: _Reader, A: Tensor, max_terms: int | None) -> Tensor:
    """Reads ever more coefficients, until they show where the series may end."""
    negative, limit = max(-reader.first, 0), max_terms or MAX_TERMS
    count = min(limit, FIRST_TERMS)
    if torch.compiler.is_compiling():
        # A graph cannot try again. It can tell a zero only if that is a number.
        reader.read(negative + (max_terms or count))
        while not max_terms and count < LOOK_AHEAD and reader.ends_in_plain_zeros():
            count *= 4
            reader.read(negative + count)
        sure = max_terms or reader.overflowed or count >= LOOK_AHEAD
        return reader.lengths(A, "stop" if sure else "warn")
    while True:
        reader.read(negative + count)
        final = reader.overflowed or count == limit
        try:
            return reader.lengths(A, "stop" if final or count >= LOOK_AHEAD else "read on")
        except convergence.NeedsMoreTerms:
            if final:
                raise
        count = min(4 * count, limit)


def tabulate(
    function: str,
    coefficient: Callable[[int], Any],
    A: Tensor,
    *,
    lowest_power: int = 0,
    max_terms: int | None = None,
) -> Tensor:
    """The coefficients (*F, K) that a complex128 A needs. Those that it does not are zero."""
    if max_terms is not None:
        checks.count(function, "max_terms", max_terms, least=8)
    reader = _Reader(function, coefficient, lowest_power)
    lengths = _lengths(reader, A, max_terms)
    if reader.differentiable and hasattr(A, "placements"):
        lengths = _largest_over_ranks(lengths, A)
    longest = lengths.max() if lengths.numel() else lengths.sum()
    if not torch.compiler.is_compiling() and internals.can_skip_dispatcher((longest,)):
        count = max(int(longest), 1)
        reader.read(count)
        values = reader.values[:count]
    elif reader.differentiable:
        values = [
            parameters.gated(coefficient, lowest_power + k, k < longest)
            if isinstance(value, Tensor)
            else value
            for k, value in enumerate(reader.values)
        ]
    else:
        values = reader.values
    table = _table(values, A.device)
    return torch.where(constant_for(table, _place(table) < lengths[..., None]), table, 0)


def _largest_over_ranks(x: Tensor, A: Any) -> Tensor:
    """The ranks sum their gradients in the coefficients, so they must use the same ones."""
    from torch.distributed.tensor import DTensor, Partial

    return DTensor.from_local(x, A.device_mesh, [Partial("max")] * A.device_mesh.ndim).full_tensor()
