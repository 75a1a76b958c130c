"""Writes and runs the ninja file for the native module."""

import functools
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ninja
import pybind11

ROOT = Path(__file__).resolve().parent.parent
SOURCES = ROOT / "csrc"
# The other headers in those folders hold what these share.
KERNEL_FILES = sorted(
    f for f in SOURCES.glob("kernels/*/*.h") if "using Kernels =" in f.read_text()
)

# At -O1, GCC 12 crashes on the baseline target's 64-bit masks.
# Contraction is off so that a formula rounds alike wherever it is inlined; see core/numbers/lane.h.
FLAGS = ["-std=c++17", "-O2", "-fPIC", "-fvisibility=hidden", "-ffp-contract=off"]
FLAGS += ["-fno-math-errno", "-fno-strict-aliasing", "-fno-tree-vectorize", "-Wall", "-Wextra"]
# These passes of GCC take a quarter of the build, and gain the unrolled kernels about 1%.
_SPARED_PASSES = """code-hoisting crossjumping expensive-optimizations gcse ipa-bit-cp ipa-icf
    ipa-modref ipa-vrp optimize-strlen rerun-cse-after-loop schedule-insns2 store-merging
    thread-jumps tree-bit-ccp tree-loop-distribute-patterns tree-reassoc tree-tail-merge tree-vrp"""
_QUICKER = [f"-fno-{name}" for name in _SPARED_PASSES.split()] + ["--param=ggc-min-heapsize=500000"]
# Without this GCC copies or spills the sums of products.
_QUICKER.append("-fno-tree-coalesce-vars")
TARGET_FLAGS = {
    "baseline": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl"],
}


def warnings_are_errors() -> bool:
    return os.environ.get("TORCH_CHEXP_WERROR") == "1"


def default_compiler() -> list[str]:
    return shlex.split(os.environ.get("CXX", "c++"))


@functools.cache
def _quicker_flags(*compiler: str) -> list[str]:
    trial = [*compiler, *_QUICKER, "-Werror", "-fsyntax-only", "-x", "c++", os.devnull]
    return [] if subprocess.run(trial, capture_output=True).returncode else _QUICKER


def default_targets() -> list[str]:
    return list(TARGET_FLAGS) if platform.machine() in ("x86_64", "AMD64") else ["baseline"]


def _compiler_cache() -> list[str]:
    """ccache, where it is installed and CXX does not name it already."""
    found = shutil.which("ccache")
    return [found] if found and "ccache" not in os.environ.get("CXX", "") else []


def _effort(output: str) -> int:
    """Ranks objects by the time that they take to compile."""
    return {"avx512": 2, "avx2": 2, "baseline": 1}.get(output.partition("_")[0], 0)


@dataclass
class Build:
    """The objects of one binary. Add to it, then `link`."""

    directory: Path
    compiler: list[str] = field(default_factory=default_compiler)
    flags: Sequence[str] = ()
    sources: Path = SOURCES
    commands: dict[str, list[str]] = field(default_factory=dict)

    def add(self, name: str, source: Path, flags: Sequence[str] = ()) -> None:
        strict = ["-Werror"] if warnings_are_errors() else []
        user = shlex.split(os.environ.get("CXXFLAGS", ""))
        usual = [*FLAGS, *_quicker_flags(*self.compiler), *strict, *user, *self.flags]
        output = f"{name}.o"
        files = [f"-I{self.sources}", "-MD", "-MF", f"{output}.d", "-c", str(source), "-o", output]
        self.commands[output] = [*_compiler_cache(), *self.compiler, *usual, *flags, *files]

    def add_kernels(self, target: str) -> None:
        """Compiles the driver once for each file of kernels."""
        flags = [
            *TARGET_FLAGS[target],
            f"-DCHEXP_TARGET={target}",
            f'-DCHEXP_TARGET_NAME="{target}"',
        ]
        for file in KERNEL_FILES:
            kernels = f'-DCHEXP_KERNELS="{file.relative_to(SOURCES).as_posix()}"'
            self.add(
                f"{target}_{file.stem}", self.sources / "cpu" / "driver.cpp", [*flags, kernels]
            )

    def add_cpu(self, targets: Sequence[str]) -> None:
        # Plain code comes first: of any library function emitted twice, the linker keeps the first.
        for source in sorted(self.sources.rglob("*.cpp")):
            if source.stem not in ("bindings", "driver"):
                self.add(source.stem, source)
        for target in targets:
            self.add_kernels(target)

    def add_bindings(self) -> None:
        includes = ["-isystem", pybind11.get_include(), "-isystem", sysconfig.get_path("include")]
        self.add("bindings", self.sources / "bindings.cpp", includes)

    def link(self, name: str, flags: Sequence[str] = ()) -> Path:
        """Brings the binary `name` up to date, and returns its path."""
        self.directory.mkdir(parents=True, exist_ok=True)
        objects = list(self.commands)
        link = [*self.compiler, *self.flags, *objects, *flags, "-o", name]
        with open(self.directory / "build.ninja", "w") as file:
            writer: Any = ninja.Writer(file, width=10**6)  # type: ignore[arg-type]
            writer.rule("compile", "$run", "compile $out", depfile="$out.d", deps="gcc")
            writer.rule("link", "$run", "link $out")
            # Ninja starts jobs in this order. With the long ones first, all cores end together.
            jobs = sorted(self.commands.items(), key=lambda job: -_effort(job[0]))
            for output, command in [*jobs, (name, link)]:
                rule, inputs = ("link", objects) if output == name else ("compile", [])
                run = ninja.escape(shlex.join(command))
                writer.build(output, rule, inputs, variables={"run": run})
        program = shutil.which("ninja") or os.path.join(ninja.BIN_DIR, "ninja")
        cores = os.environ.get("MAX_JOBS") or str(os.cpu_count() or 1)
        subprocess.run([program, "-C", str(self.directory), "-j", cores], check=True)
        return self.directory / name

    def link_module(self) -> Path:
        undefined = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
        name = "_C" + sysconfig.get_config_var("EXT_SUFFIX")
        return self.link(name, ["-shared", *undefined])


def build_for_install() -> Path:
    # Not in build_ext's own directory, which pip makes anew for each editable install.
    build = Build(ROOT / "build" / sys.implementation.cache_tag)
    build.add_cpu(default_targets())
    build.add_bindings()
    return build.link_module()


def copy_gpu_sources(destination: Path) -> None:
    shutil.rmtree(destination, ignore_errors=True)
    shutil.copytree(SOURCES, destination, ignore=shutil.ignore_patterns("cpu", "*.cpp"))
