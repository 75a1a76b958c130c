"""What users have stored must keep opening. Add to these lists; never change an entry."""

from pathlib import Path

import pytest
import torch

import torch_chexp as ch
from torch_chexp._operators import OPERATORS


def test_operators_keep_their_schemas():
    released = Path(__file__).with_name("released_operators.txt").read_text().splitlines()
    schemas = {str(overload._schema) for operator in OPERATORS for overload in operator.overloads}
    assert schemas == set(released)


@pytest.mark.parametrize("module", [ch.nn.StoutSmear, ch.nn.StoutCoupling])
def test_stored_stout_layers_load(module):
    layer = module()
    layer.load_state_dict({"rho": torch.tensor(0.125, dtype=torch.float64)})
    assert layer.rho.item() == 0.125


def test_a_stored_special_unitary_weight_keeps_its_meaning():
    layer = ch.nn.special_unitary(torch.nn.Linear(2, 2, bias=False, dtype=torch.complex128))
    base, original = torch.tensor([[[0, 1], [-1, 0]], [[1j, 0], [0, -1j]]], dtype=torch.complex128)
    layer.load_state_dict(
        {"parametrizations.weight.original": original, "parametrizations.weight.0.base": base}
    )
    torch.testing.assert_close(layer.weight, base * original.diagonal().exp())
