"""`torch-chexp compile`."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from first_use import forget, needs_nvrtc

from torch_chexp._cli import main
from torch_chexp._runtime.gpu import cache, compiling, variants
from torch_chexp._runtime.gpu.errors import UnusableKernel
from torch_chexp._runtime.gpu.variants import Variant

pytestmark = needs_nvrtc


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_CHEXP_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("TORCH_CUDA_ARCH_LIST", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    forget(monkeypatch)


@pytest.fixture
def asked(monkeypatch):
    """What it would compile."""
    found = []

    def note(variant, target, **_):
        found.append((variant, target))
        cache.write(compiling.key_of(variant, target), b"code")

    monkeypatch.setattr(compiling, "binary_for", note)
    return found


@pytest.mark.slow
def test_the_command_fills_the_cache_that_a_program_reads(monkeypatch):
    options = ["compile", "--arch=9.0", "--n=2", "--dtype=complex64", "--kernel=multiply"]
    subprocess.run([Path(sys.executable).with_name("torch-chexp"), *options], check=True)
    monkeypatch.setattr(compiling, "_compiled", None)
    assert compiling.binary_for(Variant("multiply", torch.complex64, 2), "sm_90").machine_code


def test_one_dtype_brings_every_kernel_that_its_programs_run(asked):
    assert main(["compile", "--arch", "9.0", "--n", "3", "--dtype", "complex64"]) == 0
    dtypes = {variant.kernel: variant.dtype for variant, _ in asked}
    assert len(asked) == len(dtypes) and set(dtypes) == {name for name, _ in variants.VERSIONS}
    assert dtypes["expm"] == torch.complex64 and dtypes["one_link"] == torch.complex128
    assert dtypes["haar_log_density"] == torch.float32


@pytest.mark.parametrize(
    "listed, options, expected",
    [
        ("", "", {"sm_80", "sm_90"}),
        ("native", "", {"sm_80", "sm_90"}),
        ("Pascal;8.6+PTX", "", {"sm_86"}),
        ("8.6", "--arch 7.5 9.0a --arch Ada", {"sm_75", "sm_89", "sm_90"}),
    ],
)
def test_the_choice_of_cards(listed, options, expected, asked, monkeypatch):
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", listed)
    assert main(f"compile --kernel expm {options}".split()) == 0
    assert {target for _, target in asked} == expected


@pytest.mark.parametrize(
    "options, message",
    [
        ("--arch H100", "no CUDA architecture"),
        ("--arch 6.0", "no architecture is left"),
        ("--n 33", "take 1 to 32"),
        ("--n 0", "take 1 to 32"),
        ("--dtype half", "invalid choice"),
        ("--n 11 --kernel one_link", "no such kernel takes"),
        ("--jobs 0", "above zero"),
    ],
)
def test_wrong_options(options, message, asked, capsys):
    with pytest.raises(SystemExit) as ending:
        sys.exit(main(["compile", *options.split()]))
    assert ending.value.code and message in capsys.readouterr().err and not asked


def test_a_wrong_variable(monkeypatch, capsys):
    monkeypatch.setenv("TORCH_CHEXP_CUDA", "true")
    with pytest.raises(SystemExit):
        main([])
    assert "set it to 0 or 1" in capsys.readouterr().err


def test_a_cache_that_cannot_be_written_fails_at_once(tmp_path, asked, caplog):
    (tmp_path / "cache").write_text("a file")
    assert main(["compile"]) == 1 and not asked and "TORCH_CHEXP_CACHE" in caplog.text


def test_a_kernel_that_fails_shows(monkeypatch, capsys):
    def fail(*_):
        raise UnusableKernel("as planned")

    monkeypatch.setattr(compiling, "_compiled", fail)
    assert main(["compile", "--kernel", "expm", "--arch", "8.0"]) == 1
    assert "as planned" in capsys.readouterr().out
