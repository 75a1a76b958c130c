"""The functions of any matrices: exponentials, series and linear algebra."""

import math

import families
import samples
import taylor
import torch
from families import decades, each, norm
from problem import Problem, joins

import torch_chexp as ch

COMPLEX, REAL = torch.complex128, torch.float64
# Every size with code of its own, and one beyond.
ALL_SIZES = {1: 250, 2: 2000, 3: 2000, 4: 2000, 5: 1000, 6: 1000, 7: 1000, 16: 100}
SIZES = {1: 250, 2: 2000, 3: 2000, 4: 2000, 7: 500}


def within_range(A, most):
    """Moves each spectrum so that its largest real part is at most `most` from zero."""
    growth = torch.linalg.eigvals(A).real.amax(-1)
    return A - each(growth - growth.clamp(-most, most)) * taylor.identity(A)


def exponents(s, dtype):
    A = families.shapes(s.count, s.n, dtype) * each(
        families.norms(s.count, s.by_precision(300, 5000))
    )
    A[7::50] += each(torch.randn(s.count)[7::50] * 300) * taylor.identity(A)
    if dtype.is_complex:
        A[8::100] += 1j * s.by_precision(5e3, 2e6) * taylor.identity(A)
    return within_range(A, s.by_precision(40, 400))


def squaring_condition(A):
    """Each squaring doubles the error, and near a defective matrix the ones before it cancel."""
    half = torch.linalg.matrix_exp(within_range(A, 0) / 2)
    return (
        norm(A).clamp(min=1)
        * torch.linalg.matrix_norm(half, 2) ** 2
        / torch.linalg.matrix_norm(half @ half, 2)
    )


@joins("expm", "expm_real", counts=ALL_SIZES)
def exponential(s, name):
    A = exponents(s, COMPLEX if name == "expm" else REAL)
    cheap = 3 if s.n <= 4 else 2
    huge = families.shapes(17, s.n, A.dtype) * s.by_precision(1e20, 1e160)
    return Problem(
        ch.expm,
        taylor.exp,
        [A],
        lengths=1 / s.n,
        condition=squaring_condition(A),
        cheap_orders=cheap,
        extreme=huge,
    )


@joins("expm", counts={2: 500, 3: 500, 4: 500, 6: 250, 7: 250})
def badly_scaled(s, _):
    """A diagonal similarity by powers of two changes nothing but the exponents of the entries."""
    A = torch.randn(s.count, s.n, s.n, dtype=COMPLEX) * each(decades(s.count, 0.1, 4))
    powers = (
        torch.linspace(-1, 1, s.n).double() * decades(s.count, 10, s.by_precision(15, 120))[:, None]
    )
    scales = (powers.round()[:, :, None] - powers.round()[:, None]).exp2()
    return Problem(
        lambda A, scales: ch.expm(A * scales) / scales,
        lambda A, _: taylor.exp(A),
        [A],
        constants=(scales,),
        lengths=1 / s.n,
        condition=squaring_condition(A),
    )


@joins("expm_frechet", counts={2: 1000, 3: 1000, 4: 1000, 7: 100})
def expm_frechet(s, _):
    def reference(A, E):
        F = taylor.exp(torch.cat([torch.cat([A, E], -1), torch.cat([A * 0, A], -1)], -2))
        return F[:, : s.n, : s.n], F[:, : s.n, s.n :]

    A = exponents(s, COMPLEX)
    inputs = [A, torch.randn_like(A) / s.n]
    return Problem(
        ch.expm_frechet,
        reference,
        inputs,
        lengths=1 / s.n,
        condition=squaring_condition(A),
        cheap_orders=1,
    )


def bound_of_terms(A, coefficients):
    """The size of the terms of a polynomial, which may cancel."""
    powers = torch.linalg.matrix_norm(A, 2)[:, None] ** torch.arange(coefficients.shape[-1])
    return (powers @ coefficients.abs().mT).amax(-1) * math.sqrt(A.shape[-1])


@joins("polynomials", counts={**SIZES, 3: 1000, 4: 1000, 6: 250, 7: 250})
def polynomials(s, _):
    A = families.shapes(s.count, s.n, COMPLEX) * each(families.norms(s.count, 30))
    coefficients = s.rounded(torch.randn(2, 12, dtype=COMPLEX) * 0.5 ** torch.arange(12))

    def call(A):
        return ch.power_series(A, s.narrowed(coefficients).to(A.device)).unbind()

    return Problem(
        call,
        lambda A: tuple(taylor.polynomial(A, row.tolist()) for row in coefficients),
        [A],
        lengths=norm(A).clamp(min=1) / (8 * s.n),
        least_size=bound_of_terms(A, coefficients),
        extreme=A[:17] * s.by_precision(1e20, 1e160),
    )


