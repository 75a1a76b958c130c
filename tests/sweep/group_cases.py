"""The functions on SU(N) and its algebra."""

import cmath
import math

import families
import formulas
import taylor
import torch
from families import decades, each, norm
from matrix_cases import ALL_SIZES, COMPLEX, at_any_scale, by_order, least_gap
from problem import Problem, joins
from samples import traceless_antihermitian
from taylor import Series

import torch_chexp as ch

SIZES = {2: 2000, 3: 2000, 4: 2000, 7: 500}
LINEAR_SIZES = {2: 1000, 3: 1000, 4: 1000, 7: 250}
EXPONENTIAL_SIZES = {n: count for n, count in ALL_SIZES.items() if n > 1}


def exponents(s):
    sizes = families.norms(s.count, s.by_precision(300, 5000))
    return (
        families.shapes(s.count, s.n, COMPLEX)
        * each(sizes)
        * 1j ** each(torch.arange(s.count) % 4 // 3)
    )


def huge(s):
    return torch.randn(2, s.n, s.n, dtype=COMPLEX) * each(
        torch.tensor(s.by_precision([1e9, 1e20], [1e20, 1e160]), dtype=torch.float64)
    )


@joins("expm_su", counts=EXPONENTIAL_SIZES)
def expm_su(s, _):
    A = exponents(s)
    return Problem(
        ch.expm_su,
        lambda A: taylor.exp(traceless_antihermitian(A)),
        [A],
        lengths=1 / s.n,
        condition=norm(A).clamp(min=1),
        cheap_orders=2,
        extreme=huge(s),
    )


@joins("update", counts={**SIZES, 5: 500, 6: 500})
def update(s, _):
    U, X = families.links(s.count, s.n), exponents(s)
    U[1::5] *= each(torch.exp(1j * decades(s.count, 1e-4, 3)))[1::5]  # boundary conditions
    U[2::5] = families.shapes(s.count, s.n, COMPLEX)[2::5]
    return Problem(
        lambda X, U: ch.su.update(U, X),
        lambda X, U: formulas.update(U, X),
        [X, U],
        lengths=1 / s.n,
        condition=norm(X).clamp(min=1),
        cheap_orders=2,
        extreme=huge(s),
    )


@joins("project_algebra", "to_vector", "to_matrix", counts=LINEAR_SIZES)
def linear_maps(s, name):
    A, T = at_any_scale(s, families.shapes(s.count, s.n, COMPLEX), 1), formulas.generators(s.n)

    def components(A):
        return torch.einsum("aij,...ji->...a", T, A).real * -2

    x, reference = {
        "project_algebra": (A, traceless_antihermitian),
        "to_vector": (A, components),
        "to_matrix": (components(A), lambda v: torch.einsum("aij,...a->...ij", T, v * (1 + 0j))),
    }[name]
    size = A.abs().amax((-2, -1))
    return Problem(getattr(ch.su, name), reference, [x], lengths=size, least_size=size)


@joins("to_matrix", counts={2: 100, 3: 100, 7: 100})
def by_generators(s, _):
    def combined(v, T):
        return torch.einsum("aij,...a->...ij", T, v * (1 + 0j))

    return Problem(
        lambda v: combined(v, ch.su.generators(s.n, dtype=v.dtype.to_complex(), device=v.device)),
        lambda v: combined(v, formulas.generators(s.n)),
        [torch.randn(s.count, s.n**2 - 1, dtype=torch.float64)],
    )


@joins("project_group", counts=SIZES)
def project_group(s, _):
    M = families.regular(s.count, s.n, COMPLEX, s.by_precision(1e3, 1e8))
    M[::4] = (families.links(s.count, s.n) + each(decades(s.count, 1e-10, 0.3)) * M)[::4]
    M = s.rounded(at_any_scale(s, M * each(torch.exp(1j * torch.randn(s.count).double())), 4))
    M[5::50] = taylor.identity(M)
    values, angle = torch.linalg.svdvals(M), torch.linalg.slogdet(M).sign.angle()
    condition = values[:, 0] / values[:, -1] * s.n
    return Problem(
        lambda M: ch.su.project_group(M, check=False),
        taylor.project_group,
        [M],
        lengths=values[:, -1] / s.n,
        # The principal root jumps.
        condition=condition.where(math.pi - angle.abs() > 100 * s.eps * condition, math.inf),
        refused=torch.stack([0 * M[0], 1 + 0 * M[0]]),
    )


def near_links(s):
    """Links up to 1e-4 from the group, how far each is from a tie, and matrices that are none."""
    U = families.links(s.count, s.n)
    U[::3] += (each(decades(s.count, 1e-17, 1e-4)) * torch.randn_like(U))[::3]
    angles = taylor.least_angles(taylor.project_group(Series([s.rounded(U)])).terms[0])[0]
    to_the_cut = (1 - (angles[:, -1] - angles[:, 0]) / (2 * math.pi)).clamp(min=1e-300)
    gap = torch.minimum(least_gap(angles), to_the_cut).clamp(max=1)
    phase = complex(math.cos(0.01), math.sin(0.01))
    return U, to_the_cut, gap, torch.cat([0 * U[:1], 1.01 * U[:7], phase * U[:7], 3 * U[:1]])


def logarithm(U):
    return taylor.logarithm(taylor.project_group(U))


@joins("logm_su", counts=SIZES)
def logm_su(s, _):
    U, to_the_cut, _, refused = near_links(s)
    return Problem(
        lambda U: ch.logm_su(U, check=False),
        logarithm,
        [U],
        lengths=to_the_cut / s.n,
        condition=s.n / to_the_cut,
        least_size=1,
        refused=refused,
    )


@joins("eig", counts=SIZES)
def eig(s, _):
    def call(U):
        angles, V = ch.su.eig(U, check=False)
        return V * (1j * angles[:, None]) @ V.mH

    U, to_the_cut, gap, refused = near_links(s)
    condition = by_order(to_the_cut / gap) * (s.n / to_the_cut)[:, None]
    return Problem(
        call,
        logarithm,
        [U],
        (),
        to_the_cut / s.n,
        condition=condition,
        least_size=1,
        refused=refused,
    )


@joins("eig", counts={2: 1000, 3: 1000, 4: 1000, 7: 250})
def haar_log_density(s, _):
    angles = torch.randn(s.count, s.n).double() * decades(s.count, 1e-8, 10)[:, None]
    angles[5::100, 0] += s.by_precision(1e4, 3e6)
    angles = s.rounded(angles)
    j, k = torch.triu_indices(s.n, s.n, 1)

    def reference(angles):
        sines = taylor.scalar_exp((angles[:, j] - angles[:, k]) * 0.5j).imag
        return taylor.scalar_log(sines * sines * 4).sum(-1)

    gaps = angles[:, j] - angles[:, k]
    chords = (gaps / 2).sin().abs()
    return Problem(
        ch.su.haar_log_density,
        reference,
        [angles],
        lengths=chords.amin(-1),
        condition=(gaps.abs() / chords).amax(-1),
        refused=0 * angles[:1],
        least_size=1,
    )


@joins("spectral_map", counts=SIZES)
def spectral_map(s, _):
    def call(U, offsets):
        def f(angles):
            return angles + 0.5 * angles.sin() * angles.cos().mean(-1, keepdim=True) + offsets

        return ch.su.spectral_map(U, f, check=False)

    def reference(U, offsets):
        W = taylor.project_group(U)
        exponent = (W - W.mH) * taylor.trace(W).real[:, None, None] / (4 * s.n)
        return taylor.exp(exponent) @ W * torch.exp(1j * offsets[..., None])

    U, _, gap, refused = near_links(s)
    condition = by_order(1 / gap) * s.n
    condition[:, 1].clamp_(max=s.eps ** (-1 / 3))
    offsets = torch.zeros(s.count, 1, dtype=torch.float64)
    offsets[7::70] = s.by_precision(4096, 2e6)
    condition *= 1 + offsets / s.n
    return Problem(
        call,
        reference,
        [U],
        (offsets,),
        lengths=1 / s.n,
        condition=condition,
        refused=refused,
    )


def links_and_staples(s, norms):
    """Their loops C U^H are of all families, with these spectral norms."""
    U, loops = families.links(s.count, s.n), families.shapes(s.count, s.n, COMPLEX)
    U[0], loops[1::2] = taylor.identity(U), 1j * loops[1::2]
    sizes = torch.linalg.matrix_norm(loops, 2).clamp(min=1e-300)
    return U, loops / each(sizes) * each(norms) @ U


STOUT_SIZES = {2: 1000, 3: 1000, 4: 250, 5: 50}


@joins("stout", counts=STOUT_SIZES)
def stout(s, _):
    U, C = links_and_staples(s, families.norms(s.count, 3))
    values = torch.linalg.svdvals(formulas.stout_jacobian(Series([C @ U.mH])).terms[0])
    return Problem(
        lambda C, U: ch.su.stout(U, C),
        lambda C, U: formulas.stout(U, C),
        [C, U],
        lengths=values[:, -1].clamp(max=1) / (2 * s.n),
        condition=values[:, 0] / values[:, -1] * s.n,
        cheap_orders=1,
        refused=U[:1] if s.n in (2, 4) else None,  # with a Jacobian of zero, if 1 / N is exact
        extreme=huge(s),
    )


@joins("stout_inverse", counts=STOUT_SIZES)
def stout_inverse(s, _):
    """It undoes the step, which the case above compares with its formula."""
    margins = decades(s.count, s.by_precision(1e-2, 1e-6), 1)
    margins[::3] = 1 - decades(s.count, 1e-10, 1)[::3]
    U, C = links_and_staples(s, 1 - margins)

    def call(C, U):
        V, log_det = ch.su.stout(U, C)
        back, log_det_back = ch.su.stout_inverse(V, C, check=False)
        return back, log_det + log_det_back

    return Problem(
        call,
        lambda C, U: (U, taylor.trace(U).real * 0),
        [C, U],
        lengths=[margins / s.n, 1 / s.n],
        condition=by_order(1 / margins) * (s.n / margins)[:, None],
        cheap_orders=1,
        refused=torch.cat([1.01 * U[:7], 5 * U[:7]]),
    )


@joins("log_one_link", "one_link_mean", counts={2: 1000, 3: 500, 4: 100})
def one_link(s, name):
    sizes = families.norms(s.count, 18 if s.n == 2 else 3.5)
    S = families.shapes(s.count, s.n, COMPLEX) * each(sizes * torch.exp(1j * torch.randn(s.count)))
    # The sum cancels most where the determinant is negative.
    S[5::20] = families.links(s.count, s.n)[5::20] * cmath.rect(9 / s.n, math.pi / s.n)
    log_z = formulas.log_one_link_of_su2 if s.n == 2 else formulas.log_one_link

    def mean(S):
        start = S.terms[0].clone().requires_grad_()
        terms = log_z(Series([start, *S.terms[1:]])).terms
        return Series(
            torch.autograd.grad(x.sum(), start, retain_graph=True)[0].mH / 2 for x in terms
        )

    return Problem(
        lambda S: getattr(ch, name)(S, check=False),
        log_z if name == "log_one_link" else mean,
        [S],
        lengths=1 / s.n,
        least_size=1,
        condition=s.by_precision(1, 1e-9 / (32 * s.eps)),  # they promise an absolute error
        orders=3 if name == "log_one_link" else 2,
        refused=torch.stack([300 * taylor.identity(S), 90j * taylor.identity(S)][: 1 + (s.n == 2)]),
    )


@joins("log_one_link", counts={3: 250, 5: 50})
def large_sources(s, _):
    """The formula above has no digits left here. But the Haar measure is that of U^T too, so the
    integral is that of S^T, whose S^H S is another matrix."""
    S = families.links(s.count, s.n) + families.shapes(s.count, s.n, COMPLEX)
    S = S * each(decades(s.count, 2, 6) * torch.exp(1j * torch.randn(s.count)))
    return Problem(
        lambda S: ch.log_one_link(S, check=False) - ch.log_one_link(S.mT, check=False),
        lambda S: taylor.trace(S).real * 0,
        [S],
        lengths=1 / s.n,
        least_size=1,
        condition=s.by_precision(norm(S), 1e-9 / (32 * s.eps)),
        cheap_orders=2,
    )
