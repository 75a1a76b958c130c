"""The rule that ends a power series, and the check that its sum can be trusted.

A row of coefficients is known up to its first entry that is not finite. If its last quarter is
zero, it has ended. Otherwise its last terms must fall, so fast that a geometric continuation is
below the precision of the sum. The terms are bounded by the norms of the powers, for the value and
for the derivative in the matrix. Everything is kept in logarithms, since powers and coefficients
may each leave the range of floats.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.distributed.indices import Index
from ..linalg._products import times

DOUBLE_EPSILON = 2.0**-52
# A term counts until it is this far below the largest. The margin covers a slowly falling tail.
_LOG_NEGLIGIBLE = math.log(DOUBLE_EPSILON / 1000)


class NeedsMoreTerms(checks.DomainError):
    """The table of coefficients is too short."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return checks.DomainError, self.args  # a pickle names only what is public


@dataclass
class Terms:
    counts: Tensor  # for each row, how many leading coefficients to use
    log_bound: float  # on the sum of the terms' norms


def _rows(coefficients: Tensor) -> Tensor:
    """(rows, K) on the CPU, without the repetitions of an expanded tensor."""
    strides = coefficients.stride()[:-1]
    unique = tuple(slice(1) if stride == 0 else slice(None) for stride in strides)
    return coefficients[unique].flatten(0, -2).cpu()


def _leading(condition: Tensor) -> Tensor:
    """How many entries at the start of each row meet a condition, of shape (rows, 1)."""
    return condition.cumprod(-1).sum(-1, keepdim=True)


def _extent(condition: Tensor) -> Tensor:
    """One past the last entry of each row that meets a condition, of shape (rows, 1)."""
    places = torch.arange(1, condition.shape[-1] + 1, device=condition.device)
    return (condition * places).amax(-1, keepdim=True)


def _meets_nan(rows: Tensor, known: Tensor) -> Tensor:
    after = rows.gather(-1, known.clamp(max=rows.shape[-1] - 1))
    return after.isnan() & ~after.isinf()


