"""The public functions, each as a map of one batched tensor. A line here joins every shared suite."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import pytest
import samples
import torch

import torch_chexp as ch


def matrices(count, n=3):
    return samples.gaussian(count, n, n)


def real_matrices(count, n=3):
    return matrices(count, n).real.contiguous()


def links(count, n=3):
    return samples.group(count, n=n).contiguous()


def components(count, n=3):
    return torch.randn(count, n * n - 1, dtype=torch.float64)


@dataclass
class Function:
    name: str
    call: Callable
    sample: Callable = matrices
    orders: float = math.inf  # how many orders of derivative it offers
    bitwise: bool = True  # whether a result's bits are independent of the batch


FUNCTIONS = [
    Function("expm", ch.expm),
    Function("expm_real", ch.expm, real_matrices),
    Function("expm_frechet", lambda A: ch.expm_frechet(A, A.mT)[1]),
    Function("expm_su", ch.expm_su),
    Function("logm_su", ch.logm_su, links),
    Function("project_algebra", ch.su.project_algebra),
    Function("project_group", ch.su.project_group),
    Function("to_matrix", ch.su.to_matrix, components, bitwise=False),
    Function("to_vector", ch.su.to_vector, bitwise=False),
]

every_function = pytest.mark.parametrize("f", FUNCTIONS, ids=lambda f: f.name)


def real_view(x):
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def along_a_plane(f, x):
    """A smooth real function of two real numbers that goes through f, starting at x."""
    directions, weights = 0.2 * torch.randn(2, *x.shape, dtype=x.dtype), torch.randn_like(real_view(f.call(x)))

    def scalar(t):
        step = t[0] * directions[0] + t[1] * directions[1]
        y = real_view(f.call(ch.expm_su(step) @ x if f.sample is links else x + step))
        return (weights * (y + y * y * y / 8)).sum()

    return scalar


def close(result, expected, tolerance=1e-11):
    assert result.shape == expected.shape and result.dtype == expected.dtype
    assert (result - expected).norm() <= tolerance * expected.norm()
