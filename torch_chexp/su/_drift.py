"""Keeps rounding errors from carrying links off the group, and their phases and zeros intact."""

import math

import torch
from torch import Tensor

from .._runtime import Launch, Operator, Rules, checks, synchronising
from ..linalg._portable import decompose, matmul

# As in csrc/core/matrices/group.h.
_MAX_DRIFT, _MAX_DEFECT = 256, 1e-3
_MAX_PHASE_BY_DEFECT, _MAX_PHASE_BY_ROUNDING = 8, 32


def _square_defect(
    U: Tensor, limit: float, has_real_determinant: Tensor | bool = False, special: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """The new links, which were within `limit`, and which have a real determinant."""
    n = U.shape[-1]
    identity = torch.eye(n, dtype=U.dtype, device=U.device)
    defect = matmul(U.mH, U) - identity
    size = torch.linalg.matrix_norm(defect, keepdim=True)
    near = size <= limit * math.sqrt(n)
    det = decompose(torch.linalg.det, torch.where(near, U, identity))[..., None, None]
    error = _MAX_PHASE_BY_DEFECT * size + _MAX_PHASE_BY_ROUNDING * torch.finfo(U.dtype).eps
    is_real = (det.imag.abs() <= error.clamp(max=limit)) | has_real_determinant
    angle = torch.where(is_real, det.imag * det.real * (2 * special / max(n, 1)), 0)
    return torch.where(near, U - matmul(U, defect + 1j * angle * identity) / 2, U), near, is_real


def _drift_operator(name: str, keeps_trace: bool) -> Operator:
    """It changes nothing but rounding errors, so its derivative is the identity."""

    def portable(U: Tensor) -> Tensor:
        return _square_defect(U, _MAX_DRIFT * torch.finfo(U.dtype).eps, special=not keeps_trace)[0]

    return Operator(
        f"{name}(Matrix U) -> Matrix link",
        Launch("remove_drift", link="U", keeps_trace=keeps_trace),
        portable=portable,
        derivative=Rules(lambda _, G: (G,), lambda _, dU: dU.clone(), saves_inputs=False),
    )


remove_drift = _drift_operator("remove_drift", keeps_trace=False)
remove_drift_in_u = _drift_operator("remove_drift_u", keeps_trace=True)  # a small phase stays


def without_drift(U: Tensor, keeps_trace: bool = False) -> Tensor:
    """For the links after a step. In double precision no number of steps would need it."""
    if U.dtype != torch.complex64:
        return U
    return remove_drift_in_u(U) if keeps_trace else remove_drift(U)


def _portable_unitary(U: Tensor, *_: object) -> Tensor:
    valid = checks.is_zero(U)
    has_real_determinant = torch.zeros_like(valid)
    for _step in range(3):
        U, near, has_real_determinant = _square_defect(U, 2 * _MAX_DEFECT, has_real_determinant)
        valid = valid | near
    return checks.nan_unless(valid, U)


def _not_unitary(index: tuple[int, ...], U: Tensor, _check: bool, function: str) -> Exception:
    return checks.DomainError(
        f"{function}: the link at index {index} is neither unitary nor zero: max |U^H U - I| is "
        f"{checks.unitarity_defect(U[index]):.3g}; divide out any factor that is not a sign or "
        "phase, or use su.project_group if the defect is only rounding"
    )


# The nearest unitary links, with exact signs. Zero stays zero, and any other link becomes NaN, or
# with `check` an error in the name of `function`.
make_unitary = Operator(
    "make_unitary(Matrix U, bool check, str function) -> Matrix link",
    Launch("remove_drift", link="U", makes_unitary=True),
    portable=synchronising(_portable_unitary),
    refusal=_not_unitary,
)
