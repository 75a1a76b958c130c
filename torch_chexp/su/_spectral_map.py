"""Maps the angles of SU(N) matrices, and keeps their eigenvectors.

With eigenvalues z and their images w, a change of U in the eigenbasis has its entry (j, k)
multiplied by (w_j - w_k) / (z_j - z_k). Where z_j and z_k nearly meet, rounding swamps that
quotient. If f commutes with permutations, it then follows from the Jacobian J of f, as the mean of
J_jj - J_jk and J_kk - J_kj (Lewis and Sendov, SIAM J. Matrix Anal. Appl. 23 (2001) 368).
"""

from collections.abc import Callable
from typing import Any, Literal, overload

import torch
from torch import Tensor

from .._functions.polar import near_polar_derivative
from .._runtime import Call, Launch, Launches, Operator, Rules, checks, launch, native, traceable
from .._runtime.operators.declaration import ANY_DTYPE, Kind
from ..linalg._parts import conjugated, imaginary_part, phases, times_i
from ..linalg._perturbation import diagonal_of, from_spectrum, gaps_of
from ..linalg._products import adjoint_times, identity_like, times, times_adjoint
from ..linalg._ties import SPECTRAL_MAP as _NAME
from ..linalg._ties import noticing_ties
from ._angle_map import near, with_graph, with_jacobian
from ._eig import angles_and_vectors, change_in_eigenbasis


def _divided_differences(angles: Tensor, images: Tensor, jacobian: Tensor) -> Tensor:
    """With zeros on the diagonal."""
    # Half the gaps, whose sines are those of the eigenvalues up to a phase.
    before, after = gaps_of(angles) * 0.5, gaps_of(images) * 0.5
    below, above, precision = before.sin(), after.sin(), jacobian.dtype
    J = jacobian.to(below.dtype)
    slopes = diagonal_of(J)[..., None] - J
    # The cosines are -1 between angles that are a whole turn apart.
    limit = (slopes + slopes.mT) * 0.5 * (before.cos() * after.cos()).sign()
    agrees = (above - limit * below).abs() < torch.finfo(precision).eps ** 0.5
    is_near = (below.abs() < near(precision) / 2) & agrees
    quotients = torch.where(is_near, limit, above / torch.where(is_near, 1, below))
    turns = phases((images - angles) * 0.5)
    return turns[..., :, None] * turns[..., None, :] * (quotients * (1 - identity_like(J)))


