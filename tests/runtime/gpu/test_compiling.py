"""Finding NVRTC, and compiling with it. This needs no GPU."""

import locale
import re
import shutil
import sys
import sysconfig
import time
from pathlib import Path

import pytest
import torch
from first_use import forget, needs_nvrtc

import torch_chexp as ch
from torch_chexp import _C
from torch_chexp._runtime.gpu import cache, compiling, driver, nvrtc, ptx
from torch_chexp._runtime.gpu.errors import UnusableDevice, UnusableKernel
from torch_chexp._runtime.gpu.variants import Variant

pytestmark = needs_nvrtc
SMALL = Variant("project_algebra", torch.complex64, 2)
NVIDIA = Path(sysconfig.get_path("platlib"), "nvidia")


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_CHEXP_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("TORCH_CHEXP_CUDA", raising=False)
    forget(monkeypatch)


@pytest.fixture
def edit_source(tmp_path, monkeypatch):
    shutil.copytree(compiling._SOURCES, folder := tmp_path / "sources")
    monkeypatch.setattr(compiling, "_SOURCES", folder)
    monkeypatch.setattr(compiling, "_sources_for", compiling._sources_for.__wrapped__)

    def edit(name, old, new):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new))

    return edit


def test_machine_code_is_made_once(monkeypatch):
    first = compiling.binary_for(SMALL, "sm_80")
    assert first.machine_code.startswith(b"\x7fELF") and SMALL.symbol.encode() in first.machine_code
    assert compiling.resources(first.log).registers > 8
    assert not compiling.binary_for(SMALL, "compute_80").machine_code
    monkeypatch.setattr(compiling, "_compiled", None)
    assert compiling.binary_for(SMALL, "sm_80") == first


def test_a_cut_entry_is_compiled_again():
    first = compiling.binary_for(SMALL, "sm_80")
    (entry,) = cache.location().iterdir()
    entry.write_bytes(entry.read_bytes()[:999])
    assert compiling.binary_for(SMALL, "sm_80")[:2] == first[:2] and entry.stat().st_size > 999


def test_the_key_covers_sources_options_compiler_and_card(edit_source, monkeypatch):
    keys = [compiling.key_of(SMALL, "sm_80"), compiling.key_of(SMALL, "sm_86")]
    for change in [
        lambda: edit_source("core/numbers/lane.h", "3.141592653589793238", "3.2"),
        lambda: edit_source("cuda/standard.cuh", "-125", "-124"),
        lambda: monkeypatch.setattr(compiling, "_OPTIONS", [*compiling._OPTIONS, "--ftz=true"]),
        lambda: monkeypatch.setattr(nvrtc.find(), "identity", "another"),
    ]:
        change()
        keys.append(compiling.key_of(SMALL, "sm_80"))
    assert len(set(keys)) == len(keys)


def test_an_error_names_its_line_and_is_not_kept(edit_source):
    edit_source(
        "kernels/linalg/products.h", "project_algebra(m, keeps_trace);", "no_such_function(m);"
    )
    with pytest.raises(
        UnusableKernel,
        match=r"project_algebra for complex64 and N = 2 \(.*no_such_function.*TORCH_CHEXP_NVRTC",
    ):
        compiling.binary_for(SMALL, "sm_80")
    assert not list(cache.location().iterdir())


def test_a_variable_on_the_stack_is_refused(edit_source):
    edit_source(
        "kernels/linalg/products.h",
        "project_algebra(m, keeps_trace);",
        "T kept[99]; for (int k = 0; k < io.launch.options; ++k) "
        "kept[k] = m.data[0] * Real<T>(k); m.data[0] = kept[io.launch.axes];",
    )
    for _ in "compiled", "from the cache":
        with pytest.raises(UnusableKernel, match="keeps variables of the kernel project_algebra"):
            compiling.binary_for(SMALL, "sm_80")


PTX = """
.func (.param .b64 result) far_sine_or_cosine(.param .b64 x)
;
.visible .entry kernel(.param .b64 x)
.maxntid 64, 1, 1
{
\tDEPOT
\t{ call.uni (y), far_sine_or_cosine, (x); }
}
.func  (.param .align 8 .b8 result[16]) far_sine_or_cosine(.param .b64 x)
{
\t.local .align 4 .b8 __local_depot1[4];
}
.func called(.param .b64 x)
{
\tDEPOT
\tld.local.u32 %r1, [%rd1];
}
"""


