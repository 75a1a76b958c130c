"""Finds nvcc, and adds the CUDA kernels to a build."""

import functools
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from . import architectures as choice
from . import ptx
from .native import KERNEL_FILES, SOURCES, Build, warnings_are_errors

LAUNCHER = SOURCES / "cuda" / "launcher.cu"
# Turns off the pass with which nvcc 13.0 can give two live variables one place on the stack.
SEPARATE_STACK_SLOTS = ["-Xcicc", "--Xllc", "-Xcicc", "-no-stack-coloring"]


class UnsafeCode(Exception):
    """nvcc's output may be wrong."""


def find_nvcc() -> str | None:
    homes = [os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH")]
    places = [f"{home}/bin/nvcc" for home in homes if home] + ["nvcc", "/usr/local/cuda/bin/nvcc"]
    return next(filter(None, map(shutil.which, places)), None)


def architectures(nvcc: str | None = None) -> list[str]:
    """What is wanted and `nvcc` can build, such as ["sm_80", "compute_80"]."""
    return choice.choose(nvcc or find_nvcc())


def _code_generation(targets: Sequence[str]) -> list[str]:
    # The kernels use nothing of newer cards, so the oldest PTX serves as the source for them all.
    # That saves most of the time that a further architecture would take.
    numbers = [target.partition("_")[2] for target in targets]
    oldest = min((n for n in numbers if n.isdigit()), key=int, default="")
    return [
        f"-gencode=arch=compute_{oldest if t.startswith('sm') and n.isdigit() else n},code={t}"
        for t, n in zip(targets, numbers)
    ]


@functools.cache
def _accepts(*command: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trial.cu").write_text("__global__ void trial() {}\n")
        trial = subprocess.run([*command, "-c", "trial.cu"], cwd=folder, capture_output=True)
    return trial.returncode == 0


def compiler(nvcc: str, targets: Sequence[str]) -> list[str]:
    command = [nvcc, "-std=c++17", "-O2", "--fmad=false", "--expt-relaxed-constexpr"]
    command += ["-Xcompiler=-fPIC,-fvisibility=hidden,-Wall,-Wextra", *_code_generation(targets)]
    if host := shutil.which(os.environ.get("CUDAHOSTCXX") or os.environ.get("CXX") or ""):
        command.append(f"-ccbin={host}")
    if _accepts(*command, *SEPARATE_STACK_SLOTS):
        command += SEPARATE_STACK_SLOTS
    return [*command, "--Werror=all-warnings"] if warnings_are_errors() else command


def toolkit_folders(nvcc: str, flag: str, usual: str) -> list[str]:
    """nvcc's own -I or -L flags, and one for the folder `usual` of the toolkit."""
    plan = subprocess.run([nvcc, "--dryrun", "probe.o"], capture_output=True, text=True).stderr
    folders = re.findall(rf'{flag}([^"\s]+)', plan)
    folders += [f"{top}/{usual}" for top in re.findall(r"(?m)^#\$ TOP=(.*)$", plan)]
    return [flag + folder for folder in dict.fromkeys(folders) if Path(folder).is_dir()]


class Kernels:
    """The CUDA kernels of `build`."""

    def __init__(self, build: Build, nvcc: str, targets: Sequence[str]) -> None:
        self.nvcc, self.command = nvcc, compiler(nvcc, targets)
        self.folders = [build.directory / "-".join(targets) / file.stem for file in KERNEL_FILES]
        for file, folder in zip(KERNEL_FILES, self.folders):
            folder.mkdir(parents=True, exist_ok=True)
            keep = ["--keep", f"--keep-dir={folder}"]
            build.add_kernels("cuda", LAUNCHER, keep, self.command, [file])

    def link_flags(self) -> list[str]:
        """Link cudart statically, and keep its symbols from meeting torch's copy."""
        libraries = ["-lcudart_static", "-lrt", "-ldl", "-lpthread", "-Wl,--exclude-libs,ALL"]
        return [*toolkit_folders(self.nvcc, "-L", "lib"), *libraries]

    def ptx_files(self) -> list[Path]:
        """Once they are built: what nvcc made the machine code from."""
        found = [sorted(folder.glob("*.ptx")) for folder in self.folders]
        if not all(found):
            raise UnsafeCode(f"{self.nvcc} left no PTX to check; remove the folder `build`")
        return [file for files in found for file in files]

    def verify(self) -> None:
        """Without the flag, code is safe only if there are no variables on the stack to merge."""
        if SEPARATE_STACK_SLOTS[-1] in self.command:
            return
        for file in self.ptx_files():
            if exposed := ptx.with_variables_on_stack(file.read_text()):
                raise UnsafeCode(
                    f"{self.nvcc} keeps variables of {exposed[0]} on the stack, and cannot be kept "
                    "from merging them; point CUDA_HOME at another toolkit"
                )
