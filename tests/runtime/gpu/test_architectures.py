"""What is compiled for which card."""

import inspect
import re
from types import SimpleNamespace

import pytest
from torch.utils.cpp_extension import _get_cuda_arch_flags

from torch_chexp._runtime.gpu import architectures
from torch_chexp._runtime.gpu.errors import UnusableDevice

CUDA_12_4 = [50, 52, 53, 60, 61, 62, 70, 72, 75, 80, 86, 87, 89, 90]
CUDA_12_8 = [*CUDA_12_4, 100, 101, 120]
CUDA_13 = [75, 80, 86, 87, 88, 89, 90, 100, 103, 110, 120, 121]


def target(capability, known):
    return architectures.target_for(capability, SimpleNamespace(architectures=known))


@pytest.mark.parametrize(
    "capability, known, expected",
    [
        (70, CUDA_12_4, "sm_70"),
        (89, CUDA_13, "sm_89"),
        (103, CUDA_12_8, "sm_100"),
        (121, CUDA_12_8, "sm_120"),
        (120, CUDA_12_4, "compute_90"),
        (150, CUDA_13, "compute_121"),
    ],
)
def test_ptx_is_made_only_for_a_card_that_is_too_new(capability, known, expected):
    assert target(capability, known) == expected


@pytest.mark.parametrize(
    "capability, known, remedy", [(61, CUDA_12_4, "7.0 or later"), (70, CUDA_13, "CUDA 12")]
)
def test_a_card_that_is_too_old(capability, known, remedy):
    with pytest.raises(UnusableDevice, match=remedy):
        target(capability, known)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("", []),
        ("8.0;9.0+PTX", [80, 90]),
        ("8.6 9.0a,12.0f; sm_120", [86, 90, 120]),
        ("Ampere+Tegra;Blackwell+Tegra", [87, 110]),
        ("Ampere Ada+PTX", [80, 86, 89]),
    ],
)
def test_lists_of_architectures(text, expected):
    assert architectures.parse(text) == expected


def test_every_name_that_torch_knows():
    names = re.findall(r"\('([A-Z][\w+]+)', '(\S+)'\)", inspect.getsource(_get_cuda_arch_flags))
    assert len(names) > 10
    for name, _ in names:
        assert architectures.parse(name)


def test_nonsense_is_refused():
    with pytest.raises(ValueError, match="'H100' is no CUDA architecture; write them like"):
        architectures.parse("8.0 H100")
