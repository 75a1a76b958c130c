"""What the functions of paths refuse."""

import itertools

import pytest
import torch

import torch_chexp as ch
from torch_chexp import lattice

U, W = torch.zeros(3, 4, 2, 2, 2, dtype=torch.complex64), torch.zeros(3, 4, 5, 2, 2) + 0j
STEP, WIDE = [[(0, 1)]], W[..., :1, :, :].expand(3, 4, 200, 2, 2)


@pytest.mark.parametrize(
    "name, arguments, error, words",
    [
        ("path_products", (U, [[(2, 1)]]), ch.DomainError, "direction 2; use 0 to 1"),
        ("path_products", (U, [[(-1, 1)]]), ch.DomainError, "negative steps"),
        ("path_products", (U, [(0, 1), (1, 1)]), TypeError, "list of paths"),
        ("path_products", (U, [[(0, 1, 1)]]), TypeError, "list of pairs"),
        ("path_products", (U, "xy"), TypeError, "list of paths"),
        ("path_products", (U, [[(0, 1.5)]]), TypeError, "pass an int"),
        ("path_products", (U, []), ch.DomainError, "no paths"),
        ("path_products", (U, [[(0, 10**12)]]), ch.DomainError, "limit is 16384"),
        ("path_products", (U, [[]] * 20000), ch.DomainError, "limit is 16384"),
        ("path_products", (U, [itertools.repeat((0, 0))]), ch.DomainError, "limit is 16384"),
        ("loop_traces", (U, [[(0, 3)], [(1, 3)]]), ch.DomainError, "loop 1 is open"),
        ("transport", (U, W, STEP, torch.ones(1, 5, 1)), ch.DomainError, r"\(out_channels, 1, 5\)"),
        ("transport", (U, W, STEP, torch.ones(1, 5)), ch.DomainError, "weight has shape"),
        ("transport", (U, W, STEP, -3), TypeError, "expected a torch.Tensor"),
        ("transport", (U, W[:2], STEP), ch.DomainError, "same sites"),
        ("transport", (U, W[..., 0, :, :], STEP), ch.DomainError, "same sites"),
        ("transport", (U, W.real, STEP), RuntimeError, "complex dtype"),
        ("transport", (U, WIDE, STEP * 100), ch.DomainError, "limit is 16384"),
        ("transport_vectors", (U, W[..., 0, :1], STEP), ch.DomainError, r"\*sites, C, N"),
        ("transport_vectors", (U, W[..., 0, 0, :], STEP), ch.DomainError, r"\*sites, C, N"),
        ("transport_vectors", (U, W[0, 0, 0, 0, 0], STEP), ch.DomainError, r"\*sites, C, N"),
        ("transport_vectors", (U, W[..., 0].real, STEP), RuntimeError, "psi: .*complex dtype"),
        ("transport_vectors", (U, [1j], STEP), TypeError, "expected a torch.Tensor"),
        ("transport_vectors", (U, W[..., 0], STEP, -3), TypeError, "weight: expected a torch"),
        ("transport_vectors", (U, W[..., 0], STEP, U[0, 0]), ch.DomainError, "weight has shape"),
        ("bilinear", (U, W, torch.ones(1, 5, 2)), ch.DomainError, r"\(out_channels, 2, 5\)"),
        ("bilinear", (U[0], W[0], torch.ones(1, 2, 5)), ch.DomainError, "layout"),
        ("bilinear", (WIDE, WIDE, torch.ones(1, 200, 200)), ch.DomainError, "limit is 16384"),
        ("gauge_transform", (U, W[0, 0, 0]), ch.DomainError, "same sites"),
        ("wilson_loop", (U, -1, 1), ch.DomainError, "at least 0"),
        ("polyakov_loop", (U, 2), ch.DomainError, "at most 1"),
        ("gauge_action", (U, 1.0, torch.ones(3)), ch.DomainError, "c1 has shape"),
    ],
)
def test_bad_arguments(name, arguments, error, words):
    with pytest.raises(error, match=f"lattice.{name}: .*{words}"):
        getattr(lattice, name)(*arguments)


def test_a_stored_program_refuses_what_does_not_fit_its_plan():
    operator = torch.ops.torch_chexp.path_sums
    with pytest.raises(ch.DomainError, match="does not close"):
        operator(*[U] * 5, '["traces", [[[0, 2]]]]', 2, -3)
    with pytest.raises(RuntimeError, match="do not fit"):
        operator(U, W, U, U, U, '["gauge_transform"]', 2, -3)
