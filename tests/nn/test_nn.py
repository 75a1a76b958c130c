import copy
import io

import pytest
import samples
import torch
from references import error

import torch_chexp as ch


def layer():
    return ch.nn.special_unitary(torch.nn.Linear(3, 3, dtype=torch.complex128))


def test_modules_apply_their_functions():
    A = samples.of_norm(samples.algebra(4, n=3), 2)
    for exponential in (ch.nn.Expm(), ch.nn.ExpmSU()):
        assert error(torch.nn.Sequential(exponential, ch.nn.LogmSU())(A), A) < 1e-14
    assert ch.nn.LogmSU(check=False)(A).isnan().all()


def test_training_stays_in_the_group_and_reaches_any_element():
    model, target = layer(), samples.group(n=3)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.3)
    model.weight = torch.diag(torch.tensor([-1, -1, 1], dtype=torch.complex128))
    for _ in range(500):
        optimizer.zero_grad()
        torch.view_as_real(model.weight - target).square().sum().backward()
        optimizer.step()
    assert error(model.weight, target) < 1e-6
    assert error(model.weight @ model.weight.mH, torch.eye(3)) < 1e-14


def test_assignment():
    model, U = layer(), samples.group(n=3)
    for given, expected in [(U, U), (2 * U, U), (0 * U, torch.eye(3))]:
        model.weight = given
        assert error(model.weight, expected) < 1e-14
    with pytest.raises(ValueError, match="special_unitary: cannot assign"):
        model.weight = samples.group(n=2)


def test_state_survives_copying_and_saving():
    model, fresh, file = layer(), layer(), io.BytesIO()
    with torch.no_grad():
        model.parametrizations.weight.original.normal_()
    torch.save(model.state_dict(), file)
    file.seek(0)
    fresh.load_state_dict(torch.load(file))
    assert torch.equal(fresh.weight, model.weight)
    assert torch.equal(copy.deepcopy(model).weight, model.weight)


def test_the_stored_form_keeps_its_meaning():
    model, base, X = layer(), samples.group(n=3), samples.algebra(n=3)
    stored = {"parametrizations.weight.original": X, "parametrizations.weight.0.base": base}
    model.load_state_dict({"bias": model.bias, **stored})
    assert error(model.weight, base @ torch.linalg.matrix_exp(X)) < 1e-9


@pytest.mark.parametrize(
    "module, name",
    [
        (torch.nn.Linear(3, 3), "weight"),
        (torch.nn.Linear(2, 3, dtype=torch.complex64), "weight"),
        (torch.nn.ReLU(), "w"),
    ],
)
def test_unsuitable_weights(module, name):
    with pytest.raises((ValueError, RuntimeError), match="special_unitary"):
        ch.nn.special_unitary(module, name)


def unitary_layer(dtype):
    return ch.nn.special_unitary(torch.nn.Linear(3, 3, bias=False, dtype=dtype))


@pytest.mark.filterwarnings("ignore:Complex modules")
def test_a_weight_is_in_the_group_to_its_new_precision():
    single, loaded = unitary_layer(torch.complex64), unitary_layer(torch.complex128)
    before = single.weight.detach()
    loaded.load_state_dict(single.state_dict())
    for W in loaded.weight, single.to(torch.complex128).weight:
        assert (W - before).abs().max() < 1e-6
        assert abs(W.det() - 1) < 1e-14 and (W.mH @ W - torch.eye(3)).abs().max() < 1e-14


def test_a_singular_weight_gives_a_nearest_element():
    layer = unitary_layer(torch.complex128)
    layer.weight = torch.tensor([-1, 2j, 0], dtype=torch.complex128).diag()
    torch.testing.assert_close(
        layer.weight, torch.tensor([-1, 1j, 1j], dtype=torch.complex128).diag()
    )


@pytest.mark.parametrize("module", [ch.nn.StoutSmear, ch.nn.StoutCoupling])
def test_learnable_may_be_a_number(module):
    assert [module(learnable=k).rho.requires_grad for k in (0, 1)] == [False, True]
