"""The trials of the kernels for single matrices. csrc/kernels says what their operands are."""

import math
from collections.abc import Iterator

import numpy as np

from .._runtime.native import MAX_CAYLEY_HAMILTON_SIZE
from .case import Case, Cases, like, trial_of
from .running import on_cpu
from .samples import Array, Samples, adjoint, from_spectrum, with_norm


def _numbers_for(A: Array) -> Array:
    return like(A[..., 0, 0].real)


def _values_for(A: Array) -> Array:
    return like(A[..., 0].real)


def _cache_for(A: Array) -> Array | None:
    n = A.shape[-1]
    return (
        np.zeros((len(A), n * (n + 1) // 2), A.dtype)
        if 2 <= n <= MAX_CAYLEY_HAMILTON_SIZE
        else None
    )


@trial_of("expm", "expm_su")
def _exponential(s: Samples) -> Cases:
    A, condition = s.exponents(general=s.kernel == "expm")
    yield Case((A,), (like(A), None), condition=condition)
    if (cache := _cache_for(A)) is not None:
        yield Case((A,), (like(A), cache), condition=condition)


@trial_of("expm_derivative", "expm_su_derivative")
def _exponential_derivative(s: Samples) -> Cases:
    forward = s.kernel.removesuffix("_derivative")
    A, condition = s.exponents(general=forward == "expm")
    _, cache = on_cpu(s.variant._replace(kernel=forward), Case((A,), (like(A), _cache_for(A))))
    for option in 0, 1:
        yield Case((A, cache, s.like(A)), (like(A),), option, condition=condition)


@trial_of("expm_second_derivative", "expm_su_second_derivative")
def _exponential_second_derivative(s: Samples) -> Cases:
    A, condition = s.exponents(general=s.kernel == "expm_second_derivative")
    for option in 0, 1:
        yield Case((A, s.like(A), s.like(A)), (like(A),), option, condition=condition)


@trial_of("link_update")
def _link_update(s: Samples) -> Cases:
    X, condition = s.exponents(general=False)
    U, (kick, drift) = s.unitary(len(X)), s.random.random((2, len(X), 1, 1))
    yield Case((U, X, None, None, None), (like(U), None), condition=condition)
    yield Case((U, X, s.like(U), kick, drift), (like(U), like(U)), condition=condition)


@trial_of("link_update_adjoint", "link_update_hessian")
def _link_update_derivatives(s: Samples) -> Cases:
    X, condition = s.exponents(general=False)
    directions, results = (1, 2) if s.kernel == "link_update_adjoint" else (3, 3)
    inputs = s.unitary(len(X)), X, *s.gaussian(directions, len(X))
    for option in 0, 1:
        yield Case(inputs, (like(X),) * results, option, condition=condition)


@trial_of("project_algebra")
def _projection(s: Samples) -> Cases:
    M = s.links()
    yield Case((M + s.like(M),), (like(M),))


@trial_of("multiply")
def _product(s: Samples) -> Cases:
    A = s.general()
    for option in 0, 1 | 4, 2:
        yield Case((A, s.like(A)), (like(A),), option)


@trial_of("elimination")
def _elimination(s: Samples) -> Cases:
    def families() -> Iterator[Array]:
        ramp, scales = np.linspace(0.6, 1.6, s.n), 2 ** np.round(np.linspace(-20, 20, s.n))
        yield s.unitary() @ s.with_values(ramp)
        yield s.unitary() * scales[:, None]
        yield s.unitary() * s.limits.tiny**0.6
        yield np.tril(s.gaussian()) + s.identity
        yield s.identity[::-1] * ramp
        yield s.unitary() * (np.arange(s.n) > 0)
        yield s.spoilt()

    A = s.stack(families)
    determinant = like(A[..., 0, 0])
    yield Case((A,), (None, determinant, None))
    yield Case((A,), (None, determinant, _numbers_for(A)))
    for option in 0, 1:
        yield Case((A,), (like(A), None, None), option)
    A = s.general()
    yield Case((A,), (like(A), None, None), option=2)


@trial_of("remove_drift")
def _drift(s: Samples) -> Cases:
    U = s.links()
    U[0], U[1], U[2] = 0, -U[1], U[2] * np.exp(0.3j)
    for option in 0, 1:
        yield Case((U,), (like(U),), option)


@trial_of("near_polar_derivative", "near_polar_hessian")
def _near_polar(s: Samples) -> Cases:
    U = s.links()
    given = U + s.like(U) * 1e-4, U, s.like(U)
    if s.kernel == "near_polar_hessian":
        yield Case((*given, s.like(U)), (like(U),))
    else:
        yield from (Case(given, (like(U),), option) for option in (0, 1))


@trial_of("logm_su")
def _logarithm(s: Samples) -> Cases:
    U = s.links()
    yield Case((U,), (like(U),), condition=4)
    # The iteration fails on angles near the cut, and on those that must wind round to sum to zero.
    angles = s.angles(len(U)) * 0.2 + 2 * np.pi / s.n * (s.n > 2)
    angles[::2] = np.linspace(-3, 3, s.n) * (s.n > 1)
    U = from_spectrum(s.unitary(len(U)), np.exp(1j * angles))
    yield Case((U,), (like(U),), condition=8 * s.n)


@trial_of("expm_derivative_inverse")
def _inverse_derivative(s: Samples) -> Cases:
    A = s.hermitian(1) * 0.7j
    A[np.abs(A).max((-1, -2)) > 9] = 0
    for option in 0, 1:
        yield Case((A, s.like(A)), (like(A),), option)


@trial_of("project_group")
def _polar_factor(s: Samples) -> Cases:
    M = s.general() * np.exp(0.3j / s.n)  # away from the cut of the determinant's root
    for option in 0, 1:
        yield Case((M,), (like(M),), option)


@trial_of("square_root")
def _square_root(s: Samples) -> Cases:
    H = s.hermitian(0.5)
    for option in 0, 1:
        yield Case((H,), (like(H),), option)


@trial_of("lyapunov")
def _lyapunov(s: Samples) -> Cases:
    H = s.hermitian(0.5)
    U, E = s.unitary(len(H)), s.like(H)
    yield Case((H, E, None), (like(H),))
    yield Case((U @ H, E, U), (like(H),))


@trial_of("eigh", "eig_su")
def _eigenvectors(s: Samples) -> Cases:
    is_unitary = s.kernel == "eig_su"
    A = s.links() if is_unitary else s.hermitian(-3)

    def meaning(values: Array, V: Array) -> tuple[Array, ...]:
        return values, from_spectrum(V, values), adjoint(V) @ V

    for option in range(1 if is_unitary else 2):
        yield Case((A,), (_values_for(A), like(A)), option, condition=4, meaning=meaning)


@trial_of("svd")
def _singular_values(s: Samples) -> Cases:
    def meaning(U: Array, values: Array, Vh: Array) -> tuple[Array, ...]:
        return values, U * values[..., None, :] @ Vh, adjoint(U) @ U, Vh @ adjoint(Vh)

    for A in s.general(), s.hermitian(0):
        yield Case((A,), (like(A), _values_for(A), like(A)), meaning=meaning)


@trial_of("decomposition_adjoint")
def _decomposition_adjoint(s: Samples) -> Cases:
    count = len(s.general())
    L, R = s.unitary(2, count)
    G_L, G_R = s.gaussian(2, count)
    inputs = L, s.angles(count) / 2 + 1.6, R, G_L, s.real(count, s.n), G_R
    for kind in (0, 1, 2) if s.is_complex else (0, 2):
        outputs = like(L), _numbers_for(L), like(L) if kind == 1 else None
        yield Case(inputs, outputs, kind, condition=s.n)


@trial_of("haar_log_density")
def _haar_density(s: Samples) -> Cases:
    angles = s.angles(len(s.general()))
    angles[0, 0], angles[1] = np.nan, angles[1] + 2**16
    yield Case((angles, None), (like(angles[:, 0]),), own_axes=1, condition=s.n)
    yield Case((angles, s.real(len(angles))), (like(angles),), own_axes=1, condition=s.n)


@trial_of("spectral_map")
def _spectral_map(s: Samples) -> Cases:
    V = s.unitary(len(s.general()))
    angles = s.angles(len(V))
    angles[0, 0], angles[1, 0] = angles[0, -1], angles[1, -1] + s.limits.eps**0.75
    images, slopes = angles + 0.3 * np.sin(angles), 1 + 0.3 * np.cos(angles)
    yield Case((V, angles, None, None, None), (like(V),))
    inputs = V, angles, images, s.identity * slopes[:, None], s.like(V)
    yield Case(inputs, (like(V), like(V), like(angles)))


def _staples_for(s: Samples) -> tuple[Array, Array]:
    """Links, and staples for which a stout step is a contraction."""

    def families() -> Iterator[Array]:
        yield with_norm(s.gaussian(), 0.7)
        if s.n <= 8:  # each takes N^6 operations
            twice = np.where(np.arange(s.n), 0.2, 0.5)
            yield from (s.gaussian() * 1e-5, s.with_values(1j * twice), 0 * s.identity, s.spoilt())

    loops = s.stack(families)
    U = s.unitary(len(loops))
    return U, loops @ U


@trial_of("stout")
def _stout(s: Samples) -> Cases:
    U, C = _staples_for(s)
    yield Case((U, C), (like(U), _numbers_for(U)), condition=s.n)


@trial_of("stout_adjoint")
def _stout_adjoint(s: Samples) -> Cases:
    U, C = _staples_for(s)
    yield Case((U, C, s.like(U), s.real(len(U))), (like(U), like(U)), condition=s.n)


@trial_of("stout_exponent")
def _stout_exponent(s: Samples) -> Cases:
    U, C = _staples_for(s)
    W = np.concatenate([C @ adjoint(U), 2 * U[:1]])
    yield (case := Case((W, None, None), (like(W),), condition=4))
    (Q,) = on_cpu(s.variant, case)
    for option in 0, 1:
        yield Case((W, Q, s.like(W)), (like(W),), option, condition=4)


def _for_polynomials(s: Samples) -> tuple[Array, Array]:
    """Matrices, and two rows of coefficients for each."""

    def families() -> Iterator[Array]:
        yield from (s.gaussian(), s.unitary(), s.identity + s.gaussian() * 1e-4, 0 * s.identity)
        yield -s.with_values(np.linspace(2, 3.5, s.n))  # whose terms cancel
        yield s.spoilt()

    A, terms = s.stack(families), np.array([1 / math.factorial(k) for k in range(11)])
    return A, np.broadcast_to(np.stack([terms, terms * s.numbers(11)]), (len(A), 2, 11))


@trial_of("polynomials")
def _polynomials(s: Samples) -> Cases:
    A, coefficients = _for_polynomials(s)
    yield Case((A, coefficients), (like(np.stack([A, A], 1)),), condition=16)


@trial_of("polynomial_derivative")
def _polynomial_derivative(s: Samples) -> Cases:
    A, coefficients = _for_polynomials(s)
    yield Case((A, coefficients[:, 0], s.like(A)), (like(A),), condition=16)


@trial_of("characteristic_polynomial")
def _characteristic_polynomial(s: Samples) -> Cases:
    A = _for_polynomials(s)[0][[0, -1] if s.n > 8 else slice(None)]  # each takes N^4 operations
    yield Case((A,), (like(A[:, 0]),))


@trial_of("reduce")
def _reduce(s: Samples) -> Cases:
    A = s.general()
    inputs = s.numbers(len(A), s.n) / (4 * s.n), s.numbers(len(A), 2 * s.n + 3)
    yield Case(inputs, (like(A[:, 0]), like(A)), own_axes=1)


@trial_of("one_link", "one_link_hessian", "one_link_third")
def _one_link(s: Samples) -> Cases:
    sources = [s.gaussian(), s.unitary() * s.n, s.gaussian() * (np.arange(s.n) > 0), s.spoilt()]
    S, order = np.stack(sources), ("one_link", "one_link_hessian", "one_link_third").index(s.kernel)
    if order:
        yield Case((S, *s.gaussian(order, len(S))), (like(S),), condition=1e4)
    else:
        # This one needs twice the digits. The kernel promises an error of 1e-9.
        S = np.concatenate([S, s.with_values(np.linspace(0, 1, s.n) ** 4 * 40 / s.n)[None]])
        yield Case((S,), (_numbers_for(S), like(S)), condition=1e4)


@trial_of("random_algebra", "random_group")
def _random(s: Samples) -> Cases:
    A = s.general()
    yield Case((A, *s.keys(2, len(A))), (like(A),), condition=4 * s.n)
