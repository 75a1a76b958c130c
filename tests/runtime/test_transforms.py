"""Every function under autograd and torch.func."""

import itertools

import pytest
import torch
from catalogue import along_a_plane, close, every_function, real_view
from torch.autograd import forward_ad
from torch.func import functionalize, grad, hessian, jacfwd, jacrev, jvp, vjp, vmap
from torch.utils.checkpoint import checkpoint

from torch_chexp._runtime import native


def difference_quotient(function, t, h=2e-4):
    """Central differences of fourth order, with the new axis last."""

    def central(step):
        return (function(t + step) - function(t - step)) / (2 * step.norm())

    return torch.stack(
        [(4 * central(e) - central(2 * e)) / 3 for e in h * torch.eye(2).double()], -1
    )


@every_function
@pytest.mark.parametrize("order", [1, 2, pytest.param(3, marks=pytest.mark.thorough)])
def test_every_mix_of_modes(f, order):
    scalar, t = along_a_plane(f, f.sample(1)), torch.zeros(2).double()

    def derivative(modes):
        function = scalar
        for mode in modes:
            function = mode(function)
        return function

    mixes = list(itertools.product([jacfwd, jacrev], repeat=order))
    if order > f.orders:
        for modes in mixes:
            with pytest.raises(NotImplementedError, match="derivative"):
                derivative(modes)(t)
        return
    expected = difference_quotient(derivative([jacrev] * (order - 1)), t)
    for modes in mixes:
        close(derivative(modes)(t), expected, 1e-7)


@every_function
def test_plain_autograd_agrees_with_torch_func(f, path):
    scalar, t = along_a_plane(f, f.sample(2)), torch.zeros(2).double()
    close(torch.autograd.functional.hessian(scalar, t), hessian(scalar)(t), 1e-9)
    with forward_ad.dual_level(), torch.no_grad():
        tangent = forward_ad.unpack_dual(scalar(forward_ad.make_dual(t, t + 1))).tangent
    close(tangent, grad(scalar)(t).sum(), 1e-9)


@every_function
def test_second_derivatives_are_those_of_the_value(f):
    """In directions that also leave the group, for which the steps must be small."""
    x, h = f.sample(1), 1e-4
    directions = f.direction(0.2 * torch.randn(2, *x.shape, dtype=x.dtype))
    weights = torch.randn_like(real_view(f.call(x)))

    def scalar(t):
        return (weights * real_view(f.call(x + t[0] * directions[0] + t[1] * directions[1]))).sum()

    t = torch.zeros(2).double()
    expected = difference_quotient(lambda t: difference_quotient(scalar, t, h), t, h)
    size = max(expected.norm(), real_view(f.call(x)).norm())
    for found in hessian(scalar)(t), torch.autograd.functional.hessian(scalar, t, vectorize=True):
        assert (found - expected).norm() < 1e-5 * size


@every_function
def test_batched_gradients_of_gradients(f):
    x = f.sample(1).requires_grad_()
    assert torch.autograd.gradgradcheck(f.call, x, fast_mode=True, check_batched_grad=True)


@every_function
def test_results_may_be_changed_in_place(f):
    x = f.sample(3).requires_grad_()
    expected = 2 * f.call(x)
    result = f.call(x).mul_(2)
    close(result, expected)
    try:
        (gradient,) = torch.autograd.grad(result, x, expected)
    except RuntimeError as error:
        assert "modified by an inplace operation" in str(error)
    else:
        close(gradient, torch.autograd.grad(expected, x, expected)[0])


@every_function
def test_vmap_adds_no_kernel_calls(f, monkeypatch):
    x = f.sample(12).unflatten(0, (3, 4))
    calls, run = [], native.run
    monkeypatch.setattr(
        native, "run", lambda *args, **kw: (calls.append(args[0]), run(*args, **kw))
    )
    expected = f.call(x)
    direct = list(calls)
    close(vmap(vmap(f.call), in_dims=1, out_dims=1)(x), expected)
    assert calls == 2 * direct


@every_function
def test_per_sample_gradients(f):
    x = f.sample(4)

    def loss(x):
        return real_view(f.call(x)).sin().sum()

    expected = grad(loss)(x)
    close(vmap(grad(loss))(x), expected)
    close(grad(lambda x: vmap(loss)(x).sum())(x), expected)
    close(grad(functionalize(loss))(x), expected)
    x.requires_grad_()
    for reentrant in (False, True):
        x.grad = None
        checkpoint(loss, x, use_reentrant=reentrant).backward()
        close(x.grad, expected)


@every_function
def test_forward_and_reverse_modes_are_adjoint(f, backend):
    x = f.sample(3)
    dx = torch.randn_like(x)
    y, dy = jvp(f.call, (x,), (dx,))
    G = torch.randn_like(y)
    close(
        (real_view(G) * real_view(dy)).sum(),
        (real_view(vjp(f.call, x)[1](G)[0]) * real_view(dx)).sum(),
        1e-9,
    )


@every_function
def test_modes_that_change_nothing(f, path):
    x = f.sample(3)
    x = x.to(torch.complex64 if x.is_complex() else torch.float32)
    expected = f.call(x)
    for mode in (torch.inference_mode(), torch.autocast(x.device.type, torch.bfloat16)):
        with mode:
            close(f.call(x.clone().requires_grad_()), expected, 0)
    assert f.call(x.to("meta")).shape == expected.shape


@every_function
def test_changes_in_place_are_noticed_or_harmless(f):
    x = f.sample(3).requires_grad_()
    G = torch.randn_like(f.call(x))
    (expected,) = torch.autograd.grad(f.call(x), x, G)
    given = x.clone()
    y = f.call(given)
    given.mul_(2)
    try:
        (gradient,) = torch.autograd.grad(y, x, G)
    except RuntimeError as error:
        assert "modified by an inplace operation" in str(error)
    else:
        assert not f.name.startswith("expm")
        close(gradient, expected)
