"""Keeps rounding errors from carrying links off the group, and their signs and zeros intact."""

import math

import torch
from torch import Tensor

from .._runtime import checks, native
from .._runtime.autograd import Rules
from .._runtime.operators import Operator, like_first
from .._runtime.waiting import IF_CHECKED_OR_PORTABLE
from ..linalg._portable import argument, decompose, matmul
from ._projections import polar

_MAX_DRIFT, _MAX_DEFECT = 256, 1e-3  # as in csrc/core/matrices/group.h


def _remove_drift(U: Tensor) -> Tensor:
    checks.agree("remove_drift", U)
    result, n = like_first(U), U.shape[-1]
    if native.supports(U):
        native.run("remove_drift", (U,), (result,))
        return result
    limit = _MAX_DRIFT * torch.finfo(U.dtype).eps
    identity = torch.eye(n, dtype=U.dtype, device=U.device)
    defect = matmul(U.mH, U) - identity
    near = torch.linalg.matrix_norm(defect, keepdim=True) <= limit * math.sqrt(n)
    det = decompose(torch.linalg.det, torch.where(near, U, identity))[..., None, None]
    angle = torch.where(det.imag.abs() <= limit, det.imag * det.real * (2 / max(n, 1)), 0)
    return result.copy_(torch.where(near, U - matmul(U, defect + 1j * angle * identity) / 2, U))


# It changes nothing but rounding errors, so its derivative is the identity.
_remove = Operator("remove_drift(Tensor U) -> Tensor", _remove_drift)
_remove.differentiate(Rules(lambda _, G: (G,), lambda _, dU: dU.clone(), saves_inputs=False))


def without_drift(U: Tensor) -> Tensor:
    """For the links after a step. In double precision no number of steps would need it."""
    return _remove(U) if U.dtype == torch.complex64 else U


def _phases(U: Tensor, check: bool) -> Tensor:
    n, nearest = U.shape[-1], polar.kernel(U, False)
    angle = argument((nearest.conj() * U).sum((-2, -1), keepdim=True))
    signed = (angle * (n / math.pi)).round() * (math.pi / n)
    angle = torch.where((angle - signed).abs() <= _MAX_DEFECT, signed, angle)
    z = torch.complex(angle.cos(), angle.sin())
    distance = torch.view_as_real(U - z * nearest).abs().amax((-3, -2, -1))[..., None, None]
    zero = (U == 0).all(-1, keepdim=True).all(-2, keepdim=True)
    z = torch.where(zero, 0, checks.nan_unless(distance <= _MAX_DEFECT, z)).contiguous()
    if check and (index := checks.first_failure(U, z)) is not None:
        raise checks.DomainError(
            f"lattice.hmc_step: the link at index {index} is neither unitary nor zero: max "
            f"|U^H U - I| is {checks.unitarity_defect(U[index]):.3g}; divide out any factor that "
            "is not a sign or phase, or use su.project_group if the defect is only rounding"
        )
    return z


# z of shape (..., 1, 1) with U / z in SU(N), exact for a sign; zero for a zero link; or else NaN.
phases = Operator(
    "link_phases(Tensor U, bool check) -> Tensor",
    _phases,
    lambda U, _: U.new_empty((*U.shape[:-2], 1, 1)),
    waits=IF_CHECKED_OR_PORTABLE,
)


def with_phases(U: Tensor, z: Tensor) -> Tensor:
    """The nearest links that have the given `phases`."""
    return torch.where(z == 0, 0, z * polar(U * z.conj(), check=False))
