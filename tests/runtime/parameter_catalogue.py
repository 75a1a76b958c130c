"""The public functions and modules, as maps of a parameter that gets a derivative."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pytest
import torch
from catalogue import PATHS, exactly, fields, hypercubes, matrices, near_links, vectors_of
from torch.func import functional_call

import torch_chexp as ch
from torch_chexp import fermions, lattice, su


def su2_fields(count):
    return fields(count, n=2)


@dataclass
class Parameter:
    name: str
    call: Callable  # of the matrices and the parameter
    value: object
    sample: Callable = su2_fields


def in_module(module, name, inputs=1):
    return lambda U, value: functional_call(module, {name: value}, (U,) * inputs)


def log_det_of(call):
    return lambda *args: call(*args)[1]


def exponential_series(A, s):
    return ch.power_series(A, lambda n: s**n / math.factorial(n), max_terms=24)


def two_flavours(U, mass):
    return fermions.WilsonDirac(U, mass).action(vectors_of(U), tolerance=exactly(U))


STAPLES = [[(1, 1), (0, 1), (1, -1)], [(1, -1), (0, 1), (1, 1)]]
FLOW = partial(lattice.gradient_flow, tolerance=1)
PARAMETERS = [
    Parameter("beta", lattice.wilson_action, 2.0),
    Parameter("improved_beta", partial(lattice.gauge_action, c1=-0.1), 2.0),
    Parameter("c1", lambda U, c1: lattice.gauge_action(U, 2.0, c1), -0.1),
    Parameter("rho", partial(lattice.stout_smear, steps=2), 0.1),
    Parameter("step_size", partial(lattice.wilson_flow, steps=1), 0.05),
    Parameter("time", FLOW, 0.005),
    Parameter("flow_c1", lambda U, c1: FLOW(U, 0.005, c1=c1), -0.1),
    Parameter("flow_weights", lambda U, w: FLOW(U, 0.005, weights=w), [[0.9], [1.1], [0.5], [1.0]]),
    Parameter("hex_alphas", lambda U, a: lattice.hex_smear(U, [a, 0.4, a]), 0.3, hypercubes),
    Parameter("nhyp_alphas", lattice.nhyp_smear, [0.4, 0.3, 0.2], hypercubes),
    Parameter("coupling_rho", lambda U, rho: lattice.stout_coupling(U, rho, 0, 1)[0], 0.1),
    Parameter("inverse_rho", lambda U, rho: lattice.stout_coupling_inverse(U, rho, 0, 1)[1], 0.1),
    Parameter("weight", lambda U, w: lattice.transport(U, U, PATHS, w), [[[0.3, 0.1]] * 3]),
    Parameter(
        "vector_weight",
        lambda U, w: lattice.transport_vectors(U, vectors_of(U), PATHS, w),
        [[[0.3j, 0.1]] * 3],
    ),
    Parameter("bilinear_weight", lambda U, w: lattice.bilinear(U, U, w), [[[0.3j, 0.1]] * 2]),
    Parameter("path_weight", lambda U, w: lattice.path_products(U, PATHS, weight=w), [[0.3] * 3]),
    Parameter("heat_time", su.heat_kernel_score, 0.7, lambda count: near_links(count, 2)),
    Parameter("end", lambda U, t: su.odeint(lambda t, V: V * t, U, 0, t, 1), 0.3, matrices),
    Parameter("mass", two_flavours, 2.0),
    Parameter(
        "clover_mass_and_csw",
        lambda U, x: fermions.clover_term(U, x, x, exponential=True),
        0.7,
        hypercubes,
    ),
    Parameter("coefficients", lambda A, r: ch.power_series(A, [1, r, 0.5, r]), 0.3, matrices),
    Parameter("center", lambda A, c: ch.power_series(A, [1, 2, 3], center=c), 0.3j, matrices),
    Parameter("series_parameter", exponential_series, 0.3, matrices),
    Parameter("map", lambda U, s: su.spectral_map(U, lambda a: a - s * a.sin()), 0.3, near_links),
    Parameter(
        "eigenvalue_map",
        lambda H, t: ch.linalg.hermitian_map(H, lambda w: (t * w).sin()),
        0.3,
        matrices,
    ),
    Parameter("StoutSmear", in_module(ch.nn.StoutSmear(), "rho"), 0.1),
    Parameter("StoutCoupling", log_det_of(in_module(ch.nn.StoutCoupling(), "rho")), 0.1),
    Parameter(
        "LoopCoupling", log_det_of(in_module(ch.nn.LoopCoupling(STAPLES), "weight")), [0.1, 0.2]
    ),
    Parameter(
        "GaugeConv", in_module(ch.nn.GaugeConv(2, 1, PATHS), "weight", 2), [[[0.3j, 0.1]] * 3]
    ),
    Parameter(
        "GaugeBilinear", in_module(ch.nn.GaugeBilinear(2, 2, 1), "weight", 2), [[[0.3j, 0.1]] * 2]
    ),
]

every_parameter = pytest.mark.parametrize("f", PARAMETERS, ids=lambda f: f.name)


def single(x):
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def double(x):
    return x.to(torch.complex128 if x.is_complex() else torch.float64)
