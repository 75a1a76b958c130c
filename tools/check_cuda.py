"""Compiles every CUDA kernel for several generations of GPU, and enforces what docs/cuda.md says of
their memory. Architectures given as arguments replace the usual ones, and --fewer takes one for
each of nvcc's two optimisers."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from buildtools import cuda, module, native, ptx

# The machine code to check, by the PTX that it is made from. nvcc has a second optimiser for the
# architectures from 10.0 on.
ARCHITECTURES = {"compute_75": ["sm_75", "sm_80", "sm_90", "sm_120"], "compute_120": ["sm_120"]}
FEWER = {"compute_75": ["sm_80"], "compute_120": ["sm_120"]}
FOLDER = native.ROOT / "build" / "check_cuda"
MAX_LOCAL_BYTES = 2048
MAX_SIZE_WITHOUT_SPILLS = 3


class Usage(NamedTuple):
    kernel: str
    architecture: str
    local_bytes: int
    spilt_bytes: int
    registers: int

    def fault(self) -> str | None:
        size = re.fullmatch(r"in_registers<.*, (\d+)>", self.kernel)
        if self.local_bytes > MAX_LOCAL_BYTES:
            return f"{self.local_bytes} bytes of local memory"
        if size and int(size[1]) <= MAX_SIZE_WITHOUT_SPILLS and self.spilt_bytes:
            return "spills"
        return None


def readable(text: str) -> str:
    names = subprocess.check_output(["c++filt", "-p"], input=text, text=True)
    return names.replace("chexp::cuda::", "").replace(" >", ">")


def run(command: list[str]) -> str:
    result = subprocess.run(command, capture_output=True, text=True)
    return sys.exit(result.stderr) if result.returncode else result.stderr


def usages(report: str, architecture: str) -> list[Usage]:
    """From what `ptxas -v` prints. A kernel's stack includes that of the functions it calls."""
    found = []
    for part in readable(report).split("Compiling entry function '")[1:]:
        stack = re.findall(r"(\d+) bytes (?:stack frame|cumulative stack size)", part)
        spills = re.findall(r"(\d+) bytes spill stores", part)
        (registers,) = re.findall(r"Used (\d+) registers", part)
        sizes = max(map(int, stack)), sum(map(int, spills)), int(registers)
        found.append(Usage(part.partition("'")[0], architecture, *sizes))
    return found


def faults_of(code: str) -> list[str]:
    faults = [f"{name}: variables on the stack" for name in ptx.with_variables_on_stack(code)]
    faults += [
        f"{name}: its `room` is too small"
        for name, body in ptx.functions(code).items()
        if "trap;" in body
    ]
    return readable("\n".join(faults)).splitlines()


def ptx_of_the_install(nvcc: str) -> dict[tuple[str, str], Path]:
    """By file of kernels and architecture. Making it again would take minutes."""
    build, kernels = module.plan(nvcc)
    assert kernels
    build.link_module(kernels.link_flags())
    return {
        (code.parent.name, "compute_" + re.findall(r"\.target sm_(\w+)", code.read_text())[0]): code
        for code in kernels.ptx_files()
    }


def make_ptx(nvcc: str, source: str, file: Path) -> Path:
    code = FOLDER / f"{file.stem}.{source}.ptx"
    command = [*cuda.compiler(nvcc, [source]), "--Werror=all-warnings", f"-I{native.SOURCES}"]
    command += [*native.kernel_defines("cuda", file), "-ptx", str(cuda.LAUNCHER), "-o", str(code)]
    run(command)
    return code


def check(
    nvcc: str, source: str, targets: list[str], file: Path, installed: Path | None
) -> tuple[list[Usage], list[str]]:
    code = installed or make_ptx(nvcc, source, file)
    text = code.read_text()
    found, faults = [], [f"{source} {fault}" for fault in faults_of(text)]
    for target in targets:
        assemble = [nvcc, f"-arch={target}", "--fmad=false", "-cubin", "-Xptxas=-v", str(code)]
        found += usages(run([*assemble, "-o", str(FOLDER / f"{file.stem}.{source}.cubin")]), target)
    if not found or len(found) != text.count(".entry ") * len(targets):
        faults.append(f"{code.name}: ptxas did not report on every kernel")
    return found, faults + [f"{u.architecture} {u.kernel}: {u.fault()}" for u in found if u.fault()]


def main(wanted: list[str]) -> bool:
    nvcc = cuda.find_nvcc() or sys.exit("nvcc was not found; put it on PATH or set CUDA_HOME")
    groups = {t.replace("sm", "compute"): [t] for t in wanted} or ARCHITECTURES
    groups = FEWER if wanted == ["--fewer"] else groups
    FOLDER.mkdir(parents=True, exist_ok=True)
    installed = ptx_of_the_install(nvcc)
    jobs = [
        (nvcc, source, targets, file, installed.get((file.stem, source)))
        for file in native.KERNEL_FILES
        for source, targets in groups.items()
    ]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = list(pool.map(lambda job: check(*job), jobs))
    found = sorted(usage for part, _ in results for usage in part)
    faults = [fault for _, part in results for fault in part]
    for row in [Usage._fields, *found]:
        print(*row)
    print(*faults, sep="\n")
    most = max(usage.local_bytes for usage in found)
    print(f"{len(found)} kernel builds, at most {most} bytes of local memory, {len(faults)} faults")
    return not faults


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1:]) else 1)
