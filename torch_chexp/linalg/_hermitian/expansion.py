"""f(H) as a formula whose derivatives autograd can take, also at repeated eigenvalues.

The eigenvectors V stay fixed, so that V^H H V = diag(x) + C is linear in H. C has no diagonal, and
is zero but for its derivatives. If diag(x) + C has the eigenvalues w and the projectors P, then

    f(diag(x) + C) = diag(f(x)) + f[x_i, x_j] C_ij + the sum of f[w_l, x_k, x_j] (P_l C)_ik C_kj

exactly (Daleckii and Krein's formula, applied twice). Two orders of derivative leave w and P alone,
and so divide by no gap. From the third on they need distinct eigenvalues. Since w - x is of the
second order, three derivatives of f at x give f(w) to the seventh.
"""

from collections.abc import Sequence

from torch import Tensor

from ..._runtime import Call, Operator, Rules, checks, like_first, self_adjoint
from .._parts import from_parts, imaginary_part, real_part
from .._perturbation import diagonal_of, gaps_of, off_diagonal_like
from .._products import adjoint_times, hermitian_part, identity_like, times, times_adjoint
from .._ties import HERMITIAN_MAP, warn_of_ties
from .differences import column, first_differences, inverse_or_zero, row, second_differences

MAX_ORDER = 7


def _counted(C: Tensor, x: Tensor, order: int, most: int) -> Tensor:
    if order > most:
        remedy = (
            "for more, write the function with expm, logm, sqrtm or power_series"
            if most == MAX_ORDER
            else "a stored program has only one, as has an f without second derivatives; and under "
            "torch.func, take each by a transform and none by torch.autograd.grad"
        )
        raise NotImplementedError(
            f"{HERMITIAN_MAP}: this call has derivatives in H up to order {most}; {remedy}"
        )
    if order > 2:
        warn_of_ties(HERMITIAN_MAP, x, order)
    return C.new_zeros(C.shape)


# Zeros, whose derivative in C is the zeros of the next order.
_count: Operator = Operator(
    "count_orders(Tensor C, Tensor x, int order, int most) -> Tensor zeros",
    _counted,
    derivative=self_adjoint(lambda call, _: _count(call.C, call.x, call.order + 1, call.most)),
)


def _over_gaps(K: Tensor, x: Tensor, shifts: Tensor) -> Tensor:
    return K * inverse_or_zero(gaps_of(x + shifts), x)


def _perturbed_jvp(call: Call, dC: Tensor, dx: Tensor) -> tuple[Tensor, Tensor]:
    shifts, U = call.results
    K = adjoint_times(U, times(dC + identity_like(U) * column(dx), U))
    return real_part(diagonal_of(K)) - dx, times(U, _over_gaps(K, call.x, shifts))


def _perturbed_vjp(call: Call, g: Tensor | None, G: Tensor | None) -> tuple[Tensor, Tensor]:
    shifts, U = call.results
    g, turn = checks.or_zeros(g, shifts), adjoint_times(U, checks.or_zeros(G, U))
    K = _over_gaps(turn, call.x, shifts) + identity_like(U) * column(g)
    gradient = times_adjoint(times(U, K), U)
    return gradient, real_part(diagonal_of(gradient)) - g


# w - x and the eigenvectors, for a C that is zero. At a tie their derivatives are wrong but finite.
_perturbed = Operator(
    "perturbed_diagonal(Matrix C, RealVector x) -> (RealVector shifts, Matrix vectors)",
    lambda C, x: (x.new_zeros(x.shape), like_first(C).copy_(identity_like(C))),
    derivative=Rules(_perturbed_vjp, _perturbed_jvp, saves_result=True),
)


def _at_moved_node(
    x: Tensor, shifts: Tensor, jet: Sequence[Tensor], first: Tensor, second: Tensor
) -> Tensor:
    """f[w_l, x_k, x_j] for k other than j, from f[x_l, x_k, x_j] and f[w_l, x_l, x_k, x_j]."""
    identity, axis = identity_like(first), x.ndim - 1
    inverse = inverse_or_zero(row(x + shifts) - column(x), x)
    twice = jet[2] * 0.5 + shifts * jet[3] / 6  # f[w_l, x_l, x_l]
    once = (row(jet[1] + shifts * twice) - first) * inverse + row(twice) * identity  # with x_l, x_k
    apart = (row(once) - second) * inverse.unsqueeze(axis + 1)
    returning = (row(row(twice)) - second) * row(inverse) * identity.unsqueeze(1)
    return second + row(row(shifts)) * (apart + returning)


def differences_of(
    x: Tensor, jet: Sequence[Tensor], order: int, shifts: Tensor | None
) -> list[Tensor]:
    """The tables of the first order, and perhaps of the second."""
    if jet[0].is_complex():
        parts = (list(map(part, jet)) for part in (real_part, imaginary_part))
        return list(map(from_parts, *(differences_of(x, y, order, shifts) for y in parts)))
    # Derivatives of f that this order does not need only refine, so they may overflow.
    jet = [y if k <= order else y.nan_to_num(0, 0, 0) for k, y in enumerate(jet)]
    first, is_near = first_differences(x, jet)
    if order == 1:
        return [first]
    if shifts is None:
        return [
            first,
            second_differences(x.detach(), [y.detach() for y in jet], first.detach(), is_near),
        ]
    return [
        first,
        _at_moved_node(x, shifts, jet, first, second_differences(x, jet, first, is_near)),
    ]


def expansion(V: Tensor, H: Tensor, x: Tensor, jet: Sequence[Tensor], order: int) -> Tensor:
    """f(H), for derivatives up to `order`. `jet` has f and three of its derivatives at x."""
    if not H.shape[-1]:
        return H + column(jet[0])
    C = adjoint_times(V, times(hermitian_part(H - H.detach()), V)) * off_diagonal_like(V)
    shifts, U = _perturbed(C, x) if order > 2 else (None, None)
    tables = differences_of(
        x if order > 1 else x.detach(),
        jet if order > 1 else [y.detach() for y in jet],
        order,
        shifts,
    )
    F = identity_like(V) * column(jet[0]) + C * tables[0] + _count(C, x.detach(), 0, order)
    if order > 1:
        left = C if U is None else adjoint_times(U, C)
        twice = (row(left) * C.unsqueeze(x.ndim - 1) * tables[1]).sum(x.ndim)
        F = F + (twice if U is None else times(U, twice))
    return times_adjoint(times(V, F), V)