def ends_in_zeros(rows: Tensor, start: int = 0) -> Tensor:
    """Whether the last quarter of the entries from `start` on is zero, of shape (rows, 1)."""
    count = rows.shape[-1]
    return _extent(rows != 0) <= count - max((count - start) // 4, 1)


def without_false_zeros(rows: Tensor, start: int, tiny: float) -> Tensor:
    """The rows, with inf for the zeros at their end that come of the range of floats.

    Coefficients may fade below `tiny`. Or a denominator overflows, and soon the rest does too.
    """
    size, place = rows.abs(), torch.arange(rows.shape[-1], device=rows.device)
    count, known = rows.shape[-1], _leading(rows.isfinite())
    size = torch.where(place < known, size, 0)
    filled, largest = _extent(size > 0), size.amax(-1, keepdim=True)
    last = size.gather(-1, (filled - 1).clamp(min=0))
    fading = (last < 1e8 * tiny * largest.clamp(min=1)) & (last < 1e-8 * largest)
    fading &= (size > 0).sum(-1, keepdim=True) > 3
    soon = _meets_nan(rows, known) & (known - start < 4 * (filled - start))
    abrupt = (known < count) & (filled > start) & ((last < math.sqrt(tiny)) | soon)
    # Zeros that are real end the series, whatever overflows after them.
    ended = (known - start >= 8) & (4 * (known - filled) >= known - start)
    tail = torch.where((fading | abrupt) & (filled < known), math.inf, torch.where(ended, 0, rows))
    return torch.where(place < filled, rows, tail)


def _normalised(P: Tensor) -> tuple[Tensor, Tensor]:
    """P / |P| and log |P|."""
    parts = torch.view_as_real(P.resolve_conj()).flatten(-3)
    size = parts.abs().amax(-1).clamp(min=1e-300)
    norm = torch.linalg.vector_norm(parts / size[..., None], dim=-1) * size
    return P * (1 / norm.clamp(min=1e-300))[..., None, None], norm.log()


def _power_bounds(measured: list[float], count: int) -> Tensor:
    """Bounds on the log norms of A^n and of its derivative, from log |A^(2^j)| for the first j."""
    value, slope = torch.tensor([[0.0], [-math.inf]], dtype=torch.float64, device="cpu")
    step, step_slope = 0.0, 0.0  # of the power 2^j
    for j in range(count.bit_length()):
        step = measured[j] if j < len(measured) else 2 * step
        slope = torch.cat([slope, torch.logaddexp(step_slope + value, step + slope)])
        value = torch.cat([value, step + value])
        step_slope += step + math.log(2)
    return torch.stack([value, slope])[:, None, :count]


class _Windows:
    """The last three eighths of the coefficients that are not zero, in each row."""

    def __init__(self, filled: Tensor) -> None:
        total = filled.sum(-1, keepdim=True)
        # An even width holds as many even terms as odd ones.
        width = torch.where(total < 6, 1, 2 * (total // 16).clamp(min=1))
        age = (total - filled.cumsum(-1)) // width
        self._masks = torch.stack([filled & (age == k) for k in range(3)])
        self._complete = total[:, 0] >= 3

    def log_tail(self, shares: Tensor) -> Tensor:
        """What would follow the terms with these log sizes, if they fell as their last ones do."""
        last, middle, first = torch.where(self._masks, shares, -math.inf).logsumexp(-1)
        fall = torch.maximum(last - middle, middle - first)
        tail = torch.where(fall < 0, last + fall - torch.log(-fall.expm1()), math.inf)
        # The powers of a nilpotent matrix end by themselves.
        vanished = (last == -math.inf) & self._masks[0].any(-1)
        return torch.where(vanished, -math.inf, torch.where(self._complete, tail, math.inf))


def _refusal(function: str, known: int, count: int) -> checks.DomainError:
    if known < count:
        return checks.DomainError(
            f"{function}: the coefficients overflow or underflow after {known} terms, before the "
            "series has converged at A, unless it diverges; compute them from float64 tensors "
            "and logarithms (math.lgamma), rescale the series, or move `center` nearer to the "
            "eigenvalues"
        )
    return NeedsMoreTerms(
        f"{function}: the series diverges at A, or has not converged within {count} terms; move "
        "`center` nearer to the eigenvalues, or if it does converge raise `max_terms`"
    )


def terms_needed(
    A: Tensor,
    coefficients: Tensor,
    *,
    function: str = "power_series",
    start: int = 0,
    epsilon: float = DOUBLE_EPSILON,
) -> Terms:
    """Applies the rule at every finite matrix, to coefficients of the precision `epsilon`.

    The first `start` of them are zeros that only shift the rest. A row that reaches a NaN before it
    has converged keeps that NaN.
    """
    rows, count, n = _rows(coefficients), coefficients.shape[-1], A.shape[-1]
    known = _leading(rows.isfinite())
    sizes = torch.where(torch.arange(count, device="cpu") < known, rows.abs().log(), -math.inf)
    filled, meets_nan = sizes > -math.inf, _meets_nan(rows, known)[:, 0]
    converged = ended = (ends_in_zeros(rows, start) & (known == count))[:, 0]
    windows = None if bool(ended.all()) else _Windows(filled)

    power, log_norm = _normalised(
        A if bool(A.sum().isfinite()) else torch.where(checks.finite(A), A, 0)
    )
    measured = [float(log_norm.max())]
    while True:
        terms = sizes + _power_bounds(measured, count)
        totals = terms.logsumexp(-1, keepdim=True)
        shares = (terms - totals.nan_to_num(neginf=0)).amax(0)
        needed = _extent(shares > _LOG_NEGLIGIBLE)
        if windows:
            converged = ended | (windows.log_tail(shares) < math.log(epsilon))
        reach = 2 ** len(measured)
        if bool(converged.all()) and int(needed.max()) <= 32 * reach:
            break
        if reach > count:
            if not bool((converged | meets_nan).all()):
                raise _refusal(function, int(known[~(converged | meets_nan)].min()), count)
            break
        # Higher powers give tighter bounds.
        power, growth = _normalised(times(power, power))
        log_norm = 2 * log_norm + growth
        measured.append(float(log_norm.max()))
    # The margin serves higher derivatives, and small entries that only long paths reach.
    counts = torch.minimum(needed + 2 * n + 8, _extent(filled))
    counts = torch.where(converged[:, None], counts, known + 1)
    return Terms(counts[:, 0], float(totals[0].max()) + math.log(n) / 2)


def check_cancellation(
    A: Tensor, coefficients: Tensor, result: Tensor, log_bound: float, epsilon: float
) -> None:
    """Raises if a sum (*batch, F, N, N) is smaller than its terms by over half the digits."""
    limit = _normalised(result)[1].nan_to_num(-math.inf, neginf=-math.inf) - math.log(epsilon) / 2
    suspect = (limit < log_bound).any(-1) & checks.finite(A)[..., 0, 0]
    if not suspect.any():
        return
    A, sizes = A[suspect], coefficients[suspect].abs().log()
    power, log_norm = _normalised(
        torch.eye(A.shape[-1], dtype=A.dtype, device=A.device).expand_as(A)
    )
    total = sizes[..., 0] + log_norm[:, None]
    for n in range(1, sizes.shape[-1]):
        power, growth = _normalised(times(power, A))
        log_norm = log_norm + growth
        total = torch.logaddexp(total, sizes[..., n] + log_norm[:, None])
    lost = (total > limit[suspect]).any(-1)
    if lost.any():
        index = Index(suspect.nonzero()[lost][0].tolist(), suspect.shape)
        wider = "compute the coefficients in double precision, " * (epsilon > DOUBLE_EPSILON)
        raise checks.DomainError(
            f"power_series: at the matrix at index {index} the series loses over half its digits "
            f"to cancellation; {wider}move `center` nearer to the eigenvalues, or use expm for an "
            "exponential"
        )
