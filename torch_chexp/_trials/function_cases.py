"""The trials of the logarithm, and of other kernels for matrices that are no links."""

from collections.abc import Iterator

import numpy as np

from .case import Cases, both_ways, case, like, trial_of
from .samples import Array, Samples


def _with_logarithms(s: Samples) -> Array:
    """Well conditioned ones, and then those that have none."""

    def families() -> Iterator[Array]:
        one, ramp = s.identity, np.linspace(0.5, 3, s.n)
        scales, order = 2 ** np.round(np.linspace(-5, 5, s.n)), s.random.permutation(s.n)
        skew = (B := s.gaussian()) - B.conj().T
        yield from (one, one + s.gaussian() * 1e-5, one + s.gaussian() * (0.3 / s.n))
        yield s.with_values(ramp) + s.gaussian() * 0.2
        yield np.linalg.solve(one - skew, one + skew)
        yield (np.diag(ramp) + s.gaussian() * 0.2) * scales[:, None] / scales
        yield (np.diag(ramp) + np.triu(s.gaussian(), 1))[order][:, order]
        yield 2 * one + np.eye(s.n, k=1)
        yield s.with_values(ramp) * 1e6
        yield from (s.with_values(np.where(np.arange(s.n), 1, -2)), 0 * one, s.spoilt())

    return s.stack(families)


@trial_of("logm", "logm_derivative")
def _logarithm(s: Samples) -> Cases:
    A = _with_logarithms(s)
    if s.kernel == "logm":
        yield case(s, a=A, out_logarithm=like(A), condition=4)
    else:
        given = {"a": A, "direction": s.like(A), "out_derivative": like(A), "condition": 16}
        yield from both_ways("adjoint", s, **given)


@trial_of("nearest_unitary")
def _nearest_unitary(s: Samples) -> Cases:
    A = s.general()
    yield case(s, a=A, out_unitary=like(A), out_hermitian=like(A))
    if s.is_complex:
        angles = np.angle(np.linalg.det(np.nan_to_num(A / np.abs(A).max((1, 2), keepdims=True))))
        A = A * np.exp(1j * (np.linspace(-2, 2, len(A)) - angles) / s.n)[:, None, None]
        yield case(s, a=A, out_unitary=like(A), special=True, condition=4)


@trial_of("solve_in_algebra")
def _solve_in_algebra(s: Samples) -> Cases:
    H = s.hermitian(0.5)
    yield from both_ways("special", s, s=H, change=s.like(H), out_solution=like(H))


@trial_of("hermitian_map")
def _hermitian_map(s: Samples) -> Cases:
    V = s.unitary(len(s.general()))
    values, rate = s.angles(len(V)), 0.5j if s.is_complex else 0.5
    values[0, 0], values[1, 0] = values[0, -1], values[1, -1] + s.limits.eps**0.75
    images = np.exp(rate * values)
    images[2], images[3, 0] = images[2].real, np.nan
    named = {"vectors": V, "images": images, "out_matrix": like(V)}
    yield case(s, **named)
    named |= {"values": values, "slopes": rate * images, "curvatures": rate**2 * images}
    named |= {"third": rate**3 * images}
    yield case(s, **named, gradient=s.like(V), out_image_gradient=like(images), condition=s.n)


@trial_of("running_product")
def _running_product(s: Samples) -> Cases:
    for length in 1, 3:  # single factors lie side by side, and take another way from memory
        A = s.unitary(len(s.general()), length)
        A[-1, length // 2], start = s.spoilt(), s.gaussian(len(A))
        named = {"factors": A, "out_running": like(A), "out_last": like(start), "own_axes": 3}
        yield from both_ways("exclusive", s, **named)
        yield case(s, **named, start=start, addends=s.like(A), earlier=s.like(A), backwards=True)


@trial_of("multiply_rectangular")
def _rectangular_product(s: Samples) -> Cases:
    for inner in range(1, 6):
        A, B = s.numbers(70, 3, inner), s.numbers(70, inner, 2)
        A[5, 0, 0] = np.inf
        yield case(s, a=A, b=B, out_product=like(A @ B))


@trial_of("tall_qr")
def _tall_qr(s: Samples) -> Cases:
    A = s.numbers(70, 5, 3) + 6 * np.eye(5, 3)
    A[0], A[1, 2, 1], A[2] = 0, np.nan, np.eye(5, 3)[::-1]
    results = {"out_r": like(A[:, :3]), "out_work": like(A)}
    for Q in A, s.numbers(70, 5, 5):
        yield case(s, a=A, out_q=like(Q), **results, meaning=lambda Q, R, _: (Q, R))
