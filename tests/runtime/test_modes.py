"""Every function and parameter in every way that torch has of taking a derivative.

Each is taken in single precision and without batch axes, where torch's own rules are most apt to
change a dtype, and compared with plain backward passes in double precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pytest
import torch
from catalogue import (
    FUNCTIONS,
    Function,
    close,
    fields,
    links,
    near_links,
    real_view,
    staple_of,
    turned,
)
from parameter_catalogue import PARAMETERS, Parameter, double, every_parameter, single
from torch.autograd import forward_ad, functional
from torch.func import grad, jacfwd, jvp, vjp, vmap
from torch.utils.checkpoint import checkpoint

from torch_chexp import lattice, linalg, su
from torch_chexp.linalg._products import hermitian_part

pytestmark = pytest.mark.large

# The results that the catalogue joins to others, by themselves.
PARTS = [
    Function("det", linalg.det, turned),
    Function("sign", lambda A: linalg.slogdet(A)[0], turned),
    Function("log_abs_det", lambda A: linalg.slogdet(A)[1], turned),
    Function("inv", linalg.inv, turned),
    Function("eigenvalues", lambda A: linalg.eigh(hermitian_part(A))[0]),
    Function("singular_values", lambda A: linalg.svd(A)[1], turned),
    Function("angles", lambda U: su.eig(U)[0], near_links),
    Function("haar_log_density", lambda U: su.haar_log_density(su.eig(U)[0]), near_links),
    Function("mapped", lambda U: su.spectral_map(U, lambda a: a - 0.3 * a.sin()), near_links),
    Function("stout_log_det", lambda U: su.stout(U, staple_of(U))[1], links),
    Function("stout_inverse_log_det", lambda U: su.stout_inverse(U, staple_of(U))[1], links),
    Function("coupling_log_det", lambda U: lattice.stout_coupling(U, 0.1, 0, 1)[1], fields),
]


every_case = pytest.mark.parametrize("f", FUNCTIONS + PARTS + PARAMETERS, ids=lambda f: f.name)

# The catalogue's own arithmetic around these meets faults of torch, so PARTS stands in for them.
# A tensor without axes times a Python float can have a tangent in double precision.
WIDENS_TANGENTS = ("det_and_inv", "eig", "spectral_map")
# In torch.autograd's vectorised forward mode, the gradient of any complex product fails.
MULTIPLIES = (*WIDENS_TANGENTS, "CayleyHamilton", "eigh", "svd", "stout", "stout_inverse")
MULTIPLIES += ("stout_coupling", "stout_coupling_inverse", "update_u", "flow_u", "odeint", "end")
MULTIPLIES += ("loop_potential", "heat_kernel", "hermitian_map", "rectangular")


@dataclass
class Problem:
    """A function at x, with two directions and a gradient of its result."""

    call: Callable
    x: torch.Tensor
    directions: torch.Tensor
    G: torch.Tensor

    def origin(self):
        return real_view(self.x).new_zeros(2)

    def scalar(self, t):
        y = self.call(self.x + t[0] * self.directions[0] + t[1] * self.directions[1])
        return (real_view(self.G) * real_view(y).sin()).sum()

    def recorded(self, wrap=lambda call, x: call(x)):
        x = self.x.clone().requires_grad_()
        return wrap(self.call, x), x


def problems(f, of_matrices=single, of_parameter=single):
    """One in the given precisions, and the same in double precision."""
    U = f.sample(1)[0]
    if isinstance(f, Parameter):
        x, calls = double(torch.tensor(f.value)), [partial(f.call, V) for V in (of_matrices(U), U)]
        directions = 0.2 * torch.randn(2, *x.shape, dtype=x.dtype)
    else:
        x, calls = U, [f.call, f.call]
        directions = f.direction(0.2 * torch.randn(2, *x.shape, dtype=x.dtype)).contiguous()
    G = torch.randn_like(calls[1](x))
    given = Problem(calls[0], of_parameter(x), of_parameter(directions), of_matrices(G))
    return given, Problem(calls[1], x, directions, G)


def agree(found, expected, dtype):
    assert found.dtype == dtype
    close(double(found), expected, 1e-3)


def check_tangents(p, exact, *, keeps_dtype=True):
    expected = functional.jvp(exact.call, exact.x, exact.directions[0])[1]
    with forward_ad.dual_level():
        y, tangent = forward_ad.unpack_dual(p.call(forward_ad.make_dual(p.x, p.directions[0])))
    for found in (
        tangent,
        jvp(p.call, (p.x,), (p.directions[0],))[1],
        vmap(lambda dx: jvp(p.call, (p.x,), (dx,))[1])(p.directions)[0],
    ):
        agree(found if keeps_dtype else single(found), expected, y.dtype)


@every_case
def test_forward_modes(f, path):
    p, exact = problems(f)
    check_tangents(p, exact, keeps_dtype=f.name not in WIDENS_TANGENTS)
    found = functional.jacobian(p.scalar, p.origin(), vectorize=True, strategy="forward-mode")
    agree(found, functional.jacobian(exact.scalar, exact.origin()), torch.float32)


@pytest.mark.parametrize("precisions", [(single, double), (double, single)], ids=["wide", "narrow"])
@every_parameter
def test_a_parameter_of_the_other_precision(f, precisions):
    p, exact = problems(f, *precisions)
    check_tangents(p, exact)
    (found,) = torch.autograd.grad(*p.recorded(), p.G[None], is_grads_batched=True)
    agree(found[0], torch.autograd.grad(*exact.recorded(), exact.G)[0], p.x.dtype)


@every_parameter
def test_a_parameter_whose_tangent_torch_has_widened(f):
    p, exact = problems(f)
    found = jvp(lambda x: p.call(x * 1.0), (p.x,), (p.directions[0],))[1]
    close(double(found), functional.jvp(exact.call, exact.x, exact.directions[0])[1], 1e-3)


@every_case
def test_backward_modes(f, path):
    p, exact = problems(f)
    (expected,) = torch.autograd.grad(*exact.recorded(), exact.G)
    check = partial(agree, expected=expected, dtype=p.x.dtype)

    y, x = p.recorded()
    again, twice = partial(torch.autograd.grad, y, x, retain_graph=True), torch.stack([-p.G, p.G])
    check(again(p.G / 2)[0].mul_(2))
    check(again(twice, is_grads_batched=True)[0][1])
    check(again(twice, is_grads_batched=True, create_graph=True)[0][1])
    check(vmap(again)(twice)[0][1])
    pull_back = vjp(p.call, p.x)[1]
    with torch.no_grad():
        check(again(p.G)[0])
        check(pull_back(p.G)[0])
    with torch.inference_mode():
        check(again(twice, is_grads_batched=True)[0][1])
        y.backward(p.G.clone())
    check(x.grad)
    for reentrant in (False, True):
        y, x = p.recorded(partial(checkpoint, use_reentrant=reentrant))
        y.backward(p.G)
        check(x.grad)


def second_backward(scalar, t, mode=torch.enable_grad):
    t = t.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(scalar(t), t, create_graph=True)
    with mode():
        return torch.autograd.grad(gradient, t, torch.ones_like(t))[0]


@every_case
def test_modes_of_second_derivatives(f):
    p, exact = problems(f)
    t, expected = p.origin(), second_backward(exact.scalar, exact.origin())
    check = partial(agree, expected=expected, dtype=torch.float32)

    check(second_backward(p.scalar, t, torch.inference_mode))
    check(second_backward(partial(checkpoint, p.scalar, use_reentrant=False), t))
    check(functional.hessian(p.scalar, t, vectorize=True).sum(0))
    if f.name not in MULTIPLIES:
        forward = {"vectorize": True, "outer_jacobian_strategy": "forward-mode"}
        check(functional.hessian(p.scalar, t, **forward).sum(0))
    for first in grad, jacfwd:
        found = jvp(first(p.scalar), (t,), (t + 1,))[1]
        check(single(found) if f.name in WIDENS_TANGENTS else found)


@pytest.mark.parametrize("name", ["transport", "bilinear"])
def test_vectorised_derivatives_beyond_the_operands_of_the_path_kernel(name):
    _, p = problems(next(f for f in FUNCTIONS if f.name == name))

    def third(vectorize):
        hessian = partial(functional.hessian, p.scalar, create_graph=True, vectorize=vectorize)
        return functional.jacobian(hessian, p.origin(), vectorize=vectorize)

    close(third(True), third(False))
