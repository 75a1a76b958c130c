"""The public functions, as maps of one batched tensor. A line here joins every shared suite."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import pytest
import samples
import torch

import torch_chexp as ch
from torch_chexp import fermions, lattice
from torch_chexp.linalg._products import adjoint, hermitian_part


def matrices(count, n=3):
    return samples.gaussian(count, n, n)


def real_matrices(count, n=3):
    return matrices(count, n).real.contiguous()


def links(count, n=3):
    return samples.group(count, n=n).contiguous()


def components(count, n=3):
    return torch.randn(count, n * n - 1, dtype=torch.float64)


def positive(count, n=3):
    return samples.with_spectrum(1 + 4 * torch.rand(count, n, dtype=torch.float64)).contiguous()


def fields(count, n=3):
    return samples.group(count, 2, 4, 2, n=n).contiguous()


def four_dimensional_fields(count, n=2):
    return samples.group(count, 3, 1, 1, 3, 4, n=n).contiguous()


def hypercubes(count, n=2):
    return samples.group(count, 2, 1, 1, 1, 4, n=n).contiguous()


PATHS = [[], [(1, -1)], [(0, 1), (1, 2)]]
OPEN, U_N = {"boundary": "open"}, {"group": "u"}
LOOPS = [[(0, 1), (1, 1), (0, -1), (1, -1)], [(1, 2), (0, -1), (1, -2), (0, 1)]]


def joined(field, number):
    return field * (1 + number[..., None, None, None, None, None])


def vectors_of(U):
    return U.select(U.ndim - 1, 0)


def weights_of(U):
    """One for each site of a plane."""
    return vectors_of(U).select(U.ndim - 3, 0).narrow(U.ndim - 3, 0, 1).real


def clover_dirac(U):
    return fermions.WilsonDirac(U, 0.2, 0.7, exponential=True)(vectors_of(U))


def exactly(U):
    """A solver's tolerance at which difference quotients still mean something."""
    return 1e-14 if U.dtype == torch.complex128 else None


def dirac_solve(U):
    return fermions.WilsonDirac(U, 2.0).solve(vectors_of(U), tolerance=exactly(U))


def by_decomposition(A):
    basis = ch.CayleyHamilton(A)
    r = (
        basis.multiply(basis.reduce(TERMS[0]), basis.power(-2))
        + basis.characteristic_polynomial[..., 1:]
    )
    return basis.matrix(r) + basis.differential(TERMS[1])


def in_one(matrices, numbers):
    return matrices * (1 + numbers[..., None, None])


def by_eigenvectors(values, V):
    return ch.linalg.matmul(V * values[..., None, :].sin(), adjoint(V))


def by_singular_vectors(A):
    U, S, Vh = ch.linalg.svd(A)
    return ch.linalg.matmul(U * S[..., None, :].sin(), Vh)


def of_a_wide_part(A):
    U, S, Vh = ch.linalg.svd(torch.cat([adjoint(A)] * 2, -1), full_matrices=False)
    return ch.linalg.matmul(U * S[..., None, :].sin(), Vh)


def polar_factors(A):
    Q, H = ch.linalg.polar(A)
    return ch.linalg.matmul(H, Q)


def ordered_products(A):
    B = adjoint(A)
    factors = torch.cat([x[..., None, :, :] for x in (B, adjoint(B), B)], -3) * 0.3
    return ch.linalg.ordered_product(ch.linalg.ordered_product(factors, cumulative=True))


def with_logarithms(count, n=3):
    return torch.linalg.matrix_exp(matrices(count, n) * (0.8 / n**0.5)).contiguous()


def determinants(A):
    sign, logarithm = ch.linalg.slogdet(A)
    # Inductor may fail to add complex tensors whose last axis has length one. Under vmap it also
    # rounds a number to single precision before it multiplies a complex scalar.
    inverse = in_one(ch.linalg.inv(A) * sign[..., None, None], logarithm)
    return in_one(inverse, ch.linalg.det(A) * 0.125)


def by_angles(U):
    angles, V = ch.su.eig(U)
    return in_one(by_eigenvectors(angles, V), ch.su.haar_log_density(angles) * 0.1)


def near_links(count, n=3):
    """Their eigenvalues lie apart, and not around the cut of the logarithm."""
    angles = torch.linspace(-2, 2, n).double() + torch.rand(count, n).double() / n
    return samples.with_spectrum(
        torch.exp(1j * (angles - angles.mean(-1, keepdim=True)))
    ).contiguous()


def apart(count, n=3):
    """Their singular values lie apart."""
    values = torch.linspace(0.6, 1.6, n).double() + torch.rand(count, n).double() / (4 * n)
    return samples.with_spectrum(values).contiguous()


def turned(count, n=3):
    return apart(count, n) @ samples.group(count, n=n) * (0.6 + 0.8j)


