"""N = 1 is SU(1), which users take for U(1)."""

import warnings

import pytest
import torch

import torch_chexp as ch

CALLS = {
    "expm_su": lambda U: ch.expm_su(U),
    "su.update": lambda U: ch.su.update(U, 0.3j * U),
    "su.stout": lambda U: ch.su.stout(U, 0.3j * U),
    "su.stout_inverse": lambda U: ch.su.stout_inverse(U, 0.3j * U),
    "su.project_algebra": ch.su.project_algebra,
    "su.project_group": ch.su.project_group,
    "su.random_group": lambda U: ch.su.random_group(4, n=U.shape[-1]),
    "su.random_algebra": lambda U: ch.su.random_algebra(4, n=U.shape[-1]),
}


@pytest.mark.parametrize("name", CALLS)
def test_only_su1_warns(name):
    with pytest.warns(UserWarning, match=rf"^{name}: .*SU\(1\).*not U\(1\)"):
        CALLS[name](torch.ones(5, 1, 1, dtype=torch.complex128))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        CALLS[name](torch.eye(2, dtype=torch.complex128))


@pytest.mark.slow
def test_compiled_code_warns_too():
    compiled = torch.compile(CALLS["su.update"], fullgraph=True, backend="aot_eager")
    with pytest.warns(UserWarning, match=r"SU\(1\)"):
        compiled(torch.ones(5, 1, 1, dtype=torch.complex128))