@joins("polynomials", counts={2: 250, 3: 250, 5: 250})
def many_with_negative_powers(s, _):
    A = families.regular(s.count, s.n, COMPLEX, 10) * math.sqrt(s.n)
    coefficients = s.rounded(torch.randn(9, 5, dtype=COMPLEX))

    def call(A):
        table = s.narrowed(coefficients).to(A.device)
        return ch.power_series(A, table, center=2, lowest_power=-2).unbind()

    def reference(A):
        X = A - 2 * taylor.identity(A)
        factor = taylor.inverse(X) @ taylor.inverse(X)
        return tuple(factor @ taylor.polynomial(X, row.tolist()) for row in coefficients)

    least = torch.linalg.svdvals(A)[:, -1]
    return Problem(
        call, reference, [A + 2 * taylor.identity(A)], lengths=least / s.n, condition=4 / least
    )


@joins("series", counts={2: 1000, 3: 1000, 4: 1000, 7: 250})
def series(s, _):
    A = families.shapes(s.count, s.n, COMPLEX) * each(families.norms(s.count, 6))

    def call(A):
        return ch.power_series(A, lambda k: 0.1**k), ch.power_series(
            A, lambda k: 1 / math.factorial(k)
        )

    return Problem(
        call,
        lambda A: (taylor.inverse(taylor.identity(A) - A * 0.1), taylor.exp(A)),
        [A],
        lengths=1 / s.n,
        least_size=norm(A).exp(),
        cheap_orders=1,
    )


@joins("CayleyHamilton", counts={1: 250, 2: 1000, 3: 1000, 5: 500})
def cayley_hamilton(s, _):
    A = families.shapes(s.count, s.n, COMPLEX) * each(families.norms(s.count, 2))
    terms = [1, -0.5, 0.25, 0.125, -0.0625, 0.03125, 0.015625]

    def call(A):
        basis = ch.CayleyHamilton(A)
        r = basis.multiply(basis.reduce(terms), basis.power(3))
        d = basis.differential(terms).unbind(-1)
        slope = sum(basis.matrix(d[j]) @ torch.linalg.matrix_power(A, j) for j in range(s.n))
        return basis.matrix(r), slope, basis.characteristic_polynomial.sum(-1)

    def reference(A):
        slope = taylor.polynomial(A, [k * term for k, term in enumerate(terms)][1:])
        at_one = taylor.det_by_minors(taylor.identity(A) - A)
        return taylor.polynomial(A, [0, 0, 0, *terms]), slope, at_one

    return Problem(call, reference, [A], lengths=0.5 / s.n, condition=(1 + norm(A)) ** 2)


def real_and_complex(name, counts):
    """Joins make(setting, dtype) twice."""

    def register(make):
        for label, dtype in ("real", REAL), ("complex", COMPLEX):

            def case(s, _, dtype=dtype):
                return make(s, dtype)

            case.__name__ = f"{make.__name__}-{label}"
            joins(name, counts=counts)(case)
        return make

    return register


def at_any_scale(s, A, degree):
    """For a function of that degree, whose result and derivatives stay in range."""
    most = s.by_precision(1e24, 1e240) ** (1 / degree)
    return A * each(decades(s.count, 1 / most, most))


@real_and_complex("det_and_inv", {2: 2000, 3: 2000, 4: 2000, 5: 1000})
def det_of_any_rank(s, dtype):
    A = at_any_scale(s, families.shapes(s.count, s.n, dtype), s.n)
    size = norm(A) / math.sqrt(s.n)
    return Problem(ch.linalg.det, taylor.det_by_minors, [A], lengths=size / 2, least_size=size**s.n)


def scaled_regular(s, dtype, most_power):
    """Matrices with |det| = 1, and for every third powers of two for its rows and columns, which
    keep the determinant. Last come the options that say how well they are conditioned."""
    A = families.regular(s.count, s.n, dtype, s.by_precision(1e3, 1e8))
    is_scaled = torch.arange(s.count) % 3 == 0
    A[is_scaled] = samples.of_condition(decades(s.count, 1, 3), s.n, dtype)[is_scaled]
    A[::12] = torch.diag_embed(1 + torch.rand(s.count, s.n))[::12, torch.randperm(s.n)].to(dtype)
    A = s.rounded(A / each((torch.linalg.slogdet(A).logabsdet / s.n).exp()))
    rows, columns = (families.powers_of_two(s.count, s.n, most_power) for _ in range(2))
    rows, columns = ((x - x.flip(-1)).sort().values * is_scaled[:, None] for x in (rows, columns))
    values = torch.linalg.svdvals(A)
    # Where the scales choose the pivots, those may be small.
    condition = values[:, 0] / values[:, -1] * torch.where(is_scaled, 300, 1)
    options = {"lengths": values[:, -1] / (2 * s.n), "condition": condition}
    return A, (rows[..., None] + columns[:, None]).exp2(), options


