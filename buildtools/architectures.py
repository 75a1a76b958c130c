"""Chooses the GPUs to build for, from TORCH_CUDA_ARCH_LIST or the cards that are there."""

import os
import re
import subprocess
import sys
from typing import NamedTuple

# A T4 and every 8.x card run this as it is, and newer ones compile its PTX when they load it.
DEFAULT = "7.5+PTX 8.0"
# The kernels need __grid_constant__, and warps whose threads can take different branches.
_OLDEST = 70
# The names that torch takes. Those with a + come first, as the others are part of them.
_NAMES = {
    "Kepler+Tesla": "3.7",
    "Maxwell+Tegra": "5.3",
    "Volta+Tegra": "7.2",
    "Ampere+Tegra": "8.7",
    "Blackwell+Tegra": "11.0",
    "Kepler": "3.5+PTX",
    "Maxwell": "5.0 5.2+PTX",
    "Pascal": "6.0 6.1+PTX",
    "Volta": "7.0+PTX",
    "Turing": "7.5+PTX",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0 10.3 12.0 12.1+PTX",
    "Rubin": "10.7+PTX",
}


class _Architecture(NamedTuple):
    number: int
    suffix: str
    with_ptx: bool

    def __str__(self) -> str:
        return f"{self.number // 10}.{self.number % 10}{self.suffix}"


def _say(message: str) -> None:
    print(f"torch_chexp: {message}", file=sys.stderr, flush=True)


def _output(*command: str) -> str | None:
    """None if the command fails."""
    try:
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if result.returncode else result.stdout


def _visible_gpus() -> str:
    output = _output("nvidia-smi", "--query-gpu=compute_cap", "--format=csv,noheader") or ""
    found = sorted(set(re.findall(r"(?m)^\d+\.\d$", output)), key=float)
    return " ".join(found) + "+PTX" if found else ""


def _parse(text: str) -> list[_Architecture]:
    for name, numbers in _NAMES.items():
        text = text.replace(name, numbers)
    result = []
    for item in re.findall(r"[^;,\s]+", text):
        match = re.fullmatch(r"(\d+)\.(\d)([af]?)(\+PTX)*", item)
        if not match:
            raise ValueError(f"TORCH_CUDA_ARCH_LIST holds '{item}'; write it like '8.0;9.0+PTX'")
        result.append(_Architecture(int(match[1] + match[2]), match[3], bool(match[4])))
    return result


def _obstacle(wanted: _Architecture, nvcc: str | None) -> str | None:
    if wanted.number < _OLDEST:
        return "the kernels need 7.0 or later"
    # An nvcc that cannot list its architectures is left to fail with its own message.
    listing = _output(nvcc, "--list-gpu-arch") if nvcc else None
    if not nvcc or not listing:
        return None
    known = [int(number) for number in re.findall(r"compute_(\d+)", listing)]
    trial = [nvcc, "--dryrun", f"-arch=sm_{wanted.number}{wanted.suffix}", "-c", "trial.cu"]
    if wanted.number in known and (not wanted.suffix or _output(*trial) is not None):
        return None
    age = "an older" if wanted.number < min(known) else "another"
    return f"{nvcc} cannot build it; for that GPU, point CUDA_HOME at {age} toolkit"


def choose(nvcc: str | None) -> list[str]:
    """Such as ["sm_80", "compute_80"], where compute_ stands for PTX. Never empty."""
    text = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    if text in ("", "native"):
        text = _visible_gpus() or DEFAULT
    wanted, kept = _parse(text), []
    for architecture in wanted:
        if obstacle := _obstacle(architecture, nvcc):
            _say(f"leaving out the CUDA architecture {architecture}: {obstacle}")
        else:
            kept.append(architecture)
    if not kept:
        _say(f"no architecture of '{text}' is left; building for '{DEFAULT}' instead")
        kept = _parse(DEFAULT)
    elif max(wanted).with_ptx and max(wanted) not in kept:
        # A card that is newer than the toolkit can still load PTX.
        kept.append(max(kept)._replace(with_ptx=True))
    targets = [
        f"{kind}_{number}{suffix}"
        for number, suffix, with_ptx in kept
        for kind in ["sm", "compute"][: 1 + with_ptx]
    ]
    return list(dict.fromkeys(targets))
