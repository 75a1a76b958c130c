"""The heat kernel of SU(N) matrices: its logarithm, and the Lie derivative of that.

With the slopes s of log K in the angles, the score is V diag(i s / 2) V^H. In the eigenbasis, its
change has the entry (j, k) of that of U times (i / 2) (s_j - s_k) / (z_j - z_k). Where the
eigenvalues z nearly meet, that quotient follows from the Hessian, as for `spectral_map`.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._functions.logarithm import off_the_group
from ..._functions.polar import near_polar_derivative
from ..._runtime import (
    Call,
    Kind,
    Launches,
    Operator,
    Rules,
    checks,
    constant_for,
    synchronising,
    traceable,
)
from ..._runtime.operators.backends import first_failure
from ..._runtime.operators.declaration import ANY_DTYPE
from ...linalg._parts import conjugated, imaginary_part, phases, times_i
from ...linalg._perturbation import diagonal_of, from_spectrum, gaps_of, off_diagonal_like
from ...linalg._products import adjoint_times, identity_like, times, times_adjoint
from ...linalg._ties import HEAT_KERNEL
from .._eig import angles_and_vectors
from .._projections import polar
from . import angles as of_angles
from .arguments import check_size, times_for

_DENSITY, _SCORE = "su.heat_kernel_log_density", "su.heat_kernel_score"


def _decomposed(U: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    angles, V = angles_and_vectors(U, False, HEAT_KERNEL)
    return angles.to(t.dtype), V


def _require_domain(function: str, U: Tensor, t: Tensor, values: Tensor) -> None:
    """`values` has one number for each matrix."""
    if (index := first_failure(U, values.masked_fill(t.isnan(), 0)[..., None, None])) is None:
        return
    if not t[index] > 0:
        raise checks.DomainError(
            f"{function}: t is {float(t[index]):.3g} at index {index}; it must be positive, or "
            "pass check=False to get NaN"
        )
    raise off_the_group(function, U, index)


def _compute_density(U: Tensor, t: Tensor, check: bool) -> Tensor:
    values = of_angles.log_density(_decomposed(U, t)[0], t).to(U.dtype.to_real())
    if check:
        _require_domain(_DENSITY, U, t, values)
    return values


def _compute_score(U: Tensor, t: Tensor, check: bool) -> Tensor:
    angles, V = _decomposed(U, t)
    slopes = of_angles.slopes(angles, t)
    if check:
        _require_domain(_SCORE, U, t, slopes[..., 0])
    return from_spectrum(V, times_i((slopes / 2).to(U.dtype.to_real())))


def _by_kernels(compute: Callable[[Tensor, Tensor, bool], Tensor]) -> Launches:
    def fill(U: Tensor, t: Tensor, check: bool, result: Tensor) -> None:
        result.copy_(compute(U, t, check))

    return Launches(fill, "eig_su")


def _density_gradients(call: Call, *, in_links: bool, in_time: bool) -> tuple[Tensor | None, ...]:
    U, t = call.U, call.t
    G = rate = None
    if in_links:
        W = polar(U, False)
        G = near_polar_derivative(U, W, times(_score(U, t, False), W) * 2, adjoint=True)
    if in_time:
        rate = of_angles.gradients(_decomposed(U, t)[0], t)[1]
    return G, rate


def _density_vjp(call: Call, g: Tensor) -> tuple[Tensor | None, Tensor | None]:
    G, rate = _density_gradients(call, in_links=call.needs_grad("U"), in_time=call.needs_grad("t"))
    return None if G is None else G * g[..., None, None], None if rate is None else rate * g


def _density_jvp(call: Call, dU: Tensor, dt: Tensor) -> Tensor:
    G, rate = _density_gradients(call, in_links=True, in_time=True)
    assert G is not None and rate is not None
    products = torch.view_as_real(G) * torch.view_as_real(dU.resolve_conj())
    return products.sum((dt.ndim, dt.ndim + 1, dt.ndim + 2)) + (rate * dt).to(products.dtype)


class _ScoreDerivative:
    """Its parts, in the precision of the matrices."""

    def __init__(self, U: Tensor, t: Tensor) -> None:
        angles, self.V = _decomposed(U, t)
        n, axis, real = U.shape[-1], t.ndim, U.dtype.to_real()
        units = constant_for(t, torch.eye(n + 1, dtype=t.dtype, device=t.device)[:n, None])
        rows = angles[..., None, :].expand(*t.shape, n, n), t[..., None].expand(*t.shape, n)
        H, in_time = of_angles.derivatives(*rows, units.expand(*t.shape, n, 1, n + 1))
        halves = gaps_of(angles) * 0.5
        sines, cosines = halves.sin(), halves.cos()
        # The slopes change over this distance, which is short near the cut of the logarithm.
        margin = 2 * math.pi - (angles.narrow(axis, n - 1, 1) - angles.narrow(axis, 0, 1))
        length = (t[..., None] / (4 * math.pi) + 0.1 * margin).clamp(max=1).detach()
        is_near = sines.abs() < torch.finfo(t.dtype).eps ** (1 / 3) * length[..., None]
        curvatures = diagonal_of(H)[..., None] - H
        limits = (curvatures + curvatures.mT) * cosines.sign()
        quotients = gaps_of(of_angles.gradients(angles, t)[0]) / torch.where(is_near, 1, sines)
        quotients = torch.where(is_near, limits, quotients) * off_diagonal_like(H) * 0.25
        turns = phases((angles * -0.5).to(real))
        self.factors = turns[..., :, None] * turns[..., None, :] * quotients.to(real)
        self.spectrum = phases(angles.to(real))
        self.hessian, self.in_time = (H * 0.5).to(real), (in_time * 0.5).to(real)
        self.W = polar(U, False)

    def in_angles(self, vector: Tensor) -> Tensor:
        return (self.hessian * vector[..., None, :]).sum(vector.ndim)

    def matrix(self, K: Tensor, diagonal: Tensor) -> Tensor:
        K = K + identity_like(K) * diagonal[..., None, :]
        return times_adjoint(times(self.V, K), self.V)


def _score_vjp(call: Call, G: Tensor) -> tuple[Tensor, Tensor]:
    parts = _ScoreDerivative(call.U, call.t)
    K = adjoint_times(parts.V, times(G, parts.V))
    in_slopes = imaginary_part(diagonal_of(K))
    diagonal = times_i(parts.in_angles(in_slopes)) * parts.spectrum
    grad_W = parts.matrix(K * conjugated(parts.factors), diagonal)
    grad_t = (parts.in_time * in_slopes).sum(call.t.ndim).to(call.t.dtype)
    return near_polar_derivative(call.U, parts.W, grad_W, adjoint=True), grad_t


def _score_jvp(call: Call, dU: Tensor, dt: Tensor) -> Tensor:
    parts = _ScoreDerivative(call.U, call.t)
    dW = near_polar_derivative(call.U, parts.W, dU, adjoint=False)
    K = adjoint_times(parts.V, times(dW, parts.V))
    changes = parts.in_angles(imaginary_part(diagonal_of(K) * conjugated(parts.spectrum)))
    changes = changes + parts.in_time * dt[..., None].to(changes.dtype)
    return parts.matrix(K * parts.factors, times_i(changes))


_TIME = {"Time": Kind(lambda U, *_: U.shape[:-2], ANY_DTYPE)}
_density = Operator(
    "heat_kernel_log_density(Matrix U, Time t, bool check) -> Real log_density",
    _by_kernels(_compute_density),
    portable=synchronising(_compute_density),
    derivative=Rules(_density_vjp, _density_jvp),
    synchronises="check",
    kinds=_TIME,
)
_score: Operator = Operator(
    "heat_kernel_score(Matrix U, Time t, bool check) -> Matrix score",
    _by_kernels(_compute_score),
    portable=synchronising(_compute_score),
    derivative=Rules(_score_vjp, _score_jvp),
    synchronises="check",
    kinds=_TIME,
)


def _operands(function: str, U: Tensor, t: float | Tensor) -> tuple[Tensor, Tensor]:
    wide = checks.complex_matrices(function, U)
    check_size(function, U.shape[-1])
    time = constant_for(wide, times_for(function, t, wide))
    batch = torch.broadcast_shapes(wide.shape[:-2], time.shape) if time.ndim else wide.shape[:-2]
    return wide.expand(*batch, -1, -1), time.expand(batch)


@traceable
def heat_kernel_log_density(U: Tensor, t: float | Tensor, *, check: bool = True) -> Tensor:
    """log K(U, t), for the density K of Brownian motion on SU(N) against the Haar measure.

    K starts at the identity, and dK/dt is half the sum of d_a d_a K. For a motion from V, pass
    U V^H. Derivatives of first and second order are accurate at repeated eigenvalues too.

    Args:
        U: Complex matrices, of shape (..., N, N), within 1e-3 of SU(N) for N up to 4.
        t: A positive number; or a tensor with one for each sample, along the first axes of `U`; or
            one that broadcasts against its batch axes. It gets a gradient.
        check: Whether a matrix off the group, or a time that is not positive, raises `DomainError`.
            That test synchronises with the host. Without it the result is NaN.

    Returns:
        Real values, one for each matrix.
    """
    wide, time = _operands(_DENSITY, U, t)
    if U.shape[-1] == 1:
        return checks.narrowed_real(imaginary_part(wide * 0)[..., 0, 0], U.dtype)
    return checks.narrowed_real(_density(wide, time, bool(check)), U.dtype)


@traceable
def heat_kernel_score(U: Tensor, t: float | Tensor, *, check: bool = True) -> Tensor:
    """The `su.grad` of `heat_kernel_log_density`, which a diffusion model learns.

    Args:
        U: Complex matrices, of shape (..., N, N), within 1e-3 of SU(N) for N up to 4.
        t: As for `heat_kernel_log_density`.
        check: Likewise.

    Returns:
        Elements of su(N), with the dtype of `U`. At short times they approach -logm_su(U) / t.
    """
    wide, time = _operands(_SCORE, U, t)
    score = wide * 0 if U.shape[-1] == 1 else _score(wide, time, bool(check))
    return checks.narrowed(score, U.dtype)
