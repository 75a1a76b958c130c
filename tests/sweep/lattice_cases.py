"""The functions of gauge fields, on lattices of random shape, in random layouts."""

import math
import random

import families
import formulas
import plain_lattice
import plain_paths
import samples
import taylor
import torch
from problem import Problem, as_one_entry, joins

from torch_chexp import lattice

COMPLEX = torch.complex128
# The count is that of links.
SIZES = {2: 4000, 3: 4000, 4: 2000, 5: 1000}
WITH_U1 = {1: 1000, **SIZES}
SMEARING_SIZES = {2: 2000, 3: 2000, 4: 1000, 7: 200}


class Lattices:
    """Fields U[entry, *sites, mu, N, N], and the layout in which a function gets them."""

    def __init__(self, s, dimensions=(2, 3, 4), *, even=False, unitary=False, entries=5):
        self.d = random.choice(dimensions)
        lengths = (2, 2, 4, 6) if even else (1, 2, 3, 4, 5, 6, 7, 8, 9)
        self.extents = [random.choice(lengths) for _ in range(self.d)]
        while (
            math.prod(self.extents) * self.d * entries > s.count and max(self.extents) > lengths[0]
        ):
            longer = [k for k in range(self.d) if self.extents[k] > lengths[0]]
            self.extents[random.choice(longer)] -= lengths[0]
        self.count = max(s.count // (math.prod(self.extents) * self.d), 2)
        self.n, self.mu_first = s.n, random.random() < 0.5
        self.link_dim = random.choice([1, -3 - self.d]) if self.mu_first else -3
        self._is_scrambled = random.random() < 0.5
        self.U = self._links(unitary)

    def _links(self, unitary):
        """Hot, nearly cold, cold, of all families, and with zeros or no links at all."""
        shape = (self.count, *self.extents, self.d)
        U = families.links(math.prod(shape), self.n).view(*shape, self.n, self.n)
        U[0::5] = samples.group(*U[0::5].shape[:-2], n=self.n)
        A = samples.algebra(*U[1::5].shape[:-2], n=self.n)
        U[1::5] = torch.linalg.matrix_exp(A * self.per_entry(families.decades(len(A), 1e-6, 1)))
        U[2::10] = taylor.identity(U)
        if not unitary:
            U[4::5] = torch.randn_like(U[4::5]) / math.sqrt(self.n)
            U[3::5, ..., -1, -1, :, :] = 0
        return U

    def per_entry(self, numbers, axes=3):
        return numbers[(..., *[None] * (self.d + axes))]

    def numbers(self, least, most):
        return families.decades(self.count, least, most) * torch.randn(self.count).sign()

    def channels(self, count):
        return torch.randn(self.count, *self.extents, count, self.n, self.n, dtype=COMPLEX)

    def to_layout(self, field, axis=-3):
        field = field.movedim(axis, 1) if self.mu_first else field
        if self._is_scrambled:
            return field.transpose(1, -1).contiguous().transpose(1, -1)
        return field.contiguous()

    def from_layout(self, result, axis=-3):
        return result.movedim(1, axis) if self.mu_first else result

    def field_of(self, function, *args, **options):
        def call(U, *inputs):
            given = self.to_layout(U), *inputs, *args
            return self.from_layout(function(*given, link_dim=self.link_dim, **options))

        return call

    def numbers_of(self, function, *args):
        return lambda U, *inputs: function(
            self.to_layout(U), *inputs, *args, link_dim=self.link_dim
        )

    def path(self):
        legs = range(random.randrange(4))
        return [(random.randrange(self.d), random.choice([-2, -1, 1, 2])) for _ in legs]

    def loop(self):
        path, mu = self.path(), random.randrange(self.d)
        winding = [(mu, self.extents[mu])] * (self.extents[mu] < 5 and random.random() < 0.3)
        return path + winding + [(nu, -steps) for nu, steps in path]

    def problem(self, call, reference, *inputs, **options):
        options = {"lengths": 0.3 / self.n, "cheap_orders": 2} | options
        return Problem(call, reference, [self.U, *inputs], **options)


@joins("staples", counts=WITH_U1)
def staples(s, _):
    x = Lattices(s)
    return x.problem(x.field_of(lattice.staples), plain_lattice.staples)


@joins("staples_apart", counts=WITH_U1)
def staples_apart(s, _):
    x = Lattices(s)
    mu = random.randrange(x.d)
    paths = [[(nu, k), (mu, 1), (nu, -k)] for nu in range(x.d) if nu != mu for k in (1, -1)]
    call = x.field_of(lattice.staples, direction=mu, summed=False)
    return x.problem(call, lambda U: plain_paths.path_products(U, paths))


@joins("plaquette", "wilson_loop", "polyakov_loop", "energy_density", counts=SIZES)
def means(s, name):
    x = Lattices(s)
    planes = math.prod(x.extents) * x.d * (x.d - 1) / 2
    reference, args = {
        "plaquette": (lambda U: 1 - plain_lattice.wilson_action(U, 1 / planes), ()),
        "wilson_loop": (plain_paths.wilson_loop, (random.randrange(3), random.randrange(1, 3))),
        "polyakov_loop": (plain_paths.polyakov_loop, (random.randrange(-x.d, x.d),)),
        "energy_density": (plain_lattice.energy_density, ()),
    }[name]
    call = x.numbers_of(getattr(lattice, name), *args)
    return x.problem(call, lambda U: reference(U, *args), least_size=1)


@joins("topological_charge", counts=SIZES)
def topological_charge(s, _):
    x = Lattices(s, (4,), entries=2)
    call = x.numbers_of(lattice.topological_charge)
    return x.problem(call, plain_lattice.topological_charge, least_size=0.1)


@joins("wilson_action", "gauge_action", counts=WITH_U1)
def actions(s, name):
    x = Lattices(s)
    couplings = [x.numbers(0.1, 10), x.numbers(0.01, 1.5)][: 1 + (name == "gauge_action")]
    terms = math.prod(x.extents) * x.d * couplings[0].abs().clamp(min=1)
    call = x.numbers_of(getattr(lattice, name))
    return x.problem(call, plain_paths.gauge_action, *couplings, least_size=terms)


@joins("field_strength", "with_trace", counts=SIZES)
def field_strength(s, name):
    x, traceless = Lattices(s), name == "field_strength"
    return x.problem(
        x.field_of(lattice.field_strength, traceless=traceless),
        lambda U: plain_paths.field_strength(U, traceless),
        least_size=math.prod(x.extents) ** 0.5,
    )


@joins("path_products", counts=WITH_U1)
def path_products(s, _):
    x = Lattices(s)
    paths = [x.path() for _ in range(3)] + [[(0, 1), (1, -1)]]
    call = x.field_of(lattice.path_products, paths)
    return x.problem(call, lambda U: plain_paths.path_products(U, paths))


@joins("loop_traces", counts=WITH_U1)
def loop_traces(s, _):
    x = Lattices(s)
    loops = [x.loop(), x.loop(), plain_paths.rectangle(0, 1, 1, 1)]
    call = x.numbers_of(lattice.loop_traces, loops)
    return x.problem(
        lambda U: x.from_layout(call(U), -1), lambda U: plain_paths.loop_traces(U, loops)
    )


@joins("gauge_transform", counts=WITH_U1)
def gauge_transform(s, _):
    x = Lattices(s)
    call = x.field_of(lattice.gauge_transform)
    return x.problem(call, plain_paths.gauge_transform, x.channels(1)[..., 0, :, :])


CHANNEL_SIZES = {1: 500, 2: 1000, 3: 1000, 4: 500, 5: 250}


@joins("transport", counts=CHANNEL_SIZES)
def transport(s, _):
    x, channels = Lattices(s), random.randrange(1, 7)
    paths = [x.path(), [(0, -1), (1, 1)]]

    def call(U, W, weight):
        function = x.field_of(lattice.transport)
        return torch.cat([function(U, x.to_layout(W), paths, w) for w in (weight, None)], -3)

    def reference(U, W, weight):
        return torch.cat([plain_paths.transport(U, W, paths, w) for w in (weight, None)], -3)

    weight = torch.randn(random.randrange(1, 6), 2, channels, dtype=COMPLEX)
    return as_one_entry(x.problem(call, reference, x.channels(channels), weight))


@joins("transport_vectors", counts=CHANNEL_SIZES)
def transport_vectors(s, _):
    x, channels = Lattices(s), random.randrange(1, 7)
    paths = [x.path(), [(0, -1), (1, 1)]]

    def call(U, psi, weight):
        given = x.to_layout(U), psi, paths
        return torch.cat(
            [lattice.transport_vectors(*given, w, x.link_dim) for w in (weight, None)], -2
        )

    def reference(U, psi, weight):
        found = [plain_paths.transport_vectors(U, psi, paths, w) for w in (weight, None)]
        return torch.cat(found, -2)

    weight = torch.randn(random.randrange(1, 6), 2, channels, dtype=COMPLEX)
    return as_one_entry(x.problem(call, reference, x.channels(channels)[..., 0], weight))


@joins("bilinear", counts=CHANNEL_SIZES)
def bilinear(s, _):
    x, channels = Lattices(s), random.randrange(1, 6)

    def call(A, B, weight):
        return x.field_of(lattice.bilinear)(A, x.to_layout(B), weight)

    def reference(A, B, weight):
        products = A[..., :, None, :, :] @ B[..., None, :, :, :]
        return torch.einsum("ojk,...jkab->...oab", weight, products)

    weight = torch.randn(random.randrange(1, 6), x.d, channels, dtype=COMPLEX)
    return as_one_entry(x.problem(call, reference, x.channels(channels), weight))


@joins("stout_smear", counts=SMEARING_SIZES)
def stout_smear(s, _):
    x, rho = Lattices(s), 1.5 if s.n > 4 else random.choice([0.125, 0.5, 1.5])
    x.U[-1] *= 0.1
    return x.problem(
        x.field_of(lattice.stout_smear, rho),
        lambda U: plain_lattice.stout_smear(U, rho),
        condition=4,
        extreme=x.U[:1] * s.by_precision(1e6, 1e50),
    )


@joins("stout_smear", counts={2: 1000, 3: 1000, 5: 250})
def steps_with_a_matrix(s, _):
    x = Lattices(s, unitary=True)
    rho = torch.rand(x.d, x.d, dtype=torch.float64) / 5
    call = x.field_of(lattice.stout_smear, 2)
    return as_one_entry(x.problem(call, lambda U, rho: plain_lattice.stout_smear(U, rho, 2), rho))


@joins("wilson_flow", counts={2: 1000, 3: 1000, 4: 500, 5: 250})
def wilson_flow(s, _):
    x = Lattices(s, unitary=True)
    return x.problem(
        x.field_of(lattice.wilson_flow, 1),
        lambda U, size: plain_lattice.wilson_flow(U, x.per_entry(size), 1),
        x.numbers(1e-4, 0.15),
        condition=4,
    )


def improved_staples(U, c1):
    d, sums = U.shape[-3], []
    for mu in range(d):
        sides = [(nu, k) for nu in range(d) if nu != mu for k in (1, -1)]
        short = [[(nu, k), (mu, 1), (nu, -k)] for nu, k in sides]
        long = [[(nu, 2 * k), (mu, 1), (nu, -2 * k)] for nu, k in sides]
        long += [[(nu, k), (mu, 2), (nu, -k), (mu, -1)] for nu, k in sides]
        long += [[(mu, -1), (nu, k), (mu, 2), (nu, -k)] for nu, k in sides]
        short, long = (sum(plain_paths.product(U, x) for x in paths) for paths in (short, long))
        sums.append(short * (1 - 8 * c1) + long * c1)
    return torch.stack(sums, -3)


@joins("gradient_flow", counts={2: 500, 3: 500})
def gradient_flow(s, _):
    """So short a time takes one step of Luescher's scheme."""
    x, time, c1 = Lattices(s, (2, 3), unitary=True), 2**-7, -0.125

    def reference(U):
        forces = []
        for weights in ([1 / 4], [-17 / 36, 8 / 9], [17 / 36, -8 / 9, 3 / 4]):
            forces.append(improved_staples(U, c1) @ U.mH * time)
            U = formulas.update(U, sum(Z * w for w, Z in zip(weights, forces)))
        return U

    return x.problem(
        x.field_of(lattice.gradient_flow, time, c1=c1, tolerance=1), reference, cheap_orders=1
    )


@joins("hex_smear", "nhyp_smear", counts={2: 500, 3: 500, 4: 200})
def hypercubic(s, name):
    x = Lattices(s, (4,), unitary=True, entries=3)

    def make(U, M, alpha):
        if name == "hex_smear":
            return formulas.update(U, M @ U.mH * alpha)
        return taylor.unitary_factor(U * (1 - alpha) + M * alpha)

    def reference(U, alphas):
        return plain_paths.hypercubic(U, [x.per_entry(a, 2) for a in alphas.unbind(-1)], make)

    # With these, the sums of nHYP stay regular.
    alphas = torch.rand(x.count, 3, dtype=torch.float64) * (1 if name == "hex_smear" else 0.45)
    return x.problem(
        x.field_of(getattr(lattice, name)), reference, alphas, condition=2, cheap_orders=1
    )


@joins("nhyp_smear", counts={2: 500, 3: 500})
def of_any_matrices(s, _):
    """Without staples it is the polar factor of each link, however ill-conditioned."""
    U = families.regular(4 * s.count, s.n, COMPLEX, s.by_precision(300, 1e6))
    values = torch.linalg.svdvals(s.rounded(U)).view(s.count, -1)
    U = U.view(s.count, 1, 1, 1, 1, 4, s.n, s.n)
    return Problem(
        lambda U: lattice.nhyp_smear(U, (0, 0, 0)),
        taylor.unitary_factor,
        [U],
        lengths=values.amin(-1) / s.n,
        condition=values.amax(-1) / values.amin(-1),
        cheap_orders=1,
        extreme=0 * U[:1],
    )


@joins("stout_coupling", "stout_coupling_inverse", counts={2: 1000, 3: 1000, 4: 200})
def couplings(s, name):
    x = Lattices(s, (2, 3, 4) if s.count > 500 else (2,), even=True, unitary=True)
    mu, parity = random.randrange(x.d), random.randrange(2)
    coordinates = torch.meshgrid([torch.arange(k) for k in x.extents], indexing="ij")
    active = sum(coordinates) % 2 == parity

    def call(U, rho):
        rho = rho.unsqueeze(1 if x.mu_first else -1)
        V, log_det = lattice.stout_coupling(x.to_layout(U), rho, mu, parity, x.link_dim)
        if name == "stout_coupling_inverse":
            V, back = lattice.stout_coupling_inverse(V, rho, mu, parity, x.link_dim)
            log_det = log_det + back
        return x.from_layout(V), log_det

    def reference(U, rho):
        if name == "stout_coupling_inverse":
            return U, rho.flatten(1).sum(1) * 0
        C = (plain_lattice.staples(U)[..., mu, :, :] * rho[..., None, None])[:, active]
        moved, log_dets = formulas.stout(U[..., mu, :, :][:, active], C)
        V = U.clone()
        for term, links in zip(V.terms, moved.terms):
            term[..., mu, :, :][:, active] = links
        return V, log_dets.sum(1)

    rho = (2 * torch.rand(x.count, *x.extents, dtype=torch.float64) - 1) * 0.35 / (x.d - 1)
    lengths = [0.3 / s.n, 0.1 / x.d]
    return x.problem(call, reference, rho, lengths=lengths, condition=4, cheap_orders=1)
