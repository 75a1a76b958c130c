"""Derivatives of the decompositions A = L diag(values) R.

Only the one by singular values has an R of its own. The others pass L in its place. The derivation
is in csrc/core/matrices/decompositions/perturbation.h.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime import Kind, Launches, Operator, Rules, checks, internals, launch, warn
from ._parts import conjugated, phases, times_i
from ._products import adjoint, adjoint_times, identity_like, times, times_adjoint
from ._ties import SPECTRAL_MAP, noticing_ties, share_of_rounding

HERMITIAN, UNITARY, SINGULAR = range(3)  # as stored programs have them
_MAX_PHASE_DEPENDENCE = 1e-2  # as in torch


def off_diagonal_like(A: Tensor) -> Tensor:
    """1 - identity. Inductor in torch 2.6 cannot subtract a complex tensor from a number."""
    identity = identity_like(A)
    return torch.ones_like(identity) - identity


def diagonal_of(A: Tensor) -> Tensor:
    return (A * identity_like(A)).sum(-1)


def from_spectrum(V: Tensor, spectrum: Tensor) -> Tensor:
    return times_adjoint(V * spectrum[..., None, :], V)


def gaps_of(spectrum: Tensor) -> Tensor:
    """spectrum[k] - spectrum[j] in row j and column k."""
    return spectrum[..., None, :] - spectrum[..., :, None]


def over_gaps(K: Tensor, gaps: Tensor) -> Tensor:
    """K / gaps, with zeros on the diagonal."""
    return K * (off_diagonal_like(gaps) / (gaps + identity_like(gaps)))


def over_sums(K: Tensor, values: Tensor, shift: Tensor | float = 0) -> Tensor:
    """K / (values[j] + values[k] + shift), for an anti-Hermitian K."""
    sums = values[..., None, :] + values[..., :, None] + shift
    return K * (1 / sums) if K.is_complex() else over_gaps(K, sums)


def _composite(
    L: Tensor, values: Tensor, R: Tensor, G_L: Tensor, g: Tensor, G_R: Tensor, kind: int
) -> tuple[Tensor, Tensor, Tensor]:
    left, still = adjoint_times(L, G_L), checks.is_zero(G_L)
    a = total = (left - adjoint(left)) * 0.5
    spectrum = phases(values) if kind == UNITARY else values
    core = identity_like(L) * (times_i(g) * spectrum if kind == UNITARY else g)[..., None, :]
    if kind == SINGULAR:
        right, still = times_adjoint(R, G_R), still & checks.is_zero(G_R)
        b = (right - adjoint(right)) * 0.5
        total, core = a + b, core + over_sums(a - b, values, (values == 0)[..., None] & still)
    # A loss that ignores the vectors does not mind that values repeat.
    gaps = gaps_of(conjugated(spectrum))
    core = times(L, core + over_gaps(total, gaps + ((gaps == 0) & still)))
    rounding = 4096 * torch.finfo(values.dtype).eps * left.detach().abs().amax((-2, -1))
    gradient = times(core, R) if kind == SINGULAR else times_adjoint(core, L)
    matrix = from_spectrum(L, spectrum) if kind == UNITARY else L[..., :0].clone()
    return gradient, diagonal_of(total.detach()).abs().amax(-1) - rounding, matrix


def _fill(*args: Any) -> None:
    L, values, R, G_L, g, G_R, kind, gradient, dependence, matrix = args
    parts = {"left": L, "values": values, "right": R}
    incoming = {"left_gradient": G_L, "value_gradient": g, "right_gradient": G_R}
    results = {"out_gradient": gradient, "out_phase_dependence": dependence, "out_matrix": matrix}
    options = {"of_unitary": kind == UNITARY, "of_singular_values": kind == SINGULAR}
    launch("decomposition_adjoint", **parts, **incoming, **results, **options)


_operator = Operator(
    "decomposition_adjoint(Matrix L, RealVector values, Matrix R, Matrix G_L, RealVector g, "
    "Matrix G_R, int kind) -> (Matrix gradient, Real phase_dependence, IfUnitary matrix)",
    Launches(_fill, "decomposition_adjoint"),
    portable=_composite,
    derivative=Rules(),
    kinds={"IfUnitary": Kind(lambda L, *x: (*L.shape[:-1], L.shape[-1] * int(x[-1] == UNITARY)))},
)


def _depends_on_phases(
    function: str, dependence: Tensor, values: Tensor, gradients: Sequence[Tensor]
) -> bool:
    if not bool((depends := dependence > _MAX_PHASE_DEPENDENCE).any()):
        return False
    # Near a tie, rounding alone gives a higher derivative that much.
    size = (gradients[0].abs() + gradients[2].abs()).amax((-2, -1))
    if bool((depends & (dependence > size * share_of_rounding(values, function))).any()):
        return True
    if bool((depends & (dependence > size * _MAX_PHASE_DEPENDENCE)).any()):
        warn(
            f"{function}: either the loss depends on the phases of the vectors, which are "
            "arbitrary, or nearly repeated values have spoiled this derivative; use the vectors "
            "only in products such as V diag(d) V^H"
        )
    return False


def pulled_back(
    function: str,
    kind: int,
    parts: Sequence[Tensor],
    gradients: Sequence[Tensor | None],
    *,
    check: bool = True,
) -> tuple[Tensor, Tensor]:
    """The gradient in A, from (L, values, R) and the gradients in them, and a unitary A itself."""
    given = [checks.or_zeros(G, x) for G, x in zip(gradients, parts)]
    (L, values, R), uses_vectors = parts, not (gradients[0] is None and gradients[2] is None)
    if not L.shape[-1]:
        return L.clone(), L.clone()
    if uses_vectors or function == SPECTRAL_MAP:
        values = noticing_ties(function, values, L, check=check)
    gradient, dependence, A = _operator(L, values, R, *given, kind)
    if (
        check
        and uses_vectors
        and gradient.is_complex()
        and internals.can_read_back(dependence)
        and gradient.numel()
        and _depends_on_phases(function, dependence, values, given)
    ):
        raise RuntimeError(
            f"{function}: the loss depends on the phases of the vectors, which are arbitrary, so "
            "it is ill-defined; use them only in products such as V diag(d) V^H"
        )
    return gradient, A
