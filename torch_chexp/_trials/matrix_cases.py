"""The trials of the kernels for single matrices. csrc/kernels says what their operands are."""

import math
from collections.abc import Iterator

import numpy as np

from .._functions.portable_exponential import cache_shape
from .case import Case, Cases, both_ways, case, like, trial_of
from .running import on_cpu
from .samples import Array, Samples, adjoint, from_spectrum, with_norm


def _numbers_for(A: Array) -> Array:
    return like(A[..., 0, 0].real)


def _values_for(A: Array) -> Array:
    return like(A[..., 0].real)


def _cache_for(A: Array) -> Array | None:
    shape = cache_shape(A)
    return np.zeros(shape, A.dtype) if shape[-1] else None


@trial_of("expm", "expm_su")
def _exponential(s: Samples) -> Cases:
    A, condition = s.exponents(general=s.kernel == "expm")
    yield case(s, a=A, out_value=like(A), condition=condition)
    if (cache := _cache_for(A)) is not None:
        yield case(s, a=A, out_value=like(A), out_cache=cache, condition=condition)


@trial_of("expm_derivative", "expm_su_derivative")
def _exponential_derivative(s: Samples) -> Cases:
    forward = s.kernel.removesuffix("_derivative")
    A, condition = s.exponents(general=forward == "expm")
    _, cache = on_cpu(s.variant._replace(kernel=forward), Case((A,), (like(A), _cache_for(A))))
    given = {"a": A, "cache": cache, "out_derivative": like(A), "condition": condition}
    yield from both_ways("adjoint", s, **given, direction=s.like(A))


@trial_of("expm_second_derivative", "expm_su_second_derivative")
def _exponential_second_derivative(s: Samples) -> Cases:
    A, condition = s.exponents(general=s.kernel == "expm_second_derivative")
    given = {"a": A, "first": s.like(A), "second": s.like(A), "condition": condition}
    yield from both_ways("adjoint", s, **given, out_derivative=like(A))


@trial_of("link_update")
def _link_update(s: Samples) -> Cases:
    X, condition = s.exponents(general=False)
    U, (kick, drift) = s.unitary(len(X)), s.random.random((2, len(X), 1, 1))
    yield case(s, link=U, x=X, out_link=like(U), condition=condition)
    moving = {"c": s.like(U), "kick": kick, "drift": drift, "out_exponent": like(U)}
    yield from both_ways(
        "keeps_trace", s, link=U, x=X, **moving, out_link=like(U), condition=condition
    )


@trial_of("link_update_adjoint", "link_update_hessian")
def _link_update_derivatives(s: Samples) -> Cases:
    X, condition = s.exponents(general=False)
    named = {"link": s.unitary(len(X)), "source": X, "gradient": s.like(X)}
    named |= {"out_link_gradient": like(X), "out_source_gradient": like(X)}
    if s.kernel == "link_update_hessian":
        named |= {"link_change": s.like(X), "source_change": s.like(X), "out_link": like(X)}
    yield from both_ways("staples", s, **named, condition=condition)
    if s.kernel == "link_update_adjoint":
        yield case(s, **named, keeps_trace=True, condition=condition)


@trial_of("project_algebra")
def _projection(s: Samples) -> Cases:
    M = s.links()
    yield case(s, m=M + s.like(M), out_projection=like(M))
    yield from both_ways("keeps_trace", s, m=s.like(M), link=M, out_projection=like(M))


@trial_of("multiply")
def _product(s: Samples) -> Cases:
    A = s.general()
    for options in {}, {"adjoint_a": True, "spreads_nan": True}, {"adjoint_b": True}:
        yield case(s, a=A, b=s.like(A), out_product=like(A), **options)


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
    yield case(s, a=A, out_determinant=determinant)
    yield case(s, a=A, out_determinant=determinant, out_logarithm=_numbers_for(A))
    yield from both_ways("cofactors", s, a=A, out_matrix=like(A))
    A = s.general()
    yield case(s, a=A, out_matrix=like(A), well_conditioned=True)


@trial_of("remove_drift")
def _drift(s: Samples) -> Cases:
    U = s.links()
    U[0], U[1], U[2] = 0, -U[1], U[2] * np.exp(0.3j)
    yield from both_ways("makes_unitary", s, link=U, out_link=like(U))
    yield case(s, link=U, out_link=like(U), keeps_trace=True)


