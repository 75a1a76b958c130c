"""The two versions of each program that benchmarks/workloads.py times."""

from pathlib import Path

import pytest
import samples
import torch

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("dtype", samples.COMPLEX)
@pytest.mark.parametrize(
    "name", ["hmc", "stout_flow", "lcnn", "spectral_flow", "continuous_flow", "diffusion"]
)
def test_plain_torch_gives_the_same_numbers(name, dtype, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parent.parent / "benchmarks")
    from programs import PROGRAMS, Setting, check_agreement

    check_agreement(PROGRAMS[name], Setting(2, 2, dtype, torch.device("cpu")))