def staple_of(U):
    return ch.linalg.matmul(U, U) * 0.3 + U * 0.2


def angle_map(angles):
    total = angles.cos().sum(-1, keepdim=True)
    return angles + 0.3 * angles.sin() * total, 0.1 * total.squeeze(-1)


def heat_kernel(U):
    return in_one(ch.su.heat_kernel_score(U, 5.0), ch.su.heat_kernel_log_density(U, 3.0))


def potential(W):
    parts = torch.view_as_real(W)
    return (parts * parts.flip(-1)).sum((-2, -1))


def loop_potential(U):
    return joined(*lattice.loop_potential(U, LOOPS[:1], potential))


def lie_derivative(A):
    return ch.su.grad(lambda U: real_view(U).sin().sum(), A, create_graph=True)


def equation(A):
    return ch.su.odeint(lambda t, U: U * t, A, 0.1, 0.4, 1, **U_N)


TERMS = torch.tensor(
    [[1, -0.5, 0.3, 0.1, -0.02, 0.01], [0, 1, 0.2j, 0, 0.05, -0.01]], dtype=torch.complex128
)


@dataclass
class Function:
    name: str
    call: Callable
    sample: Callable = matrices
    orders: float = math.inf  # how many orders of derivative it offers
    direction: Callable = lambda E: E  # takes a direction into the domain
    on_group: bool = False  # whether it takes only matrices within 1e-3 of SU(N)
    bitwise: bool = True  # whether a result's bits are independent of the batch
    composite: bool = False  # whether it only calls kernels that the other functions reach too
    costly: bool = False  # whether its work grows much faster than N^3


def on_paths(name, call, sample=fields, bitwise=False):
    """These run on kernels that `transport`, `hopping` or tests/fermions reach."""
    return Function(name, call, sample, bitwise=bitwise, composite=True)