@trial_of("near_polar_derivative", "near_polar_hessian")
def _near_polar(s: Samples) -> Cases:
    U = s.links()
    given = {"m": U + s.like(U) * 1e-4, "projection": U, "direction": s.like(U)}
    if s.kernel == "near_polar_hessian":
        yield case(s, **given, gradient=s.like(U), out_change=like(U))
    else:
        yield from both_ways("adjoint", s, **given, out_derivative=like(U))


@trial_of("logm_su")
def _logarithm(s: Samples) -> Cases:
    U = s.links()
    yield case(s, u=U, out_logarithm=like(U), condition=4)
    # The iteration fails on angles near the cut, and on those that must wind round to sum to zero.
    angles = s.angles(len(U)) * 0.2 + 2 * np.pi / s.n * (s.n > 2)
    angles[::2] = np.linspace(-3, 3, s.n) * (s.n > 1)
    U = from_spectrum(s.unitary(len(U)), np.exp(1j * angles))
    yield case(s, u=U, out_logarithm=like(U), condition=8 * s.n)


@trial_of("expm_derivative_inverse")
def _inverse_derivative(s: Samples) -> Cases:
    A = s.hermitian(1) * 0.7j
    A[np.abs(A).max((-1, -2)) > 9] = 0
    yield from both_ways("adjoint", s, a=A, change=s.like(A), out_solution=like(A))


@trial_of("project_group")
def _polar_factor(s: Samples) -> Cases:
    M = s.general() * np.exp(0.3j / s.n)  # away from the cut of the determinant's root
    yield from both_ways("keeps_phase", s, m=M, out_projection=like(M))


@trial_of("square_root")
def _square_root(s: Samples) -> Cases:
    H = s.hermitian(0.5)
    yield from both_ways("inverse", s, h=H, out_root=like(H))


@trial_of("lyapunov")
def _lyapunov(s: Samples) -> Cases:
    H = s.hermitian(0.5)
    U, E = s.unitary(len(H)), s.like(H)
    yield case(s, s=H, change=E, out_solution=like(H))
    yield case(s, s=U @ H, change=E, factor=U, out_solution=like(H))


@trial_of("eigh", "eig_su")
def _eigenvectors(s: Samples) -> Cases:
    is_unitary = s.kernel == "eig_su"
    A = s.links() if is_unitary else s.hermitian(-3)

    def meaning(values: Array, V: Array) -> tuple[Array, ...]:
        return values, from_spectrum(V, values), adjoint(V) @ V

    common = {"out_vectors": like(A), "condition": 4, "meaning": meaning}
    if is_unitary:
        yield case(s, u=A, out_angles=_values_for(A), **common)
    else:
        yield case(s, a=A + s.like(A), averages=True, out_values=_values_for(A), **common)
        yield from both_ways("upper", s, a=A, out_values=_values_for(A), **common)


@trial_of("svd")
def _singular_values(s: Samples) -> Cases:
    def meaning(U: Array, values: Array, Vh: Array) -> tuple[Array, ...]:
        return values, U * values[..., None, :] @ Vh, adjoint(U) @ U, Vh @ adjoint(Vh)

    for A in s.general(), s.hermitian(0):
        results = {"out_left": like(A), "out_values": _values_for(A), "out_right": like(A)}
        yield case(s, a=A, **results, meaning=meaning)


@trial_of("decomposition_adjoint")
def _decomposition_adjoint(s: Samples) -> Cases:
    count = len(s.general())
    L, R = s.unitary(2, count)
    G_L, G_R = s.gaussian(2, count)
    named = {"left": L, "values": s.angles(count) / 2 + 1.6, "right": R, "left_gradient": G_L}
    named |= {"value_gradient": s.real(count, s.n), "right_gradient": G_R}
    named |= {"out_gradient": like(L), "out_phase_dependence": _numbers_for(L)}
    yield case(s, **named, condition=s.n)
    if s.is_complex:
        yield case(s, **named, of_unitary=True, out_matrix=like(L), condition=s.n)
    yield case(s, **named, of_singular_values=True, condition=s.n)


@trial_of("haar_log_density")
def _haar_density(s: Samples) -> Cases:
    angles = s.angles(len(s.general()))
    angles[0, 0], angles[1] = np.nan, angles[1] + 2**16
    given = {"angles": angles, "own_axes": 1, "condition": s.n}
    yield case(s, **given, out_result=like(angles[:, 0]))
    yield case(s, **given, gradient=s.real(len(angles)), out_result=like(angles))