def test_only_the_librarys_sine_may_use_the_stack():
    assert ptx.with_variables_on_stack(PTX) == []
    code = PTX.replace("DEPOT", ".local .align 8 .b8 __local_depot0[88];")
    assert ptx.with_variables_on_stack(code) == ["kernel", "called"]


def test_only_a_long_compilation_speaks(monkeypatch, caplog):
    output = compiling.binary_for(SMALL, "sm_80", quiet=True)
    monkeypatch.setattr(compiling, "_seconds_spent", 0.0)
    monkeypatch.setattr(compiling, "_QUIET_SECONDS", 1e3)
    compiling.binary_for(SMALL, "sm_86")
    assert not caplog.records

    def until_it_has_spoken(*_):
        for _ in range(6000):
            time.sleep(0.01 * (not caplog.records))
        return output

    monkeypatch.setattr(compiling, "_QUIET_SECONDS", 0.01)
    monkeypatch.setattr(compiling, "_compiled", until_it_has_spoken)
    compiling.binary_for(SMALL, "sm_90")
    assert "compiling the GPU kernel project_algebra for complex64 and N = 2" in caplog.text


@pytest.mark.skipif(
    not (NVIDIA / "cu13").is_dir() or not (NVIDIA / "cuda_nvrtc").is_dir(),
    reason="needs two releases of NVRTC",
)
@pytest.mark.parametrize("cuda, major", [("12.4", 12), ("12.8", 12), ("13.0", 13)])
def test_the_compiler_has_the_major_number_of_torchs(cuda, major, monkeypatch):
    monkeypatch.delenv("TORCH_CHEXP_NVRTC", raising=False)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    assert (
        nvrtc.find().version[0] == major and NVIDIA.resolve() in nvrtc.find().path.resolve().parents
    )


@pytest.mark.parametrize(
    "library", sorted(NVIDIA.glob("*/lib/libnvrtc.so.*")), ids=lambda x: x.name
)
def test_compiling_keeps_the_encoding_of_files(library):
    compiler, before = nvrtc.Nvrtc(str(library)), locale.nl_langinfo(locale.CODESET)
    compiler.compile("empty.cu", {"empty.cu": "__global__ void empty() {}"}, [])
    assert locale.nl_langinfo(locale.CODESET) == before
    with pytest.raises(UnusableKernel):
        compiler.compile("wrong.cu", {"wrong.cu": "wrong"}, [])
    assert locale.nl_langinfo(locale.CODESET) == before


def test_no_compiler_means_no_architectures(monkeypatch):
    assert {"sm_80", "sm_90"} < set(ch.build_info()["cuda_architectures"])
    with monkeypatch.context() as context:
        context.setenv("TORCH_CHEXP_CUDA", "0")
        assert ch.build_info()["cuda_architectures"] == []
    forget(monkeypatch)
    monkeypatch.delenv("TORCH_CHEXP_NVRTC", raising=False)
    monkeypatch.setattr(torch.version, "cuda", "99.0")
    assert ch.build_info()["cuda_architectures"] == []
    with pytest.raises(UnusableDevice, match="pip install nvidia-cuda-nvrtc"):
        nvrtc.find()


@pytest.mark.parametrize("file", ["/no/such/file", __file__, _C.__file__, sys.prefix], ids=range(4))
def test_a_wrong_choice_of_compiler(file, monkeypatch):
    monkeypatch.setenv("TORCH_CHEXP_NVRTC", file)
    with pytest.raises(UnusableDevice, match="TORCH_CHEXP_NVRTC names no usable NVRTC"):
        nvrtc.find()


@pytest.mark.skipif(not (NVIDIA / "cu13/include/cuda.h").exists(), reason="needs cuda.h")
def test_the_constants_are_those_of_nvidias_header():
    header = (NVIDIA / "cu13/include/cuda.h").read_text(errors="replace")
    for constant in driver.Constant:
        assert re.findall(rf"\b{constant.name} += (\d+)", header) == [str(constant.value)]
