"""Runs the tests on the GPU path of the installed package, with tools/executor as the CUDA driver.

Further arguments go to pytest, and then not every kernel needs to run. Tests that need a kernel
outside the sample of gpu_sample.py are skipped, unless the first argument is --all-sizes. With
--counts or --lattice-counts this prints one of the tables of docs/cuda.md instead.

The executor is a T4. With --oldest it is an H100 with the NVRTC of torch 2.6, at N = 3, and with
--newest a card of capability 12.0.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from torch_chexp._runtime.gpu import variants

from . import check_cuda, gpu_sample, stand_in

# The least share of each kernel's instructions that the tests must reach.
MIN_COVERAGE = 0.7
OLDEST_NVRTC = stand_in.NVIDIA / "cuda_nvrtc" / "lib" / "libnvrtc.so.12"


def all_kernels_ran(folder: Path) -> bool:
    reached = {variant.symbol: 0 for variant in gpu_sample.sample()}
    lengths = dict.fromkeys(reached, 1)
    for report in folder.iterdir():
        for name, marks in json.loads(report.read_text()):
            if name in reached:
                reached[name], lengths[name] = reached[name] | int(marks, 2), len(marks)
    shares = {name: reached[name].bit_count() / lengths[name] for name in reached}
    # No matrix of size one can reach the code for squarings, or for pairs of eigenvalues.
    shares |= {name: float(share > 0) for name, share in shares.items() if name.endswith("_1")}
    lacking = [name for name in shares if shares[name] < MIN_COVERAGE]
    for name in lacking:
        print(f"only {shares[name]:.0%} of the instructions ran: {name}")
    total = sum(bits.bit_count() for bits in reached.values()) / sum(lengths.values())
    ran, least = sum(map(bool, shares.values())), min(shares.values())
    print(f"{ran} of {len(shares)} kernels ran")
    print(f"{total:.1%} of all their instructions were reached, and at least {least:.1%} of each's")
    return not lacking


def passes(*arguments: str) -> bool:
    command = [sys.executable, "-m", "pytest", "-q", "-n", "2", "--dist", "worksteal"]
    return not subprocess.run([*command, "-m", "not slow and not large", *arguments]).returncode


def pass_on_card(capability: int, wanted: list[variants.Variant]) -> bool:
    """The tests that are about the kernels' own code."""
    os.environ["TORCH_CHEXP_TEST_CAPABILITY"] = str(capability)
    os.environ["TORCH_CHEXP_TEST_SAMPLE"] = " ".join(x.symbol for x in wanted)
    tests = ["tests/runtime/gpu/test_device_code.py", "tests/trials", "-k", "not can_fail"]
    tests.append("tests/runtime/gpu/test_lattice_kernels.py::test_formulas")
    return check_cuda.check(wanted, f"sm_{capability}") & passes(*tests)


def main(arguments: list[str]) -> bool:
    os.environ.setdefault("TORCH_CHEXP_CACHE", str(gpu_sample.CACHE))
    os.environ["TORCH_CHEXP_CUDA"] = "1"  # so that no kernel can hide behind the portable path
    os.environ["TORCH_CHEXP_TEST_DRIVER"] = str(stand_in.build())
    os.environ["TORCH_CHEXP_TEST_BACKENDS"] = "executor"
    if arguments in (["--counts"], ["--lattice-counts"]):
        script = "matrix_counts" if arguments == ["--counts"] else "lattice_counts"
        command = [sys.executable, f"benchmarks/{script}.py"]
        return not subprocess.run(
            command, env=os.environ | {"PYTHONPATH": "tests/support"}
        ).returncode
    if arguments == ["--oldest"]:
        os.environ.setdefault("TORCH_CHEXP_NVRTC", str(OLDEST_NVRTC))
        return pass_on_card(90, variants.of_size(3))
    if arguments == ["--newest"]:
        return pass_on_card(120, gpu_sample.smaller_sample())
    if arguments[:1] == ["--all-sizes"]:
        return passes(*arguments[1:])
    os.environ["TORCH_CHEXP_TEST_SAMPLE"] = " ".join(x.symbol for x in gpu_sample.sample())
    if arguments:
        return passes(*arguments)
    gpu_sample.compile_all(gpu_sample.sample(), "sm_75")
    with tempfile.TemporaryDirectory() as reports:
        os.environ["TORCH_CHEXP_TEST_COVERAGE"] = reports
        return passes() & all_kernels_ran(Path(reports))


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1:]) else 1)