@real_and_complex("det_and_inv", {**SIZES, 7: 250, 12: 50})
def determinants(s, dtype):
    A, scales, options = scaled_regular(s, dtype, s.by_precision(20, 200))

    def call(A, scales):
        return ch.linalg.det(A * scales), *ch.linalg.slogdet(A * scales)

    def reference(A, _):
        logarithm = taylor.log_det(A * (1 + 0j))
        det, sign = taylor.scalar_exp(logarithm), taylor.scalar_exp(logarithm.imag * 1j)
        return *(x if dtype.is_complex else x.real for x in (det, sign)), logarithm.real

    return Problem(
        call, reference, [A], (scales,), cheap_orders=2, refused=A[:3].triu(1), **options
    )


@real_and_complex("det_and_inv", {**SIZES, 20: 100})
def inverses(s, dtype):
    A, scales, options = scaled_regular(s, dtype, s.by_precision(20, 200))
    factors = torch.randint(-3, 4, (2, 200, s.n, s.n - 1)).to(dtype)
    factors = factors * (torch.rand(factors.shape) < 0.6)
    return Problem(
        lambda A, scales: ch.linalg.inv(A * scales, check=False) * scales.mT,
        lambda A, _: taylor.inverse(A),
        [A],
        (scales,),
        refused=factors[0] @ factors[1].mT,
        **options,
    )


@real_and_complex("det_and_inv", {1: 250, 2: 1000, 3: 1000, 4: 1000, 7: 250})
def products(s, dtype):
    A, B = (at_any_scale(s, families.shapes(s.count, s.n, dtype), 2) for _ in range(2))
    return Problem(
        lambda A, B: ch.linalg.matmul(A.mH, B),
        lambda A, B: A.mH @ B,
        [A, B.flip(0)],
        lengths=[norm(A) / s.n, norm(B.flip(0)) / s.n],
    )


def by_order(factor):
    """A condition number that grows by `factor` with each order."""
    return factor[:, None] ** torch.arange(4)


def least_gap(values):
    return values.sort().values.diff(append=values[:, :1] + math.inf).abs().amin(-1)


def at_a_small_scale(s, A):
    """The check that a loss ignores the phases of vectors has an absolute tolerance."""
    return A * each(decades(s.count, s.by_precision(1e-4, 1e-30), 1))


def hermitian(A):
    return (A + A.mH) / 2


@real_and_complex("eigh", SIZES)
def cube_by_eigenvectors(s, dtype):
    H = s.rounded(at_a_small_scale(s, hermitian(families.shapes(s.count, s.n, dtype))))

    def call(H):
        values, V = ch.linalg.eigh(H)
        return V * values[:, None] ** 3 @ V.mH

    condition = by_order((norm(H) / least_gap(torch.linalg.eigvalsh(H))).clamp(min=1)) * s.n
    return Problem(
        call, lambda H: H @ H @ H, [H], (), norm(H) / s.n, hermitian, condition.nan_to_num(math.inf)
    )


@real_and_complex("svd", {1: 250, 2: 2000, 3: 2000, 4: 2000, 5: 1000})
def cube_by_singular_vectors(s, dtype):
    A = s.rounded(at_a_small_scale(s, families.shapes(s.count, s.n, dtype)))

    def call(A):
        U, S, Vh = ch.linalg.svd(A)
        return U * S[:, None] ** 3 @ Vh

    values = torch.linalg.svdvals(A)
    gap = least_gap(torch.cat([values, -values] if dtype.is_complex else [values], -1))
    condition = by_order((norm(A) / gap).clamp(min=1)).nan_to_num(math.inf) * s.n
    return Problem(call, lambda A: A @ A.mH @ A, [A], lengths=norm(A) / s.n, condition=condition)


@joins("sqrtm", "inv_sqrtm", counts=SIZES)
def roots(s, name):
    M = families.regular(s.count, s.n, COMPLEX, s.by_precision(30, 1e4))
    H = s.rounded(at_any_scale(s, hermitian(M @ M.mH), 3))
    values = torch.linalg.eigvalsh(H)
    refused = [-H[:9], H[:9] + 1j * each(values[:9, -1]) * taylor.identity(H)]
    singular = torch.stack([0 * H[0], 0 * H[0] + (s.n > 1)])
    return Problem(
        lambda H: getattr(ch, name)(H, check=False),
        taylor.square_root if name == "sqrtm" else lambda H: taylor.inverse(taylor.square_root(H)),
        [H],
        lengths=values[:, 0] / (2 * s.n),
        direction=hermitian,
        condition=values[:, -1] / values[:, 0],
        refused=torch.cat(refused + [singular] * (name == "inv_sqrtm")),
        extreme=singular,
    )
