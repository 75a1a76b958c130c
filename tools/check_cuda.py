"""Compiles every CUDA kernel for three generations of GPU, and enforces the limits on what ptxas
reports: no spills in expm for N <= 3, nor in its forward pass for N = 4, and bounded local
memory."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from buildtools import cuda, native

ARCHITECTURES = ["sm_80", "sm_90", "sm_120"]
MAX_STACK_BYTES = {
    "StoutLinkAdjoint": 44 << 10,
    "OneLinkDerivative<1>": 56 << 10,
    "OneLinkDerivative<2>": 112 << 10,
}
DEFAULT_MAX_STACK_BYTES = 36 << 10
# Where nothing may spill, the stack holds only the slow path of sin and cos.
MAX_STACK_BYTES_WITHOUT_SPILLS = 64
SPILL_FREE = {
    "Expm": ["Fixed<2>", "Fixed<3>", "Fixed<4>"],
    "ExpmDerivative": ["Fixed<2>", "Fixed<3>"],
}


class Usage(NamedTuple):
    architecture: str
    kernel: str
    entry: str
    size: str
    stack: int
    spills: int
    registers: int


def compile_kernels(nvcc: str, architecture: str, file: Path) -> list[Usage]:
    command = [
        *cuda.compiler(nvcc, [architecture]),
        "--Werror=all-warnings",
        "-cubin",
        "-Xptxas=-v",
    ]
    command += [f"-I{native.SOURCES}", *native.kernel_defines("cuda", file)]
    result = subprocess.run(
        [*command, str(cuda.LAUNCHER), "-o", os.devnull], capture_output=True, text=True
    )
    if result.returncode:
        sys.exit(result.stderr)
    report = subprocess.check_output(["c++filt"], input=result.stderr, text=True)
    report = report.replace("chexp::cuda::", "").replace(" >", ">")
    pattern = (
        r"entry function 'void run_block<(\S+), (\S+), (\S+)>\(.*?"
        r"(\d+) bytes stack frame, (\d+) bytes spill stores.*?Used (\d+) registers"
    )
    found = re.findall(pattern, report, re.DOTALL)
    return [Usage(architecture, k, t, s, int(a), int(b), int(c)) for k, t, s, a, b, c in found]


def main() -> bool:
    nvcc = cuda.find_nvcc() or sys.exit("nvcc was not found; put it on PATH or set CUDA_HOME")
    jobs = [(nvcc, a, file) for file in native.KERNEL_FILES for a in sys.argv[1:] or ARCHITECTURES]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        usages = sorted(
            u for found in pool.map(lambda job: compile_kernels(*job), jobs) for u in found
        )
    strict = [u for u in usages if u.size in SPILL_FREE.get(u.kernel, ())]
    faults = [u for u in strict if u.spills or u.stack > MAX_STACK_BYTES_WITHOUT_SPILLS]
    faults += [
        u for u in usages if u.stack > MAX_STACK_BYTES.get(u.kernel, DEFAULT_MAX_STACK_BYTES)
    ]
    print(*Usage._fields)
    for usage in usages:
        print(*usage, *["<- over the limit"] * (usage in faults))
    expected = 4 * sum(map(len, SPILL_FREE.values())) * len(jobs) // len(native.KERNEL_FILES)
    print(
        f"{len(usages)} kernels, {len(strict)} of {expected} checked for spills, {len(faults)} "
        "faults"
    )
    return len(strict) == expected and not faults


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
