"""The build of the native module."""

import platform
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).resolve().parents[2]))
from buildtools import native
from torch_chexp import _C


def test_ccache_is_used_where_it_is_installed(tmp_path, monkeypatch):
    (tmp_path / "ccache").write_text(
        f'#!/bin/sh\ntouch {shlex.quote(str(tmp_path))}/used\nexec "$@"\n'
    )
    (tmp_path / "ccache").chmod(0o755)
    (tmp_path / "main.cpp").write_text("int main() {}\n")
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    build = native.Build(tmp_path / "build")
    build.add("main", tmp_path / "main.cpp")
    assert build.link("main").exists() and (tmp_path / "used").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the names in an ELF file")
def test_the_module_links_nothing_of_cuda():
    binary = Path(_C.__file__).read_bytes()
    assert b"libstdc++" in binary or b"libc++" in binary
    assert b"libcuda" not in binary and b"libnvrtc" not in binary


@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64") or not shutil.which("objdump"),
    reason="disassembles an ELF file for x86-64",
)
def test_only_the_kernels_of_a_target_need_its_instructions():
    """Otherwise an older processor crashes, which no run on a newer one shows."""
    listing = subprocess.check_output(
        ["objdump", "-d", "--no-show-raw-insn", _C.__file__], text=True
    )
    functions = re.findall(r"(?m)^0*([0-9a-f]+) <(.*)>:\n((?:.+\n)*)", listing)
    targets = {start: re.search("4avx2|6avx512|$", name)[0] for start, name, _ in functions}
    assert set(targets.values()) == {"", "4avx2", "6avx512"}
    for start, name, code in functions:
        if targets[start]:
            continue
        assert not re.search(r":\tv", code), f"{name} has AVX instructions"
        for callee in re.findall(r"\t(?:call|jmp) +([0-9a-f]+) <", code):
            assert not targets.get(callee), f"{name} calls the code of a target"


def test_the_installed_sources_are_those_of_the_checkout(tmp_path):
    def contents(folder):
        return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}

    native.copy_gpu_sources(tmp_path / "sources")
    assert contents(Path(_C.__file__).with_name("_csrc")) == contents(tmp_path / "sources") != {}
