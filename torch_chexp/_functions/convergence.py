"""How many terms of a power series a batch of matrices needs, and whether the sum can be trusted.

Everything is kept in logarithms, since powers and coefficients may each leave the range of floats.
"""

import math

import torch
from torch import Tensor

from .._runtime import checks
from ..linalg._products import times

_LOG_EPSILON = math.log(2.0**-52)
# A term counts until it is this far below the largest. The margin covers a slowly falling tail.
_NEGLIGIBLE = _LOG_EPSILON - math.log(1000)
# Coefficients below this are about to underflow, so the zeros after them are not real.
UNDERFLOW = 1e-290


class NeedsMoreTerms(checks.DomainError):
    """The table of coefficients is too short. The terms' decay suggests the length `estimate`."""

    estimate = 0.0

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return checks.DomainError, self.args  # a pickle names only what is public


def _log_sizes(coefficients: Tensor) -> Tensor:
    """log |r_n|, without the repetitions of an expanded tensor."""
    unique = tuple(
        slice(1) if stride == 0 else slice(None) for stride in coefficients.stride()[:-1]
    )
    return coefficients[unique].abs().flatten(0, -2).log().cpu()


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


def _refusal(terms: Tensor, cutoff: Tensor, count: int, underflow: bool) -> checks.DomainError:
    if underflow:
        return checks.DomainError(
            "power_series: the coefficients underflow before the series has converged at A, if it "
            "does not diverge; rescale the series, or move `center` nearer to the eigenvalues"
        )
    quarter = count // 4
    late, earlier = terms[..., -quarter:].amax(-1), terms[..., -2 * quarter : -quarter].amax(-1)
    remaining = ((late - cutoff[..., 0]) / (earlier - late).clamp(min=1e-9) * quarter).nan_to_num(0)
    error = NeedsMoreTerms(
        f"power_series: the series diverges at A, or has not converged within {count} terms; move "
        "`center` nearer to the eigenvalues, or raise `max_terms`"
    )
    error.estimate = count + float(remaining.max())
    return error


def terms_needed(A: Tensor, coefficients: Tensor) -> tuple[int, float]:
    """How many leading coefficients the value and the derivative need at every finite matrix, and
    the log of a bound on the sum of the terms' norms.

    The last quarter of the table must be negligible: that is the evidence of convergence.
    """
    sizes, count = _log_sizes(coefficients), coefficients.shape[-1]
    filled = (sizes > -math.inf).cumsum(-1)
    last = (filled == filled[:, -1:]) & (sizes > -math.inf)
    fading = last & (sizes < math.log(UNDERFLOW))

    power, log_norm = _normalised(torch.where(checks.finite(A), A, 0))
    measured = [float(log_norm.max())]
    while True:
        terms = sizes + _power_bounds(measured, count)
        cutoff = terms.amax(-1, keepdim=True) + _NEGLIGIBLE
        significant = terms > cutoff
        needed = 1 + int(
            (significant.flatten(0, 1).any(0) * torch.arange(count, device="cpu")).max()
        )
        underflow = bool((significant & fading).any())
        converged = needed <= count - count // 4 and not underflow
        reach = 2 ** len(measured)
        if converged and needed <= 32 * reach:
            return needed, float(terms[0].logsumexp(-1).max()) + math.log(A.shape[-1]) / 2
        if reach > count:
            raise _refusal(terms, cutoff, count, underflow)
        # Higher powers give tighter bounds.
        power, growth = _normalised(times(power, power))
        log_norm = 2 * log_norm + growth
        measured.append(float(log_norm.max()))


def check_cancellation(A: Tensor, coefficients: Tensor, result: Tensor, log_bound: float) -> None:
    """Raises if a sum (*batch, F, N, N) is smaller than its terms by over half the digits."""
    limit = _normalised(result)[1].nan_to_num(-math.inf, neginf=-math.inf) - _LOG_EPSILON / 2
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
        index = tuple(suspect.nonzero()[lost][0].tolist())
        raise checks.DomainError(
            f"power_series: at the matrix at index {index} the series loses over half its digits "
            "to cancellation; move `center` nearer to the eigenvalues, or use expm for an "
            "exponential"
        )
