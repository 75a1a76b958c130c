"""The operators of V diag(f(w)) V^H. Kernels give its value and a plain first backward pass. Any
other derivative is one of expansion.py."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime import (
    Call,
    Launch,
    Operator,
    Rules,
    checks,
    internals,
    synchronising,
    traceable,
)
from ..._runtime.operators.autograd import vjp_of
from ..._runtime.operators.backends import in_full_precision
from .._eigh import portable_eigh
from .._parts import conjugated, real_part
from .._perturbation import diagonal_of, from_spectrum, off_diagonal_like
from .._products import adjoint_times, hermitian_part, times, times_adjoint
from .._ties import HERMITIAN_MAP as _NAME
from .expansion import MAX_ORDER, differences_of, expansion
from .jets import Jet, checked, jet_of


def _portable_rebuilt(V: Tensor, images: Tensor) -> Tensor:
    F = from_spectrum(V, images)
    is_real = (images == images.conj()).all(-1)[..., None, None]
    return checks.nan_unless(checks.finite(F), torch.where(is_real, hermitian_part(F), F))


_from_spectrum = Operator(
    "from_spectrum(Matrix vectors, Vector images) -> Matrix matrix",
    Launch("hermitian_map"),
    portable=_portable_rebuilt,
    derivative=Rules(composite=from_spectrum),
)
# Of the Hermitian part. The vectors count as constants, so the values are linear in H.
_diagonalize = Operator(
    "eigh_in_fixed_basis(Matrix A) -> (RealVector values, Matrix vectors)",
    Launch("eigh", averages=True),
    portable=synchronising(lambda A: portable_eigh(A / 2 + A.mH / 2, upper=True)),
    derivative=Rules(
        lambda call, g: (_from_spectrum(call.cache, checks.widened(g, call.cache.dtype)),),
        lambda call, dA: real_part(diagonal_of(adjoint_times(call.cache, times(dA, call.cache)))),
        saves_inputs=False,
        has_cache=True,
    ),
)


def _composite_adjoint(V: Tensor, x: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
    *jet, G = rest
    K = adjoint_times(V, times(G, V))
    turn = K * off_diagonal_like(K) * conjugated(differences_of(x, jet, 1, None)[0])
    return hermitian_part(times_adjoint(times(V, turn), V)), diagonal_of(K)


_JET = "Vector images, Vector slopes, Vector curvatures, Vector third"
# The gradients in H, apart from that through its eigenvalues, and in their images.
_pulled_back = Operator(
    f"hermitian_map_adjoint(Matrix vectors, RealVector values, {_JET}, Matrix gradient) "
    "-> (Matrix matrix, Vector image_gradient)",
    Launch("hermitian_map"),
    portable=_composite_adjoint,
    derivative=Rules(),
)


def _composite(V: Tensor, H: Tensor, x: Tensor, *rest: Any) -> Tensor:
    return expansion(V, H, x, rest[:-1], order=rest[-1])


def _vjp(call: Call, G: Tensor) -> Sequence[Tensor | None]:
    if torch.is_grad_enabled() or internals.is_transformed():
        return vjp_of(_composite)(call, G)
    jet = call.images, call.slopes, call.curvatures, call.third
    grad_H, grad_images = _pulled_back(call.vectors, call.values, *jet, G)
    return None, grad_H, None, grad_images


# No derivative beyond `order` will be asked for.
_rebuilt = Operator(
    f"hermitian_map(Matrix vectors, Matrix H, RealVector values, {_JET}, int order) "
    "-> Matrix matrix",
    Launch("hermitian_map", values=None, slopes=None, curvatures=None, third=None),
    portable=lambda V, _H, _x, images, *_: _portable_rebuilt(V, images),
    derivative=Rules(_vjp, composite=_composite),
)


@in_full_precision  # differences of f would magnify the rounding of autocast
def _images(x: Tensor, f: Callable[[Tensor], Tensor]) -> tuple[Tensor, Jet, bool]:
    """x with the batch axes that f adds, and the results of `jet_of`."""
    y = checked(f, x)
    if y.shape != x.shape:
        x = x.expand(y.shape)
        y = checked(f, x)
    return x, *jet_of(f, x, y)


@traceable
def hermitian_map(H: Tensor, f: Callable[[Tensor], Tensor]) -> Tensor:
    """V diag(f(w)) V^H, for the eigenvalues w and eigenvectors V of each Hermitian matrix.

    First and second derivatives are accurate at any gap between eigenvalues, zero included, and
    reach the parameters of `f`. Those of the third to seventh order in `H` need distinct
    eigenvalues, and warn where they nearly repeat.

    Args:
        H: Real or complex matrices, of shape (..., N, N). Only their Hermitian part counts.
        f: Takes real ascending eigenvalues of shape (..., N) to real or complex numbers, each by
            itself, as `torch.log` does. Its parameters may add batch axes. It may be called several
            times, and autograd takes three of its derivatives.

    Returns:
        Matrices like `H`, which are complex if `f` is. They are NaN where `H` or f(w) holds NaN or
        inf.
    """
    wide = checks.matrices(_NAME, H)
    if not callable(f):
        raise TypeError(f"{_NAME}: f is a {type(f).__name__}; pass a function of the eigenvalues")
    x, V = _diagonalize(wide)
    x, jet, is_whole = _images(x, f)
    y, dtype = jet[0], H.dtype
    if y.shape != V.shape[:-1]:
        V, wide = V.expand(*y.shape, y.shape[-1]), wide.expand(*y.shape, y.shape[-1])
    if y.is_complex() and not wide.is_complex():
        V, wide, dtype = checks.as_complex(V), checks.as_complex(wide), y.dtype
    elif wide.is_complex():
        jet = tuple(map(checks.as_complex, jet))
    order = max(internals.most_derivatives((wide, y), MAX_ORDER), 1) if is_whole else 1
    # What meets only zeros must not move: zero times an overflow would be NaN.
    jet = tuple(y.detach() if k >= {1: 1, 2: 3}.get(order, 4) else y for k, y in enumerate(jet))
    return checks.narrowed(_rebuilt(V.detach(), wide, x, *jet, order), dtype)