@trial_of("spectral_map")
def _spectral_map(s: Samples) -> Cases:
    V = s.unitary(len(s.general()))
    angles = s.angles(len(V))
    angles[0, 0], angles[1, 0] = angles[0, -1], angles[1, -1] + s.limits.eps**0.75
    images, slopes = angles + 0.3 * np.sin(angles), 1 + 0.3 * np.cos(angles)
    named = {"vectors": V, "angles": angles, "out_matrix": like(V)}
    yield case(s, **named)
    named |= {"images": images, "jacobian": s.identity * slopes[:, None], "gradient": s.like(V)}
    yield case(s, **named, out_matrix_gradient=like(V), out_image_gradient=like(angles))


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
    yield case(s, link=U, staples=C, out_link=like(U), out_log_det=_numbers_for(U), condition=s.n)


@trial_of("stout_adjoint")
def _stout_adjoint(s: Samples) -> Cases:
    U, C = _staples_for(s)
    given = {"link": U, "staples": C, "gradient": s.like(U), "log_det_gradient": s.real(len(U))}
    yield case(s, **given, out_link_gradient=like(U), out_staple_gradient=like(U), condition=s.n)


@trial_of("stout_exponent")
def _stout_exponent(s: Samples) -> Cases:
    U, C = _staples_for(s)
    W = np.concatenate([C @ adjoint(U), 2 * U[:1]])
    yield (first := case(s, w=W, out_result=like(W), condition=4))
    (Q,) = on_cpu(s.variant, first)
    given = {"w": W, "exponent": Q, "change": s.like(W), "condition": 4}
    yield from both_ways("adjoint", s, **given, out_result=like(W))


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
    values = like(np.stack([A, A], 1))
    yield case(s, a=A, coefficients=coefficients, out_values=values, condition=16)


@trial_of("polynomial_derivative")
def _polynomial_derivative(s: Samples) -> Cases:
    A, coefficients = _for_polynomials(s)
    given = {"a": A, "coefficients": coefficients[:, 0], "direction": s.like(A)}
    yield case(s, **given, out_derivative=like(A), condition=16)


@trial_of("characteristic_polynomial")
def _characteristic_polynomial(s: Samples) -> Cases:
    A = _for_polynomials(s)[0][[0, -1] if s.n > 8 else slice(None)]  # each takes N^4 operations
    yield case(s, a=A, out_polynomial=like(A[:, 0]))


@trial_of("reduce")
def _reduce(s: Samples) -> Cases:
    A = s.general()
    c, r = s.numbers(len(A), s.n) / (4 * s.n), s.numbers(len(A), 2 * s.n + 3)
    results = {"out_remainder": like(A[:, 0]), "out_differential": like(A)}
    yield case(s, polynomial=c, coefficients=r, **results, own_axes=1)


@trial_of("one_link", "one_link_hessian", "one_link_third")
def _one_link(s: Samples) -> Cases:
    sources = [s.gaussian(), s.unitary() * s.n, s.gaussian() * (np.arange(s.n) > 0), s.spoilt()]
    S, order = np.stack(sources), ("one_link", "one_link_hessian", "one_link_third").index(s.kernel)
    if order:
        directions = dict(zip(("direction", "last_direction"), s.gaussian(order, len(S))))
        yield case(s, source=S, **directions, out_derivative=like(S), condition=1e4)
    else:
        # This one needs twice the digits. The kernel promises an error of 1e-9.
        S = np.concatenate([S, s.with_values(np.linspace(0, 1, s.n) ** 4 * 40 / s.n)[None]])
        yield case(s, source=S, out_log_z=_numbers_for(S), out_mean=like(S), condition=1e4)


@trial_of("random_algebra", "random_group")
def _random(s: Samples) -> Cases:
    A = s.general()
    key, index = s.keys(2, len(A))
    given = {"like": A, "key": key, "index": index, "condition": 4 * s.n}
    yield from both_ways("keeps_trace", s, **given, out_matrix=like(A))


@trial_of("to_vector")
def _to_vector(s: Samples) -> Cases:
    A = s.exponents(general=False)[0]
    yield case(s, a=A, out_v=like(s.real(len(A), max(s.n**2 - 1, 1))))


@trial_of("to_matrix")
def _to_matrix(s: Samples) -> Cases:
    A = s.exponents(general=False)[0]
    v = A.real.reshape(len(A), -1)[:, s.n > 1 :]
    yield case(s, like=A, v=v, out_a=like(A))
