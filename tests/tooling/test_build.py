"""The choice of architectures, and the guard against merged stack variables."""

import inspect
import re
import sys
from pathlib import Path

import pytest
from torch.utils.cpp_extension import _get_cuda_arch_flags

sys.path.append(str(Path(__file__).resolve().parents[2]))
from buildtools import cuda, native, ptx

CUDA_12 = "50 52 53 60 61 62 70 72 75 80 86 87 89 90"
CUDA_13 = "75 80 86 87 88 89 90 100 110 103 120 121"
DEFAULT = "sm_75 compute_75 sm_80"


def program(path, script):
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def choose(tmp_path, monkeypatch):
    def choose(wanted, toolkit=CUDA_13, cards=""):
        listing = f"for n in {toolkit}; do echo compute_$n; done"
        (tmp_path / "bin").mkdir(exist_ok=True)
        program(tmp_path / "bin" / "nvcc", f'case "$*" in *sm_80a*) exit 1;; esac; {listing}')
        program(tmp_path / "nvidia-smi", f"for n in {cards}; do echo $n; done")
        monkeypatch.setenv("PATH", str(tmp_path))
        monkeypatch.setenv("CUDA_HOME", str(tmp_path))
        monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", wanted)
        return " ".join(cuda.architectures())

    return choose


@pytest.mark.parametrize(
    "wanted, expected, dropped",
    [
        ("", DEFAULT, ""),
        ("native", DEFAULT, ""),
        ("8.0;9.0+PTX", "sm_80 sm_90 compute_90", ""),
        ("8.6 9.0a,12.0f;", "sm_86 sm_90a sm_120f", ""),
        ("Ampere+Tegra;Blackwell+Tegra", "sm_87 sm_110", ""),
        ("Ampere Ada+PTX", "sm_80 sm_86 compute_86 sm_89 compute_89", ""),
        ("Pascal;8.0", "sm_80", "6.0 6.1"),
        ("7.0", DEFAULT, "7.0"),
        ("8.0a;8.6", "sm_86", "8.0a"),
        ("9.0;15.0+PTX", "sm_90 compute_90", "15.0"),
    ],
)
def test_lists_of_architectures(wanted, expected, dropped, choose, capsys):
    assert choose(wanted) == expected
    lines = capsys.readouterr().err.splitlines()
    assert [line.split()[6][:-1] for line in lines if "leaving out" in line] == dropped.split()


def test_an_older_toolkit(choose):
    assert choose("Pascal;Volta", CUDA_12) == "sm_70 compute_70"
    assert choose("", CUDA_12, cards="12.0 8.6 8.6") == "sm_86 compute_86"


def test_native_means_the_visible_cards(choose):
    assert choose("native", cards="12.0 8.6") == "sm_86 sm_120 compute_120"


def test_every_name_that_torch_knows(choose):
    names = re.findall(r"\('([A-Z][\w+]+)', '(\S+)'\)", inspect.getsource(_get_cuda_arch_flags))
    assert len(names) > 10
    for name, _ in names:
        assert choose(name)


def test_nonsense_is_refused(choose):
    with pytest.raises(ValueError, match="holds 'sm_80'; write it like"):
        choose("sm_80")


PTX = """
.func (.param .b64 result) far_sine_or_cosine(.param .b64 x)
;
.visible .entry kernel(.param .b64 x)
.maxntid 64, 1, 1
{
\tDEPOT
\t{ call.uni (y), far_sine_or_cosine, (x); }
}
.func (.param .b64 result) far_sine_or_cosine(.param .b64 x)
{
\t.local .align 4 .b8 __local_depot1[4];
}
"""


@pytest.mark.parametrize("has_flag", [False, True])
@pytest.mark.parametrize("has_depot", [False, True])
def test_stack_variables_need_the_flag(has_flag, has_depot, tmp_path):
    nvcc = program(tmp_path / "nvcc", "" if has_flag else 'case "$*" in *coloring*) exit 1;; esac')
    kernels = cuda.Kernels(native.Build(tmp_path), nvcc, ["sm_80"])
    code = PTX.replace("DEPOT", ".local .align 8 .b8 __local_depot0[88];" * has_depot)
    assert ptx.with_variables_on_stack(code) == ["kernel"] * has_depot
    for folder in kernels.folders:
        (folder / "launcher.ptx").write_text(code)
    assert ("-no-stack-coloring" in kernels.command) == has_flag
    if has_depot and not has_flag:
        with pytest.raises(cuda.UnsafeCode, match="variables of kernel"):
            kernels.verify()
    else:
        kernels.verify()
