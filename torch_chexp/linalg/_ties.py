"""Notices derivatives of eigenvectors and singular vectors where their values repeat.

Those divide by the gaps between values. In a smooth loss the large terms cancel, and a derivative
of order k keeps an error of eps / gap^k. No rule can repair that: a gradient of zero in a vector
may be one that has cancelled. So the result stays as it is, with a warning.
"""

import math

import torch
from torch import Tensor

from .._runtime import (
    Call,
    Operator,
    checks,
    internals,
    like_first,
    native,
    self_adjoint,
    warn,
)

SPECTRAL_MAP, HEAT_KERNEL = "su.spectral_map", "su.heat_kernel_score"
HERMITIAN_MAP = "linalg.hermitian_map"
_TIE_TO_ROUNDING = 128  # times eps
_MESSAGES = {
    "linalg.eigh": "a matrix has repeated or nearly repeated eigenvalues, so this derivative "
    "through its eigenvectors may be wrong; for a function of the matrix use "
    "linalg.hermitian_map, or expm, logm, sqrtm, inv_sqrtm or power_series, which are safe there",
    "linalg.svd": "a matrix has repeated or nearly repeated singular values, or is singular and "
    "either complex or rectangular, so this derivative through its singular vectors may be wrong; "
    "linalg.polar and su.project_group are safe there for U Vh, and linalg.hermitian_map for a "
    "function of A^H A",
    HERMITIAN_MAP: "a matrix has repeated or nearly repeated eigenvalues, so this third or higher "
    "derivative in it may be wrong; expm, logm, sqrtm, inv_sqrtm and power_series are safe there "
    "to every order",
    "su.eig": "a matrix has repeated or nearly repeated eigenvalues, so this derivative through "
    "its eigenvectors may be wrong; su.spectral_map is safe there to the first order, and "
    "logm_su, logm and power_series to every order",
    SPECTRAL_MAP: "a matrix has repeated or nearly repeated eigenvalues, so this second or higher "
    "derivative in it may be wrong; write the map with logm_su, expm_su or power_series, which "
    "are safe there",
    HEAT_KERNEL: "a matrix has repeated or nearly repeated eigenvalues, so a second derivative of "
    "the score in it, or a third of heat_kernel_log_density, may be wrong; lower orders are "
    "safe there",
}


def _gaps(values: Tensor, function: str, is_complex: bool) -> tuple[Tensor, Tensor | float]:
    """Those between sorted neighbours along the first axis, and the size of the matrices."""
    values = values.movedim(-1, 0).contiguous()  # torch is slow along a short last axis
    gaps, first, last = values.diff(dim=0).abs_(), values[:1], values[-1:]
    if function == "linalg.eigh":
        return gaps, torch.maximum(-first, last)
    if function == HERMITIAN_MAP:  # f may vary on a scale far above that of a small matrix
        return gaps, torch.maximum(-first, last).clamp(min=0.01)
    if function == "linalg.svd":
        # The phases of a complex pair of vectors turn by the inverse of its value.
        return torch.cat([gaps, last]) if is_complex else gaps, first
    across_the_cut = (first - last + 2 * math.pi).abs_() + torch.finfo(values.dtype).tiny
    return torch.cat([gaps, across_the_cut]), 1.0


def share_of_rounding(values: Tensor, function: str) -> Tensor:
    """For each complex matrix, how much of a gradient in its vectors may be rounding, if that
    gradient comes from a derivative of theirs."""
    gaps, size = _gaps(values, function, is_complex=True)
    ratios = torch.cat([size / gaps, torch.ones_like(values[None, ..., 0])])
    return 256 * torch.finfo(values.dtype).eps * ratios.square().amax(0)


def _notice(
    x: Tensor,
    values: Tensor,
    function: str,
    is_complex: bool,
    order: int,
    exact_ties: bool,
    check: bool,
) -> Tensor:
    result = like_first(x).copy_(x)
    if not values.numel():
        return result
    (gaps, size), eps = _gaps(values, function, is_complex), torch.finfo(values.dtype).eps
    is_captured = values.is_cuda and torch.cuda.is_current_stream_capturing()
    if is_captured or not check:
        return checks.nan_unless(~(gaps <= _TIE_TO_ROUNDING * eps * size).any(0)[..., None], result)
    loses_half_the_digits = gaps <= eps ** (0.5 / order) * size
    if bool((loses_half_the_digits if exact_ties else loses_half_the_digits & (gaps > 0)).any()):
        warn(f"{function}: {_MESSAGES[function]}")
    return result


def warn_of_ties(function: str, values: Tensor, order: int) -> None:
    """From the kernel of an operator."""
    _notice(values, values, function, False, order, True, True)


def _at_next_order(call: Call, x: Tensor) -> Tensor:
    return _operator(
        x, call.values, call.function, call.is_complex, call.order + 1, True, call.check
    )


# Returns x, which has the shape of the values. Where the call must not synchronise with the host,
# it puts NaN in place of the warning. Its derivative counts as one of the next order.
_operator: Operator = Operator(
    "notice_ties(Tensor x, Tensor values, str function, bool is_complex, int order, "
    "bool exact_ties, bool check) -> Tensor x",
    _notice,
    derivative=self_adjoint(_at_next_order),
    synchronises="check",
    own_axes=1,
)


def _at_second_order(call: Call, x: Tensor) -> Tensor:
    return _operator(x, call.angles, SPECTRAL_MAP, True, 2, True, call.check)


# The same for the rules of a spectral map, which are safe until they are differentiated.
_watch = Operator(
    "watch_ties(Tensor angles, bool check) -> Tensor angles",
    lambda angles, _: like_first(angles).copy_(angles),
    derivative=self_adjoint(_at_second_order),
    own_axes=1,
)


def noticing_ties(
    function: str, values: Tensor, vectors: Tensor, *, forward: bool = False, check: bool = True
) -> Tensor:
    """`values`, for a rule of first derivatives to divide by their gaps.

    The `forward` mode cannot know whether the vectors will be used. At an exact tie their tangents
    are not finite, which needs no warning.
    """
    check = check or native.is_for_cpu(values)  # where it costs no synchronisation
    if function != SPECTRAL_MAP:
        # Tall vectors turn out of their span by the inverse of a value, as phases do.
        is_complex = vectors.is_complex() or vectors.shape[-2] > values.shape[-1]
        return _operator(values, values, function, is_complex, 1, not forward, check)
    is_differentiated = internals.is_transformed() or torch.is_grad_enabled()
    return _watch(values, check) if is_differentiated else values