FUNCTIONS = [
    Function("expm", ch.expm),
    Function("expm_real", ch.expm, real_matrices),
    Function("expm_frechet", lambda A: ch.expm_frechet(A, A.mT)[1]),
    Function("expm_su", ch.expm_su),
    Function("logm_su", ch.logm_su, links, on_group=True),
    Function("logm", ch.logm, with_logarithms),
    Function("max_trace", lambda M: ch.su.project_group(M, max_trace=True)),
    Function("polar", polar_factors, turned),
    Function(
        "hermitian_map", lambda H: ch.linalg.hermitian_map(H, torch.sin), apart, bitwise=False
    ),
    Function("ordered_product", ordered_products),
    Function("rectangular", of_a_wide_part, turned, bitwise=False),
    Function("project_algebra", ch.su.project_algebra),
    Function("project_group", ch.su.project_group),
    Function("update", lambda A: ch.su.update(A, A)),
    Function("update_u", lambda A: ch.su.update(A, ch.su.project_algebra(A, **U_N), **U_N)),
    Function("grad", lie_derivative, bitwise=False),
    Function("odeint", equation, bitwise=False, composite=True),
    Function(
        "heat_kernel",
        heat_kernel,
        lambda count, n=2: near_links(count, min(n, 4)),
        on_group=True,
        bitwise=False,
    ),
    Function("to_matrix", ch.su.to_matrix, components, bitwise=False),
    Function("to_vector", ch.su.to_vector, bitwise=False),
    Function("sqrtm", ch.sqrtm, positive, direction=lambda E: E + E.mH),
    Function("inv_sqrtm", ch.inv_sqrtm, positive, direction=lambda E: E + E.mH),
    Function(
        "polynomials",
        lambda A: ch.power_series(A, TERMS, center=4, lowest_power=-1).sum(0),
        bitwise=False,
    ),
    Function("series", lambda A: ch.power_series(A, lambda n: 0.1**n), bitwise=False),
    Function("CayleyHamilton", by_decomposition, positive, bitwise=False),
    Function("det_and_inv", determinants, turned, bitwise=False),
    Function(
        "eigh", lambda A: by_eigenvectors(*ch.linalg.eigh(hermitian_part(A))), apart, bitwise=False
    ),
    Function("svd", by_singular_vectors, turned, bitwise=False),
    Function("eig", by_angles, near_links, on_group=True, bitwise=False),
    Function(
        "spectral_map",
        lambda U: in_one(*ch.su.spectral_map(U, angle_map, has_aux=True)),
        near_links,
        on_group=True,
        bitwise=False,
    ),
    Function(
        "stout", lambda U: in_one(*ch.su.stout(U, staple_of(U))), links, bitwise=False, costly=True
    ),
    Function(
        "stout_inverse",
        lambda U: in_one(*ch.su.stout_inverse(U, staple_of(U))),
        links,
        bitwise=False,
        costly=True,
    ),
    Function("log_one_link", ch.log_one_link, orders=3, bitwise=False),
    Function("one_link_mean", ch.one_link_mean, orders=2, bitwise=False, costly=True),
    Function("staples", lattice.staples, fields),
    Function("plaquette", lattice.plaquette, fields, bitwise=False, composite=True),
    Function("wilson_action", lambda U: lattice.wilson_action(U, 0.5), fields, bitwise=False),
    Function("energy_density", lattice.energy_density, fields, bitwise=False),
    Function(
        "topological_charge",
        lattice.topological_charge,
        four_dimensional_fields,
        bitwise=False,
        composite=True,
    ),
    Function("stout_smear", lambda U: lattice.stout_smear(U, 0.1), fields),
    Function("wilson_flow", lambda U: lattice.wilson_flow(U, 0.1, 1), fields, composite=True),
    Function(
        "stout_coupling",
        lambda U: joined(*lattice.stout_coupling(U, 0.1, 0, 1)),
        fields,
        bitwise=False,
        composite=True,
    ),
    Function(
        "stout_coupling_inverse",
        lambda U: joined(*lattice.stout_coupling_inverse(U, 0.1, 1, 0)),
        fields,
        bitwise=False,
        composite=True,
    ),
    Function("transport", lambda U: lattice.transport(U, U, PATHS, TERMS.view(2, 3, 2)), fields),
    on_paths(
        "transport_vectors",
        lambda U: lattice.transport_vectors(U, vectors_of(U), PATHS, TERMS.view(2, 3, 2)),
        bitwise=True,
    ),
    on_paths("path_products", lambda U: lattice.path_products(U, PATHS), bitwise=True),
    on_paths("loop_traces", lambda U: lattice.loop_traces(U, LOOPS), bitwise=True),
    on_paths("bilinear", lambda U: lattice.bilinear(U, U, TERMS.view(3, 2, 2)), bitwise=True),
    on_paths(
        "gauge_transform",
        lambda U: lattice.gauge_transform(U, U.select(U.ndim - 3, 0)),
        bitwise=True,
    ),
    on_paths("field_strength", lattice.field_strength, bitwise=True),
    on_paths("with_trace", lambda U: lattice.field_strength(U, traceless=False), bitwise=True),
    on_paths("staples_apart", lambda U: lattice.staples(U, direction=1, summed=False)),
    on_paths("gauge_action", lambda U: lattice.gauge_action(U, 0.5, -0.1)),
    on_paths("wilson_loop", lambda U: lattice.wilson_loop(U, 1, 2)),
    on_paths("polyakov_loop", lambda U: lattice.polyakov_loop(U) + lattice.polyakov_loop(U, 0)),
    on_paths("hex_smear", lattice.hex_smear, hypercubes),
    on_paths("nhyp_smear", lambda U: lattice.nhyp_smear(U, (0.4, 0.3, 0.2)), hypercubes),
    on_paths("gradient_flow", lambda U: lattice.gradient_flow(U, 0.005, c1=-0.1, tolerance=1)),
    Function("weighted_staples", lambda U: lattice.staples(U, weights=weights_of(U)), fields),
    on_paths(
        "weighted_action", lambda U: lattice.wilson_action(U, 0.5, weights=weights_of(U), **OPEN)
    ),
    on_paths("open_action", lambda U: lattice.gauge_action(U, 0.5, -0.1, **OPEN)),
    on_paths("open_flow", lambda U: lattice.wilson_flow(U, 0.1, 1, **OPEN), bitwise=True),
    on_paths("flow_history", lambda U: lattice.flow_history(U, [0.01], **OPEN)[0]),
    on_paths("loop_potential", loop_potential),
    on_paths(
        "flow_u", lambda U: lattice.wilson_flow(lattice.stout_smear(U, 0.1, **U_N), 0.1, 1, **U_N)
    ),
    Function("hopping", lambda U: fermions.hopping(U, vectors_of(U)), fields),
    on_paths("clover_dirac", clover_dirac, hypercubes),
    on_paths("dirac_solve", dirac_solve),
]

# Neither a trace nor an exported program can hold these.
DIFFERENTIATING = [f for f in FUNCTIONS if f.name in ("grad", "loop_potential")]

every_function = pytest.mark.parametrize("f", FUNCTIONS, ids=lambda f: f.name)


def real_view(x):
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def along_a_plane(f, x):
    """A smooth real function of two real numbers that goes through f, starting at x."""
    directions, weights = (
        f.direction(0.2 * torch.randn(2, *x.shape, dtype=x.dtype)).contiguous(),
        torch.randn_like(real_view(f.call(x))),
    )

    def scalar(t):
        step = t[0] * directions[0] + t[1] * directions[1]
        y = real_view(f.call(ch.expm_su(step) @ x if f.on_group else x + step))
        return (weights * (y + y * y * y / 8)).sum()

    return scalar


def close(result, expected, tolerance=1e-11):
    assert result.shape == expected.shape and result.dtype == expected.dtype
    assert (result - expected).norm() <= tolerance * expected.norm()
