"""Runs the tests on the PTX that nvcc made for the installed module, through its real launcher.

The objects of an install are linked with tools/executor in place of the CUDA runtime. Further
arguments go to pytest, and then not every kernel needs to run. With --counts this prints the
instruction counts of docs/cuda.md instead.
"""

import io
import json
import os
import platform
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from buildtools import cuda, module, native

# Built by this nvcc without the flag, this revision has wrong gradients at N = 5 and 6.
FAULTY_REVISION, FAULTY_NVCC = "032e420", "release 13.0,"
# The least share of each kernel's instructions that the tests must reach.
MIN_COVERAGE = 0.7


def add_executor(build: native.Build, nvcc: str) -> None:
    flags = ["-std=c++20", *cuda.toolkit_folders(nvcc, "-I", "include")]
    if platform.machine() == "x86_64" and "fma" in Path("/proc/cpuinfo").read_text().split():
        flags.append("-mfma")
    for source in sorted((native.ROOT / "tools" / "executor").glob("*.cpp")):
        build.add(f"executor_{source.stem}", source, flags)


def build_current(nvcc: str) -> dict[str, str]:
    build, kernels = module.plan(nvcc)
    assert kernels
    add_executor(build, nvcc)
    linked = build.link("executor.so", ["-shared"])
    # One PTX for each file of kernels: the oldest, from which the machine code is made.
    oldest = [
        min(folder.glob("*.ptx"), key=lambda file: (len(file.name), file.name))
        for folder in kernels.folders
    ]
    return {
        "TORCH_CHEXP_TEST_MODULE": str(linked),
        "TORCH_CHEXP_TEST_PTX": os.pathsep.join(map(str, oldest)),
        "TORCH_CHEXP_TEST_BACKENDS": "executor",
    }


def build_faulty(nvcc: str) -> dict[str, str]:
    """The exponential of FAULTY_REVISION, to show that the executor finds a real miscompilation."""
    archive = subprocess.run(["git", "archive", FAULTY_REVISION, "csrc"], capture_output=True)
    if archive.returncode or FAULTY_NVCC not in subprocess.check_output([nvcc, "-V"], text=True):
        return {}
    folder = native.ROOT / "build" / FAULTY_REVISION
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    build = native.Build(folder, sources=folder / "csrc")
    build.add_cpu([])
    build.add_bindings()
    command = [x for x in cuda.compiler(nvcc, ["compute_80"]) if x not in cuda.SEPARATE_STACK_SLOTS]
    launcher, kernels = folder / "csrc/cuda/launcher.cu", folder / "csrc/core/kernels/expm.h"
    build.add_kernels("cuda", launcher, ["--keep"], command, [kernels])
    add_executor(build, nvcc)
    return {"TORCH_CHEXP_TEST_FAULTY_MODULE": str(build.link("executor.so", ["-shared"]))}


def all_kernels_ran(folder: Path) -> bool:
    reached: dict[str, int] = {}
    lengths: dict[str, int] = {}
    for report in folder.iterdir():
        for name, marks in json.loads(report.read_text()).items():
            reached[name] = reached.get(name, 0) | int(marks or "0", 2)
            lengths[name] = max(lengths.get(name, 1), len(marks))
    shares = {name: reached[name].bit_count() / lengths[name] for name in reached}
    lacking = [name for name in shares if shares[name] < MIN_COVERAGE]
    for name in lacking:
        readable = subprocess.check_output(["c++filt", "-p", name], text=True).strip()
        print(f"only {shares[name]:.0%} of the instructions ran: {readable}")
    total = sum(bits.bit_count() for bits in reached.values()) / max(sum(lengths.values()), 1)
    ran, least = sum(map(bool, shares.values())), min(shares.values(), default=0)
    print(f"{ran} of {len(shares)} kernels ran")
    print(f"{total:.1%} of all their instructions were reached, and at least {least:.1%} of each's")
    return bool(shares) and not lacking


def main(arguments: list[str]) -> bool:
    nvcc = cuda.find_nvcc() or sys.exit("nvcc was not found; put it on PATH or set CUDA_HOME")
    environment = os.environ | build_current(nvcc)
    if arguments == ["--counts"]:
        command = [sys.executable, "benchmarks/device_counts.py"]
        return not subprocess.run(
            command, env=environment | {"PYTHONPATH": "tests/support"}
        ).returncode
    environment |= build_faulty(nvcc)
    with tempfile.TemporaryDirectory() as reports:
        command = [sys.executable, "-m", "pytest", "-q", "-n", "2", "--dist", "worksteal"]
        command += ["-m", "not slow and not large"]
        environment["TORCH_CHEXP_TEST_COVERAGE"] = reports
        passed = not subprocess.run([*command, *arguments], env=environment).returncode
        return (bool(arguments) or all_kernels_ran(Path(reports))) and passed


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1:]) else 1)
