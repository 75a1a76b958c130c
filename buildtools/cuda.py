"""Finds nvcc, chooses architectures, and adds the CUDA kernels to a build."""

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from .native import SOURCES, Build, warnings_are_errors

LAUNCHER = SOURCES / "cuda" / "launcher.cu"
# Runs as it is on every 8.x card, and through its PTX on newer ones.
DEFAULT_ARCHITECTURES = "8.0+PTX"
_NAMES = {
    "Volta": "7.0+PTX",
    "Turing": "7.5+PTX",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0 12.0+PTX",
}


def find_nvcc() -> str | None:
    homes = [os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH")]
    places = [f"{home}/bin/nvcc" for home in homes if home] + ["nvcc", "/usr/local/cuda/bin/nvcc"]
    return next(filter(None, map(shutil.which, places)), None)


def _visible_gpus() -> str:
    query = ["nvidia-smi", "--query-gpu=compute_cap", "--format=csv,noheader"]
    try:
        output = subprocess.run(query, capture_output=True, text=True, timeout=60).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""
    found = sorted(set(re.findall(r"(?m)^\d+\.\d$", output)), key=float)
    return " ".join(found) + "+PTX" if found else ""


def architectures() -> list[str]:
    """Such as ["sm_80", "compute_80"], where compute_ stands for PTX."""
    wanted = os.environ.get("TORCH_CUDA_ARCH_LIST") or _visible_gpus() or DEFAULT_ARCHITECTURES
    for name, numbers in _NAMES.items():
        wanted = re.sub(rf"\b{name}\b", numbers, wanted)
    result = []
    for item in re.findall(r"[^;,\s]+", wanted):
        match = re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)?", item)
        if not match:
            raise ValueError(f"TORCH_CUDA_ARCH_LIST holds '{item}'; write it like '8.0;9.0+PTX'")
        number = match[1] + match[2]
        result += [f"sm_{number}"] + [f"compute_{number}"] * bool(match[3])
    return list(dict.fromkeys(result))


def compiler(nvcc: str, targets: Sequence[str]) -> list[str]:
    command = [nvcc, "-std=c++17", "-O2", "--fmad=false", "--expt-relaxed-constexpr"]
    command += ["-Xcompiler=-fPIC,-fvisibility=hidden,-Wall,-Wextra"]
    command += [f"-gencode=arch=compute_{t.partition('_')[2]},code={t}" for t in targets]
    if host := shutil.which(os.environ.get("CUDAHOSTCXX") or os.environ.get("CXX") or ""):
        command.append(f"-ccbin={host}")
    return [*command, "--Werror=all-warnings"] if warnings_are_errors() else command


def _runtime(nvcc: str) -> list[str]:
    """The flags that link cudart statically, and keep its symbols from meeting torch's copy."""
    plan = subprocess.run([nvcc, "--dryrun", "probe.o"], capture_output=True, text=True).stderr
    folders = re.findall(r'-L([^"\s]+)', plan)
    folders += [f"{top}/lib" for top in re.findall(r"(?m)^#\$ TOP=(.*)$", plan)]
    search = [f"-L{folder}" for folder in dict.fromkeys(folders) if Path(folder).is_dir()]
    return [*search, "-lcudart_static", "-lrt", "-ldl", "-lpthread", "-Wl,--exclude-libs,ALL"]


def add_cuda(build: Build, nvcc: str, targets: Sequence[str]) -> list[str]:
    """Returns the flags to link with."""
    build.add_kernels("cuda", LAUNCHER, compiler=compiler(nvcc, targets))
    return _runtime(nvcc)