def _composite_adjoint(
    V: Tensor, angles: Tensor, images: Tensor, jacobian: Tensor, G: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    K = adjoint_times(V, times(G, V))
    scaled = K * conjugated(_divided_differences(angles, images, jacobian))
    W, grad_W = from_spectrum(V, phases(angles)), times_adjoint(times(V, scaled), V)
    return W, grad_W, imaginary_part(diagonal_of(K) * phases(-images))


def _fill_adjoint(*args: Tensor) -> None:
    V, angles, images, jacobian, G, W, grad_W, grad_images = args
    if jacobian.dtype != angles.dtype:  # a coarser map sets the gap from which its Jacobian serves
        for result, value in zip(args[5:], _composite_adjoint(*args[:5])):
            result.copy_(value)
        return
    given = {"vectors": V, "angles": angles, "images": images, "gradient": G}
    results = {"out_matrix": W, "out_matrix_gradient": grad_W, "out_image_gradient": grad_images}
    launch("spectral_map", **given, jacobian=native.resolved(jacobian), **results)


def _vjp(call: Call, G: Tensor) -> tuple[Tensor | None, ...]:
    angles = noticing_ties(_NAME, call.angles, call.V, check=False)
    jacobian = with_graph(call.jacobian, call.images, call.angles)
    W, grad_W, grad_images = _pulled_back(call.V, angles, call.images, jacobian, G)
    if not call.needs_grad("U"):
        return None, None, None, grad_images
    return near_polar_derivative(call.U, W, grad_W, adjoint=True), None, None, grad_images


def _jvp(call: Call, dU: Tensor, _V: Tensor, _angles: Tensor, change: Tensor, _: Tensor) -> Tensor:
    V, angles = call.V, noticing_ties(_NAME, call.angles, call.V, check=False)
    K = change_in_eigenbasis(call.U, V, phases(angles), dU)
    K = K * _divided_differences(angles, call.images, call.jacobian)
    K = K + identity_like(V) * (times_i(change) * phases(call.images))[..., None, :]
    return times_adjoint(times(V, K), V)


# V diag(exp(i images)) V^H. The turn of V counts as a derivative in U, so V, the angles and the
# Jacobian of the images in them get a gradient only at higher orders.
_rebuilt = Operator(
    "spectral_map(Matrix U, Matrix V, Tensor angles, RealVector images, Tensor jacobian) "
    "-> Matrix matrix",
    Launch("spectral_map", vectors="V", angles="images", images=None, jacobian=None),
    portable=lambda U, V, angles, images, _: from_spectrum(V, phases(images)),
    derivative=Rules(_vjp, _jvp),
)
# The element W of SU(N) that has those angles, and the gradients in W and in the images.
_pulled_back: Operator = Operator(
    "spectral_map_adjoint(Matrix V, RealVector angles, RealVector images, Jacobian jacobian, "
    "Matrix G) -> (Matrix W, Matrix grad_W, RealVector grad_images)",
    Launches(_fill_adjoint, "spectral_map"),
    portable=_composite_adjoint,
    derivative=Rules(),
    kinds={"Jacobian": Kind(lambda V, *_: V.shape, ANY_DTYPE)},
)


@overload
def spectral_map(
    U: Tensor, f: Callable[[Tensor], Tensor], *, check: bool = True, has_aux: Literal[False] = False
) -> Tensor: ...


@overload
def spectral_map(
    U: Tensor,
    f: Callable[[Tensor], tuple[Tensor, Any]],
    *,
    check: bool = True,
    has_aux: Literal[True],
) -> tuple[Tensor, Any]: ...


@traceable
def spectral_map(
    U: Tensor, f: Callable[[Tensor], Any], *, check: bool = True, has_aux: bool = False
) -> Any:
    """V diag(exp(i f(angles))) V^H, for the angles and V of `eig`.

    If `f` commutes with permutations of the angles, the gradient is accurate at repeated and nearly
    repeated eigenvalues too. Higher derivatives in `U` need distinct ones, and come with a warning
    or as NaN where they nearly repeat.

    Args:
        U: Complex matrices, of shape (..., N, N), within 1e-3 of SU(N).
        f: Takes real ascending angles of shape (..., N) to new ones of that shape, each matrix's
            by themselves. Its parameters get gradients. It is called once, or 2 N + 1 times in a
            program that is exported or traced. It may be compiled, or otherwise offer only a first
            backward pass; close eigenvalues may then take up to 2 N + 1 further calls.
        check: Whether a matrix off the group raises `DomainError`. That test synchronises with the
            host. Without it the result is NaN.
        has_aux: Whether `f` returns a pair: the new angles, and a further tensor or tuple of
            tensors, such as its log-determinant. That spares a second decomposition by `eig`.

    Returns:
        Unitary matrices like `U`. They are in SU(N) if the new angles sum to a multiple of 2 pi.
        With `has_aux`, a pair of these and the further result of `f`, which has derivatives too.
    """
    wide = checks.complex_matrices(_NAME, U)
    if not callable(f):
        raise TypeError(f"{_NAME}: f is a {type(f).__name__}; pass a function of the angles")
    angles, V = angles_and_vectors(wide, bool(check), _NAME)
    images, jacobian, aux = with_jacobian(f, angles, bool(has_aux))
    result = checks.narrowed(_rebuilt(wide, V, angles, images, jacobian), U.dtype)
    return (result, aux) if has_aux else result
