"""The angles and eigenvectors of SU(N) matrices."""

from torch import Tensor

from .._functions.logarithm import off_the_group, portable_angles
from .._functions.polar import near_polar_derivative
from .._runtime import Call, Launch, Operator, Rules, checks, synchronising, traceable
from ..linalg import _perturbation as perturbation
from ..linalg._parts import conjugated, imaginary_part, phases
from ..linalg._products import adjoint, adjoint_times, times
from ..linalg._ties import noticing_ties


def _portable(U: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    unsorted, V, valid, _unitary = portable_angles(U)
    angles, order = unsorted.sort()
    V = V.gather(-1, order[..., None, :].expand(V.shape))
    return checks.nan_unless(valid[..., 0], angles), checks.nan_unless(valid, V)


def change_in_eigenbasis(U: Tensor, V: Tensor, spectrum: Tensor, dU: Tensor) -> Tensor:
    """That of the element of SU(N) nearest to U."""
    dW = near_polar_derivative(U, perturbation.from_spectrum(V, spectrum), dU, adjoint=False)
    return adjoint_times(V, times(dW, V))


def _vjp(call: Call, g: Tensor | None, G: Tensor | None) -> tuple[Tensor]:
    angles, V = call.results
    grad_W, W = perturbation.pulled_back(
        call.function, perturbation.UNITARY, (V, angles, V), (G, g, G), check=call.check
    )
    return (near_polar_derivative(call.U, W, grad_W, adjoint=True),)


def _jvp(call: Call, dU: Tensor) -> tuple[Tensor, Tensor]:
    angles, V = call.results
    spectrum = phases(noticing_ties(call.function, angles, V, forward=True, check=call.check))
    K = change_in_eigenbasis(call.U, V, spectrum, dU)
    # The rounding of a small gap leaves a Hermitian part, which nothing downstream would cancel.
    turn = perturbation.over_gaps(K, perturbation.gaps_of(spectrum))
    turn = (turn - adjoint(turn)) * 0.5
    return imaginary_part(perturbation.diagonal_of(K) * conjugated(spectrum)), times(V, turn)


angles_and_vectors = Operator(
    "eig_su(Matrix U, bool check, str function) -> (RealVector angles, Matrix vectors)",
    Launch("eig_su"),
    portable=synchronising(_portable),
    refusal=lambda index, U, _, function: off_the_group(function, U, index),
    derivative=Rules(_vjp, _jvp, saves_result=True),
)


@traceable
def eig(U: Tensor, *, check: bool = True) -> tuple[Tensor, Tensor]:
    """The angles and eigenvectors of each SU(N) matrix: logm_su(U) = V diag(i angles) V^H.

    Gradients through the angles are always finite. Those through V need distinct eigenvalues, which
    those of `spectral_map` do not, and come with a warning or as NaN where they nearly repeat.

    Args:
        U: Complex matrices, of shape (..., N, N). One within 1e-3 of SU(N) is first projected
            onto it.
        check: Whether a matrix farther away raises `DomainError`. That test synchronises with the
            host. Without it the result is NaN.

    Returns:
        Ascending angles of shape (..., N), which sum to zero and span at most 2 pi, and unitary
        matrices V like `U`, whose columns have arbitrary phases.
    """
    angles, V = angles_and_vectors(checks.complex_matrices("su.eig", U), bool(check), "su.eig")
    return checks.narrowed_real(angles, U.dtype), checks.narrowed(V, U.dtype)
