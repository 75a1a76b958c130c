"""Builds the kernels with a sanitizer and runs the numerical tests on them.

address: the widest CPU target and the CUDA launcher (on the host, through tests/cuda_shim) under
         AddressSanitizer and UBSan.
thread:  the CUDA launcher under ThreadSanitizer, which must also notice a missing barrier.
"""

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

from buildtools import cuda, native

SANITIZERS = {"address": ("address,undefined", "libasan.so"), "thread": ("thread", "libtsan.so")}
# Instrumented kernels are a hundred times slower, and a launch through the shim starts 64 threads.
# So each run gets a part of the tests, which reaches every kernel.
QUICK = "test_batch_sizes_around_tiles_and_blocks or test_hard_cases"
THREAD = f"{QUICK} or test_cuda or test_kernels_agree or test_ties_go"
SHIM = f"{THREAD} or test_papers_matrices or test_zero_is_exact or (test_layouts and expm_frechet)"
CPU = f"{SHIM} or test_sizes_around or test_expm_interface or test_stored_cases or test_large_nil"


def build(kind: str, cpu_target: str | None) -> Path:
    # Flattening whole kernels takes long to compile, and hides the frames from the reports.
    flags = ["-O1", "-g1", "-Dflatten=unused", f"-fsanitize={SANITIZERS[kind][0]}"]
    flags.append("-Wno-error")  # sanitizers cause false warnings; the ordinary build is strict
    module = native.Build(native.ROOT / "build" / kind, flags=[*flags, "-fno-sanitize-recover=all"])
    module.add_cpu([cpu_target] if cpu_target else [])
    # The package wants one CPU target to be there, even where no test will use it.
    if not cpu_target:
        module.add_kernels(
            "baseline", native.SOURCES / "cpu" / "driver.cpp", ["-O0"], files=["linear"]
        )
    shim = ["-x", "c++", f"-I{native.ROOT / 'tests' / 'cuda_shim'}", "-Wno-unknown-pragmas"]
    module.add_kernels("cuda", cuda.LAUNCHER, shim)
    module.add_bindings()
    return module.link_module()


def run_tests(
    kind: str, module: Path, backend: str, selection: str, **more: str
) -> "subprocess.Popen[str]":
    def library(name: str) -> str:
        query = [*native.default_compiler(), f"-print-file-name={name}"]
        return subprocess.check_output(query, text=True).strip()

    environment = {
        **os.environ,
        # The sanitizer can only intercept exceptions if the C++ library is loaded with it.
        "LD_PRELOAD": f"{library(SANITIZERS[kind][1])} {library('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0:quarantine_size_mb=32",
        "TSAN_OPTIONS": "halt_on_error=1",
        "OMP_NUM_THREADS": "1",
        "TORCH_CHEXP_TEST_MODULE": str(module),
        "TORCH_CHEXP_TEST_BACKENDS": backend,
        **more,
    }
    # ThreadSanitizer cannot cope with the address randomisation of recent Linux kernels.
    command = ["setarch", platform.machine(), "-R", sys.executable, "-m", "pytest"]
    # Python's handler for a segmentation fault would hide the sanitizer's report, or hang in it.
    command += ["-qx", "--capture=sys", "-p", "no:faulthandler"]
    command += ["-m", "not slow", "-k", f"{backend} and ({selection})"]
    output, errors = (subprocess.PIPE, subprocess.STDOUT) if more else (None, None)
    return subprocess.Popen(command, env=environment, text=True, stdout=output, stderr=errors)


def notices_missing_barrier(module: Path, line: int) -> bool:
    run = run_tests("thread", module, "shim", QUICK, SHIM_SKIP_BARRIER=str(line))
    try:
        report = run.communicate(timeout=600)[0]
    except subprocess.TimeoutExpired:
        run.kill()
        report = run.communicate()[0]
    noticed = run.returncode != 0 and "ThreadSanitizer" in report
    verdict = "reported" if noticed else f"NOT NOTICED\n{report}"
    print(f"without the barrier on line {line}: {verdict}")
    return noticed


def main() -> bool:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("kind", choices=SANITIZERS)
    parser.add_argument("--every-barrier", action="store_true", help="not just the first")
    args = parser.parse_args()
    if args.kind == "address":
        from torch_chexp import build_info

        target = build_info()["cpu_targets"][-1]
        module = build("address", target)
        runs = [run_tests("address", module, target, CPU)]
        runs.append(run_tests("address", module, "shim", SHIM))
        return not any([run.wait() for run in runs])  # noqa: C419 (wait for both)

    module = build("thread", None)
    run = run_tests("thread", module, "shim", THREAD)
    source = (native.SOURCES / "cuda" / "thread.cuh").read_text().splitlines()
    lines = [number for number, line in enumerate(source, 1) if "__syncthreads()" in line]
    noticed = [
        notices_missing_barrier(module, n) for n in (lines if args.every_barrier else lines[:1])
    ]
    return run.wait() == 0 and all(noticed)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
